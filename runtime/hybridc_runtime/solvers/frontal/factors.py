"""The analysis of a pattern, and the factors of a matrix that has it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.native import Library
from hybridc_runtime.solvers.frontal.library import call, library, pointer
from hybridc_runtime.solvers.frontal.sites import Sites

SHARED_ENTRIES = 100_000  # of a matrix or its factors: fewer do not pay for starting a thread
LONG_ENTRIES, LONG_WORK = 2e6, 5e8  # less ends before anyone can press Ctrl-C

Scales = tuple[np.ndarray, np.ndarray]  # of the rows and of the columns


class Size(NamedTuple):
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
    size: Size
    indptr: np.ndarray
    indices: np.ndarray
    is_padded: bool  # whether zeros had to be added to make the pattern symmetric

    def suits(self, matrix: sp.csr_matrix) -> bool:
        """Whether the matrix has the pattern that was analysed."""
        pairs = (matrix.indptr, self.indptr), (matrix.indices, self.indices)
        return all(new is old or np.array_equal(new, old) for new, old in pairs)


def analyse(
    matrix: sp.csr_matrix, sites: Sites | None = None, late: np.ndarray | None = None, threads: int = 1
) -> Analysis:
    """Order a square matrix by nested dissection. `late` marks rows without a diagonal, such as a pressure's."""
    c, rows = library(), matrix.shape[0]
    if not rows or matrix.shape != (rows, rows) or (late is not None and late.shape != (rows,)):
        raise ValueError("the matrix must be square and not empty")
    c_sites, held = (c.ffi.NULL, []) if sites is None else _c_sites(c, sites, rows)
    size = c.ffi.new("Size *")

    def attempt(pattern: sp.csr_matrix) -> tuple[Any, int]:
        sparse = _c_matrix(c, pattern, None)

        def run(control: Any) -> Any:
            tree = c.lib.analyse(sparse[0], c_sites, pointer(c, late), size, control)
            return c.ffi.gc(tree, c.lib.free_tree) if tree else None

        return call(c, run, threads if matrix.nnz > SHARED_ENTRIES else 1, matrix.nnz > LONG_ENTRIES)

    tree, status = attempt(_canonical(matrix))
    is_padded = status == c.lib.LOPSIDED_PATTERN
    if is_padded:
        tree, _ = attempt(_padded(matrix))
    return Analysis(tree, _size(size), matrix.indptr, matrix.indices, is_padded)


