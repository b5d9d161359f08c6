"""The analysis of a pattern, and the factors of a matrix that has it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import Native, Struct
from hybridc_runtime.solvers.frontal.library import build, library
from hybridc_runtime.solvers.frontal.sites import Sites
from hybridc_runtime.solvers.team import Team

LONG_ENTRIES, LONG_WORK = 2e6, 5e8  # less ends before anyone can press Ctrl-C

Scales = tuple[np.ndarray, np.ndarray]  # of the rows and of the columns


class FactorSize(NamedTuple):
    """Of one triangle of the factors."""

    entries: float
    multiplications: float
    largest_front: float
    fronts: float
    delays: float  # how often a front handed a pivot on to its parent


@dataclass(frozen=True, eq=False)
class Analysis:
    """An order of elimination, and its tree of fronts."""

    tree: Any
    size: FactorSize
    indptr: np.ndarray
    indices: np.ndarray
    is_padded: bool  # whether zeros had to be added to make the pattern symmetric

    def suits(self, matrix: sp.csr_matrix) -> bool:
        """Whether the matrix has the pattern that was analysed."""
        pairs = (matrix.indptr, self.indptr), (matrix.indices, self.indices)
        return all(new is old or np.array_equal(new, old) for new, old in pairs)


def analyse(matrix: sp.csr_matrix, team: Team, sites: Sites | None = None, late: np.ndarray | None = None) -> Analysis:
    """Order a square matrix by nested dissection. `late` marks rows without a diagonal, such as a pressure's."""
    c, rows = library(team), matrix.shape[0]
    if not rows or matrix.shape != (rows, rows) or (late is not None and late.shape != (rows,)):
        raise ValueError("the matrix must be square and not empty")
    c_sites, size = None if sites is None else _c_sites(c, sites, rows), c.ffi.new("Size *")
    hints = c_sites.c if c_sites else c.ffi.NULL, c.ffi.NULL if late is None else late.astype(np.uint8)
    for is_padded in (False, True):
        sparse = _c_matrix(c, matrix, is_padded)
        tree, status = build(c, "analyse", "free_tree", (sparse.c, *hints, size), matrix.nnz > LONG_ENTRIES)
        if status != c.lib.LOPSIDED_PATTERN:
            break
    return Analysis(tree, _size(size), matrix.indptr, matrix.indices, is_padded)


def is_symmetric(analysis: Analysis, matrix: sp.csr_matrix, scales: Scales) -> bool:
    """Whether diag(scales[0]) A diag(scales[1]), with entries of order 1, is its own transpose up to rounding."""
    c = _library_for(analysis, matrix, scales, Team(1))
    sparse = _c_matrix(c, matrix, analysis.is_padded)
    return bool(c.call("is_symmetric", c.ffi.cast("Tree *", analysis.tree), sparse.c, *scales))


class Factors:
    """L D U of diag(scales[0]) A diag(scales[1]), whose entries should be of order 1.

    If that is `symmetric` (not Hermitian), half the time and memory do, unless it needs pivots off the diagonal.
    A zero pivot that cannot be avoided is replaced by a tiny one.
    """

    def __init__(self, analysis: Analysis, matrix: sp.csr_matrix, scales: Scales, symmetric: bool, team: Team) -> None:
        c = self._c = _library_for(analysis, matrix, scales, team)
        self._scales, self._rows, self._number = scales, matrix.shape[0], _number(matrix)
        sparse, size = _c_matrix(c, matrix, analysis.is_padded), c.ffi.new("Size *")
        operands = c.ffi.cast("Tree *", analysis.tree), sparse.c, *scales
        is_long = analysis.size.multiplications > LONG_WORK
        self._handle, status = build(c, "factor", "free_factors", (*operands, symmetric, size), is_long)
        if status == c.lib.TOO_MANY_DELAYS:
            symmetric = False
            self._handle, _ = build(c, "factor", "free_factors", (*operands, symmetric, size), is_long)
        self.symmetric, self.size = symmetric, _size(size)

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the unscaled matrix, or its plain transpose, for a vector or for each column of an array.

        It runs on the team's threads inside `team.working()`.
        """
        if rhs.ndim not in (1, 2) or len(rhs) != self._rows:
            raise ValueError("the right-hand side does not have the size of the matrix")
        if rhs.dtype.kind == "c" and self._number is float:
            return self.solve(rhs.real, transposed) + 1j * self.solve(rhs.imag, transposed)
        b: np.ndarray = np.ascontiguousarray(rhs.T, self._number)
        c, x, count = self._c, np.empty_like(b), b.size // self._rows
        if c.share("substitute", self._handle, transposed, count, b.view(float), x.view(float), c.team.threads):
            raise MemoryError
        return x.T


def _number(matrix: sp.csr_matrix) -> type:
    return complex if matrix.dtype.kind == "c" else float


def _library_for(analysis: Analysis, matrix: sp.csr_matrix, scales: Scales, team: Team) -> Native:
    if not analysis.suits(matrix) or any(scale.shape != matrix.shape[:1] for scale in scales):
        raise ValueError("the matrix does not have the pattern that was analysed")
    return library(team, _number(matrix) is complex)


def _size(size: Any) -> FactorSize:
    return FactorSize(*(getattr(size, name) for name in FactorSize._fields))


def _c_matrix(c: Native, matrix: sp.csr_matrix, is_padded: bool) -> Struct:
    """With sorted rows. If it `is_padded`, it stores a zero wherever only its transpose has an entry."""
    if matrix.shape[0] >= 2**31 - 1:
        raise MemoryError("one process holds at most 2^31 unknowns")
    if is_padded:
        entries = matrix.tocoo()
        places = np.concatenate([entries.row, entries.col]), np.concatenate([entries.col, entries.row])
        matrix = sp.csr_matrix((np.concatenate([entries.data, np.zeros_like(entries.data)]), places), matrix.shape)
    elif not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return Struct(
        c,
        "Sparse",
        rows=matrix.shape[0],
        row_start=np.ascontiguousarray(matrix.indptr, np.int64),
        column=np.ascontiguousarray(matrix.indices, np.int32),
        value=np.ascontiguousarray(matrix.data, _number(matrix)).view(float),
    )


def _c_sites(c: Native, sites: Sites, rows: int) -> Struct:
    if sites.starts[0] != 0 or sites.starts[-1] != rows or len(sites.starts) != len(sites.touch_starts):
        raise ValueError("the sites do not cover the rows of the matrix")
    return Struct(
        c,
        "Sites",
        dim=sites.points.shape[1],
        sites=len(sites.starts) - 1,
        points=len(sites.points),
        coordinates=np.ascontiguousarray(sites.points, float),
        site_start=np.ascontiguousarray(sites.starts, np.int64),
        touch_start=np.ascontiguousarray(sites.touch_starts, np.int64),
        touch=np.ascontiguousarray(sites.touched, np.int32),
    )
