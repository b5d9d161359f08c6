"""Row and column scales that take the units out of a matrix, so that every later test can be relative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Matrix
from hybridc_runtime.solvers.structure import Structure

# a_ij a_ji / (a_ii a_jj) is at most 1 in a definite matrix; past this, one of the two diagonals is as good as zero.
OVERWHELMING_COUPLING = 1e8


@dataclass(frozen=True)
class Scaling:
    """diag(rows) A diag(columns) has entries of order 1 at most, a diagonal >= 0 and Schur complements >= 0."""

    rows: np.ndarray
    columns: np.ndarray
    # 0: the row has a diagonal. 1: a constraint on those (a pressure). More: a global number, or a deeper one.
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


def equilibrate(operator: Matrix, structure: Structure) -> Scaling:
    """Scales for any square matrix. Rescaling an unknown together with its equation gives the same scaled matrix."""
    matrix, scaling = operator.csr, diagonal_scaling(operator.diagonal())
    has_noise = (scaling.columns * operator.multiply_absolute(scaling.columns)).max() > OVERWHELMING_COUPLING**0.5
    if scaling.columns.all() and not has_noise:
        return scaling
    unknowns = structure.unknowns()
    is_global = np.repeat(unknowns.node_entity_dim < 0, np.diff(unknowns.node_starts))
    scaling.rows[is_global] = scaling.columns[is_global] = 0
    if has_noise:
        noise = _has_negligible_diagonal(scaling.apply(matrix), unknowns.field)
        scaling.rows[noise] = scaling.columns[noise] = 0
    # Global numbers come last, or round-off in their other blocks would set their scale.
    for depth, held_back in ((1, is_global), (2, is_global), (3, False), (3, False)):
        _scale_constraints(matrix, scaling, np.flatnonzero((scaling.columns == 0) & ~np.asarray(held_back)), depth)
    left = np.flatnonzero(scaling.columns == 0)
    scaling.rows[left] = scaling.columns[left] = 1 / np.sqrt(np.abs(matrix[left].data).max(initial=0) or 1.0)
    _shrink_large_entries(matrix, scaling)
    return scaling


def _has_negligible_diagonal(scaled: sp.csr_matrix, field: np.ndarray) -> np.ndarray:
    """Units decide which side of an overwhelming coupling looks small, but a constraint has the fewer unknowns."""
    coupling = abs(scaled.multiply(scaled.T)).tocoo()
    overwhelming = coupling.data > OVERWHELMING_COUPLING
    here, there = coupling.row[overwhelming], coupling.col[overwhelming]
    sizes = np.bincount(field)
    negligible = np.zeros(len(field), bool)
    negligible[here[sizes[field[here]] < sizes[field[there]]]] = True
    return negligible


def _scale_constraints(matrix: sp.csr_matrix, scaling: Scaling, chosen: np.ndarray, depth: int) -> None:
    """Give the chosen rows and columns unit length against those that have their scale."""
    if not len(chosen):
        return
    ones = np.ones(len(chosen))
    across = rescaled(matrix[chosen], ones, scaling.columns)
    down = rescaled(matrix[:, chosen].T.tocsr(), ones, scaling.rows)
    row_length, column_length = np.sqrt(_row_products(across, across)), np.sqrt(_row_products(down, down))
    reached = (row_length > 0) & (column_length > 0)
    sign = np.where(_row_products(across, down) > 0, -1.0, 1.0)
    scaling.rows[chosen[reached]] = sign[reached] / row_length[reached]
    scaling.columns[chosen[reached]] = 1 / column_length[reached]
    scaling.depth[chosen] = depth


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