class Factors:
    """L D U of a scaled matrix. A zero pivot that cannot be avoided is replaced by a tiny one."""

    def __init__(
        self, handle: Any, held: Any, matrix: sp.csr_matrix, symmetric: bool, size: Size, threads: int
    ) -> None:
        self._handle, self._held, self._rows, self._dtype = handle, held, matrix.shape[0], _number(matrix)
        self._c = library(self._dtype is complex)
        self._threads = threads if size.entries > 2 * SHARED_ENTRIES else 1
        self.symmetric, self.size = symmetric, size

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the unscaled matrix, or its plain transpose, for a vector or for each column of an array."""
        if rhs.ndim not in (1, 2) or len(rhs) != self._rows:
            raise ValueError("the right-hand side does not have the size of the matrix")
        if rhs.dtype.kind == "c" and self._dtype is float:
            return self.solve(rhs.real, transposed) + 1j * self.solve(rhs.imag, transposed)
        c = self._c
        b: np.ndarray = np.ascontiguousarray(rhs.T, self._dtype)
        x = np.empty_like(b)
        if c.lib.substitute(
            self._handle, transposed, b.size // self._rows, pointer(c, b), pointer(c, x), self._threads
        ):
            raise MemoryError
        return x.T


def is_symmetric(analysis: Analysis, matrix: sp.csr_matrix, scales: Scales) -> bool:
    """Whether diag(scales[0]) A diag(scales[1]), with entries of order 1, is its own transpose up to rounding."""
    c, sparse, held = _c_operands(analysis, matrix, scales)
    return bool(c.lib.is_symmetric(held[0], sparse[0], *held[1:]))


def factor(
    analysis: Analysis, matrix: sp.csr_matrix, scales: Scales, symmetric: bool = False, threads: int = 1
) -> Factors:
    """Factor diag(scales[0]) A diag(scales[1]), whose entries should be of order 1.

    If that is `symmetric` (not Hermitian), half the time and memory do, unless it needs pivots off the diagonal.
    """
    c, sparse, held = _c_operands(analysis, matrix, scales)
    size = c.ffi.new("Size *")
    threads = threads if analysis.size.entries > SHARED_ENTRIES else 1

    def run(control: Any) -> Any:
        factors = c.lib.factor(held[0], sparse[0], *held[1:], symmetric, size, control)
        return c.ffi.gc(factors, c.lib.free_factors) if factors else None

    handle, status = call(c, run, threads, analysis.size.multiplications > LONG_WORK)
    if status == c.lib.TOO_MANY_DELAYS:
        return factor(analysis, matrix, scales, False, threads)
    return Factors(handle, held, matrix, symmetric, _size(size), threads)


def _number(matrix: sp.csr_matrix) -> type:
    return complex if matrix.dtype.kind == "c" else float


def _c_operands(analysis: Analysis, matrix: sp.csr_matrix, scales: Scales) -> tuple[Library, Any, tuple[Any, ...]]:
    """The library for this kind of number, the matrix, and the tree with the two scales."""
    if not analysis.suits(matrix) or any(scale.shape != matrix.shape[:1] for scale in scales):
        raise ValueError("the matrix does not have the pattern that was analysed")
    c = library(_number(matrix) is complex)
    sparse = _c_matrix(c, _padded(matrix) if analysis.is_padded else _canonical(matrix), _number(matrix))
    tree = c.ffi.cast("Tree *", analysis.tree)
    return c, sparse, (tree, *(pointer(c, np.ascontiguousarray(scale, float)) for scale in scales))


def _size(size: Any) -> Size:
    return Size(*(getattr(size, name) for name in Size._fields))


def _canonical(matrix: sp.csr_matrix) -> sp.csr_matrix:
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _padded(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """With stored zeros wherever only the transpose has an entry."""
    entries = matrix.tocoo()
    places = np.concatenate([entries.row, entries.col]), np.concatenate([entries.col, entries.row])
    return sp.csr_matrix((np.concatenate([entries.data, np.zeros_like(entries.data)]), places), matrix.shape)


def _c_matrix(c: Library, matrix: sp.csr_matrix, dtype: type | None) -> tuple[Any, list[Any]]:
    """The struct, and what keeps its arrays alive. Without a `dtype` it is only a pattern."""
    if matrix.shape[0] >= 2**31 - 1:
        raise MemoryError("one process holds at most 2^31 unknowns")
    values: np.ndarray | None = None if dtype is None else np.ascontiguousarray(matrix.data, dtype)
    arrays = np.ascontiguousarray(matrix.indptr, np.int64), np.ascontiguousarray(matrix.indices, np.int32), values
    held = [pointer(c, array) for array in arrays]
    return c.ffi.new("Sparse *", [matrix.shape[0], *held]), held


def _c_sites(c: Library, sites: Sites, rows: int) -> tuple[Any, list[Any]]:
    if sites.starts[0] != 0 or sites.starts[-1] != rows or len(sites.starts) != len(sites.touch_starts):
        raise ValueError("the sites do not cover the rows of the matrix")
    types = float, np.int64, np.int64, np.int32
    held = [pointer(c, np.ascontiguousarray(array, kind)) for array, kind in zip(sites, types)]
    return c.ffi.new("Sites *", [sites.points.shape[1], len(sites.starts) - 1, len(sites.points), *held]), held
