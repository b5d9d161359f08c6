"""A symmetric multigrid cycle: block Gauss-Seidel on each level, and Galerkin coarse matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra, Matrix
from hybridc_runtime.solvers.algebraic_coarsening import coarsen_algebraically
from hybridc_runtime.solvers.factors import ZeroPivot
from hybridc_runtime.solvers.first_coarsening import Coarsening
from hybridc_runtime.solvers.scaling import diagonal_scaling

DENSE_ROWS = 200
# The next level is visited twice if it has at most this share of the entries. That keeps the number of iterations
# from growing with the depth, at a bounded cost.
CHEAP_SHARE = 0.4
# After a first step to less than this share, as on simplices, the finest smoother sets the rate and once is enough.
SMALL_SHARE = 0.15


@dataclass(frozen=True)
class Level:
    matrix: Matrix
    prolongation: Matrix
    restriction: Matrix
    visits: int


class Multilevel:
    """An approximate inverse of a matrix with a positive diagonal, or with a negative one."""

    def __init__(self, algebra: Algebra, matrix: Matrix, coarsening: Coarsening | None) -> None:
        self._levels: list[Level] = []
        while coarsening is not None:
            prolongation = algebra.matrix(coarsening.prolongation)
            restriction = algebra.matrix(coarsening.prolongation.T.tocsr())
            coarse = algebra.matrix(restriction.times(algebra.matrix(matrix.times(prolongation))))
            share = coarse.csr.nnz / max(matrix.csr.nnz, 1)
            pays = (0 if self._levels else SMALL_SHARE) < share < CHEAP_SHARE
            is_last = coarse.rows <= DENSE_ROWS
            self._levels.append(Level(matrix, prolongation, restriction, 2 if pays and not is_last else 1))
            matrix = coarse
            coarsening = None if is_last else coarsen_algebraically(algebra, matrix, coarsening.block, coarsening.modes)
        self._last = matrix
        self._inverse = _dense_inverse(matrix.csr) if matrix.rows <= DENSE_ROWS else None

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(len(rhs))
        self._cycle(0, rhs, x)
        return x

    def _cycle(self, depth: int, rhs: np.ndarray, x: np.ndarray) -> None:
        if depth < len(self._levels):
            level = self._levels[depth]
            level.matrix.sweep(rhs, x, backward=False)
            coarse_rhs = level.restriction.multiply(level.matrix.residual(rhs, x))
            correction = np.zeros(len(coarse_rhs))
            for _ in range(level.visits):
                self._cycle(depth + 1, coarse_rhs, correction)
            level.prolongation.add_product(correction, x)
            level.matrix.sweep(rhs, x, backward=True)
        elif self._inverse is not None:
            np.einsum("ij,j", self._inverse, rhs, out=x)
        else:  # nothing aggregates, because the matrix is nearly diagonal
            self._last.sweep(rhs, x, backward=False)
            self._last.sweep(rhs, x, backward=True)


def _dense_inverse(matrix: sp.csr_matrix) -> np.ndarray:
    """Finite also on a null vector, which may be one that the prolongation loses or that a multiplier fixes."""
    scaling = diagonal_scaling(matrix.diagonal())
    scaled = scaling.apply(matrix).toarray()
    if not np.isfinite(scaled).all():
        raise ZeroPivot
    left, values, right = np.linalg.svd(scaled)
    right[values < 1e-13] = left.T[values < 1e-13]
    values[values < 1e-13] = 1
    return scaling.columns[:, None] * np.einsum("ki,jk->ij", right, left / values) * scaling.rows
