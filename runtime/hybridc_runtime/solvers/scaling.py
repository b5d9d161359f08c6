"""Row and column scales that take the units out of a matrix, so that every later test can be relative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Matrix

# a_ij a_ji / (a_ii a_jj) is at most 1 in a definite matrix; past this, one of the two diagonals is as good as zero.
OVERWHELMING_COUPLING = 1e8


@dataclass(frozen=True)
class Scaling:
    """diag(rows) A diag(columns) has entries of order 1 at most, a diagonal >= 0 and Schur complements >= 0."""

    rows: np.ndarray
    columns: np.ndarray
    # 0: the row has a diagonal. 1: a constraint on those (a pressure). 2: a constraint on constraints (its mean).
    depth: np.ndarray

    def apply(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        return rescaled(matrix, self.rows, self.columns)


def rescaled(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """diag(rows) A diag(columns), sharing the index arrays of A."""
    data = np.repeat(rows, np.diff(matrix.indptr))
    data *= matrix.data
    data *= columns[matrix.indices]
    return sp.csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def diagonal_scaling(diagonal: np.ndarray) -> Scaling:
    """Scale to a unit diagonal; rows without one get the scale 0."""
    size = np.sqrt(np.abs(diagonal))
    columns = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
    return Scaling(np.copysign(columns, diagonal), columns, np.zeros(len(size), np.int8))


def equilibrate(operator: Matrix) -> Scaling:
    """Scales for any square matrix. Rescaling an unknown together with its equation gives the same scaled matrix."""
    matrix, scaling = operator.csr, diagonal_scaling(operator.diagonal())
    if (scaling.columns * operator.multiply_absolute(scaling.columns)).max() > OVERWHELMING_COUPLING**0.5:
        noise = _has_negligible_diagonal(scaling.apply(matrix))
        scaling.rows[noise] = scaling.columns[noise] = 0
    elif scaling.columns.all():
        return scaling
    _scale_constraints(matrix, scaling)
    _shrink_large_entries(matrix, scaling)
    return scaling


def _has_negligible_diagonal(scaled: sp.csr_matrix) -> np.ndarray:
    """Of two rows with an overwhelming coupling, the one at fault is the one that has no ordinary coupling."""
    with np.errstate(over="ignore"):
        coupling = abs(scaled.multiply(scaled.T)).tocoo()
    overwhelming = coupling.data > OVERWHELMING_COUPLING
    ordinary = (coupling.row != coupling.col) & (coupling.data > 1e-6) & (coupling.data < 1e2)
    negligible = np.zeros(scaled.shape[0], bool)
    negligible[coupling.row[overwhelming]] = True
    negligible[coupling.row[ordinary]] = False
    return negligible


def _scale_constraints(matrix: sp.csr_matrix, scaling: Scaling) -> None:
    """Give rows without a diagonal unit length against the rows that have their scale, layer by layer."""
    rows, columns = scaling.rows, scaling.columns
    for depth in range(1, 5):
        left = np.flatnonzero(columns == 0)
        if not len(left):
            return
        ones = np.ones(len(left))
        across = rescaled(matrix[left], ones, columns)
        down = rescaled(matrix[:, left].T.tocsr(), ones, rows)
        row_length, column_length = np.sqrt(_row_products(across, across)), np.sqrt(_row_products(down, down))
        if depth == 1:  # Round-off in a block that should be zero must not set a scale.
            _drop_noise(matrix, left, row_length, column_length)
        reached = (row_length > 0) & (column_length > 0)
        sign = np.where(_row_products(across, down) > 0, -1.0, 1.0)
        rows[left[reached]] = sign[reached] / row_length[reached]
        columns[left[reached]] = 1 / column_length[reached]
        scaling.depth[left] = depth
    left = np.flatnonzero(columns == 0)
    rows[left] = columns[left] = 1 / np.sqrt(np.abs(matrix[left].data).max(initial=0) or 1.0)


def _drop_noise(matrix: sp.csr_matrix, left: np.ndarray, row_length: np.ndarray, column_length: np.ndarray) -> None:
    """Put off to the next layer a dense row that other constraints outweigh by many orders."""
    counts = np.diff(matrix.indptr)[left]
    for i in np.flatnonzero(counts > 2 * np.median(counts))[:64]:
        if row_length[i] > 0:
            others = np.abs(matrix[left[i]][:, left].toarray().ravel())
            others[i] = 0
            if (others * 1e-8 > row_length[i] * column_length)[column_length > 0].any():
                row_length[i] = 0


def _row_products(first: sp.csr_matrix, second: sp.csr_matrix) -> np.ndarray:
    return np.asarray(first.multiply(second).sum(axis=1)).ravel()


def _shrink_large_entries(matrix: sp.csr_matrix, scaling: Scaling) -> None:
    """Ruiz's iteration, for matrices whose weight is off the diagonal."""
    for _ in range(12):
        scaled = scaling.apply(matrix)
        np.abs(scaled.data, out=scaled.data)
        if scaled.data.max(initial=0) < 4:
            return
        for scales, axis in ((scaling.rows, 1), (scaling.columns, 0)):
            scales /= np.sqrt(np.maximum(scaled.max(axis=axis).toarray().ravel(), 1.0))
