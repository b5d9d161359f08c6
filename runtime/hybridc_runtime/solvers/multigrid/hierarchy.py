"""The levels of one matrix: block Gauss-Seidel on each, Galerkin coarse matrices, and a dense inverse at the end."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra, SparseMatrix
from hybridc_runtime.solvers.compiled import CompiledAlgebra, CompiledMatrix
from hybridc_runtime.solvers.krylov import NotDefinite, Stalled
from hybridc_runtime.solvers.multigrid.aggregation import aggregate
from hybridc_runtime.solvers.multigrid.first_coarsening import coarsen_unknowns
from hybridc_runtime.solvers.multigrid.level import Arena, GridLevel
from hybridc_runtime.solvers.structure import Structure, Unknowns

DENSE_ROWS = 200  # the last level is inverted, at the cube of its size
MAX_BLOCK = 32  # rows that are smoothed together; the C for a block grows with its square
# A level is visited twice if it has at most this share of the entries of the one above. That keeps the number of
# iterations from growing with the depth, at a bounded cost.
CHEAP_SHARE = 0.4
# After a first step to less than this share, as on simplices, the finest smoother sets the rate and once is enough.
SMALL_SHARE = 0.15
SECOND_WEIGHT = 1.5  # over-relaxes the second visit, as a Chebyshev polynomial would
# Rounding the scaled matrix moves its eigenvalues by about 1e-7, which must be little beside the smallest.
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
SINGLE_SMALLEST = 3e-5
SINGLE_WIDTH = 200  # nodes across a mesh, beyond which that eigenvalue is not worth looking at
SINGLE_RANGE = 1e16  # of the diagonal; products of its entries must stay within single precision's range
# A recurrence in single precision is trusted until it has gained this much, or is this many times its rounding.
TRUSTED_REDUCTION = 1e-4
TRUSTED_ROUNDINGS = 3
SURELY_REGULAR = 1e-9  # a least eigenvalue that the shift of the coarse levels cannot have lent a singular matrix
LEAST_SHIFT = 4  # roundings, added to the coarse diagonals so that rounding cannot make them indefinite
# For the last level, scaled to a unit diagonal.
LARGEST_INVERSE = 1e10  # an inverse with larger entries may be that of a singular matrix, so its singular values decide
NULL_VALUE = 1e-13  # a singular value that is the rounding of the Galerkin products
HUGE_PAGE_ENTRIES = 200_000  # a smaller matrix does not fill a huge page


class Hierarchy:
    """An approximate inverse of a matrix with a diagonal, or of the part that the mask `chosen` picks.

    It is in single precision if the condition allows that and `double` is false. `shift` keeps the coarse matrices
    of a singular one regular. It raises NotDefinite if a `definite` matrix turns out not to be. It holds its own
    work vectors, so it serves one thread at a time.
    """

    def __init__(
        self,
        algebra: Algebra,
        matrix: SparseMatrix,
        structure: Structure,
        definite: bool,
        chosen: np.ndarray | None = None,
        shift: float = 0.0,
        double: bool = False,
    ) -> None:
        assert isinstance(algebra, CompiledAlgebra) and isinstance(matrix, CompiledMatrix)
        self._algebra, self._structure, self._definite, self._chosen = algebra, structure, definite, chosen
        self.rows, members = matrix.rows, _group_rows(structure.unknowns(), chosen)
        sizes = np.abs(matrix.diagonal() if chosen is None else matrix.diagonal()[chosen])
        least, largest = sizes.min(), sizes.max()
        del sizes
        unit = 1 / math.sqrt(largest or 1.0)
        is_tame = len(members) <= SINGLE_WIDTH**structure.dim and largest < SINGLE_RANGE * least
        self.is_single = is_tame and not double and not shift
        if self.is_single:
            try:
                self._build(matrix, members, unit, np.float32, 0.0)
                self.is_single = self.smallest > SINGLE_SMALLEST
            except (NotDefinite, Stalled):
                self.is_single = False
        if not self.is_single:
            self._build(matrix, members, unit, np.float64, shift)
        # How far a recurrence in this precision stays close to the true residual. Beyond it, CG loses its directions.
        self.trusted_reduction = 0.0
        if self.is_single:
            self.trusted_reduction = max(TRUSTED_REDUCTION, TRUSTED_ROUNDINGS * SINGLE_EPSILON / self.smallest)
        # The cycle answers hugely to a null vector that all levels hold, and a lost pivot may hide one.
        self.may_be_singular = not (self._keeps_modes and self.smallest > SURELY_REGULAR)

    @property
    def top(self) -> GridLevel:
        return self._levels[0]

    def _build(self, matrix: CompiledMatrix, members: np.ndarray, unit: float, real: type, shift: float) -> None:
        self._levels: list[GridLevel] = []
        algebra, arena = self._algebra, Arena(matrix.csr.nnz > HUGE_PAGE_ENTRIES)
        shift, entries = max(shift, LEAST_SHIFT * float(np.finfo(real).eps)), [matrix.csr.nnz]
        coarsening = coarsen_unknowns(algebra.team, self._structure, matrix.diagonal(), self._chosen)
        self._keeps_modes = coarsening.keeps_modes
        while True:
            level, modes = GridLevel(algebra.team, arena, members, coarsening.modes.shape[1], real), coarsening.modes
            level.fill(matrix, algebra.matrix(coarsening.prolongation), self._definite, unit)
            del coarsening  # memory peaks in the next step
            coarse, kept = level.coarsen(shift)
            if self._definite and level.c.bad_pivots[0]:
                raise NotDefinite
            if self._levels:
                self._levels[-1].set(next=level.c)
                level.set(visits=_visits(entries[-1] / entries[-2], len(self._levels)))
                level.set(weight=SECOND_WEIGHT if self._definite else 1.0)
            self._levels.append(level)
            if coarse.shape[0] <= DENSE_ROWS:
                break
            matrix, unit = algebra.matrix(coarse), 1.0
            if self._definite and matrix.diagonal().min() < 0:
                raise NotDefinite
            members = np.arange(matrix.rows, dtype=np.int32).reshape(len(kept), -1)
            coarsening = aggregate(algebra, matrix, modes.take(kept, axis=0))
            entries.append(coarse.nnz)
        inverse, is_singular = _transposed_inverse(coarse)
        level.set(dense_inverse=inverse)
        is_singular |= any(each.c.bad_pivots[1] for each in self._levels)
        self.smallest = 0.0 if is_singular else self._smallest_eigenvalue()

    def _smallest_eigenvalue(self) -> float:
        """Of the scaled matrix, roughly: two steps of inverse iteration with the cycle."""
        algebra, scales = self._algebra, self.top.row_scale
        roots = np.divide(1.0, scales, out=np.zeros(self.rows), where=scales != 0)
        mode = np.resize(np.random.default_rng(0).random(min(self.rows, 10_007)) - 0.25, self.rows)
        for _ in range(2):
            before = algebra.norm(mode)
            mode = self(np.multiply(mode, roots, out=mode))
            mode *= roots
        smallest = before / algebra.norm(mode)
        return smallest if math.isfinite(smallest) else 0.0

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        """One cycle. The result is zero in the rows that are not chosen."""
        if len(rhs) != self.rows:
            raise ValueError("a vector does not have the size of the matrix")
        x = np.empty(self.rows) if self._chosen is None else np.zeros(self.rows)
        self.top.native.share("cycle", self.top.c, rhs, x)
        return x


def _visits(share: float, depth: int) -> int:
    """Of a level with this share of the entries of the one above."""
    return 2 if (SMALL_SHARE if depth == 1 else 0) < share < CHEAP_SHARE else 1


def _group_rows(unknowns: Unknowns, chosen: np.ndarray | None) -> np.ndarray:
    """(nodes, block): the rows on each entity, then -1. The block is the size that stores least, splitting others."""
    entity, entity_dim, starts = unknowns.node_entity, unknowns.node_entity_dim, unknowns.node_starts
    is_new = (entity[1:] != entity[:-1]) | (entity_dim[1:] != entity_dim[:-1])
    if not is_new.all():
        starts = starts[np.concatenate([[True], is_new, [True]])]
    rows = np.arange(starts[-1], dtype=np.int32)
    if chosen is not None:
        rows, starts = rows[chosen], np.concatenate([[0], np.cumsum(chosen)])[starts]
    sizes = np.diff(starts)
    if sizes.min() == sizes.max() <= MAX_BLOCK:
        return rows.reshape(len(sizes), -1)
    present, counts = np.unique(sizes[sizes > 0], return_counts=True)
    candidates = -(-present // -(-present // MAX_BLOCK))
    # A block costs its entries, and about as much as twenty more for its index and its loop.
    block = int(min(candidates, key=lambda size: (counts * (-(-present // size)) ** 2).sum() * (size**2 + 20)))
    room = -(-sizes // block) * block
    members = np.full(room.sum(), -1, np.int32)
    members[np.arange(len(rows)) + (np.cumsum(room) - room - starts[:-1]).repeat(sizes)] = rows
    return members.reshape(-1, block)


def _transposed_inverse(matrix: sp.csr_matrix) -> tuple[np.ndarray, bool]:
    """And whether the matrix is singular. It is then left alone on its null vectors, which P may well lose."""
    dense = matrix.toarray().T
    size = np.sqrt(np.abs(dense.diagonal()))
    scale = np.divide(1.0, size, out=np.zeros(len(size)), where=size > 0)
    dense *= np.outer(scale, scale)
    dense[size == 0, size == 0] = 1
    if not np.isfinite(dense).all():
        raise Stalled
    with suppress(np.linalg.LinAlgError):
        if np.abs(inverse := np.linalg.inv(dense)).max(initial=0) < LARGEST_INVERSE:
            return np.ascontiguousarray(inverse * np.outer(scale, scale)), False
    left, values, right = np.linalg.svd(dense)
    is_null = values < NULL_VALUE
    right[is_null], values[is_null] = left.T[is_null], 1
    inverse = np.einsum("ki,jk->ij", right, left / values)
    return np.ascontiguousarray(inverse * np.outer(scale, scale)), bool(is_null.any())
