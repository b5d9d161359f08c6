"""Row and column scales that take the units out of a matrix, so that every later test can be relative."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.algebra import Matrix
from hybridc_runtime.solvers.balancing import Balance, Magnitudes, balance_if_doubtful
from hybridc_runtime.solvers.structure import Structure, Unknowns

HEAVY_ROW = 100.0  # a sum of scaled entries that is not just many of order 1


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
    data = np.repeat(rows, np.diff(matrix.indptr)).astype(np.result_type(matrix.dtype, float), copy=False)
    data *= matrix.data
    data *= columns.take(matrix.indices)
    return sp.csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def diagonal_scaling(diagonal: np.ndarray) -> Scaling:
    """Scale to a unit diagonal; rows without one get the scale 0."""
    size = np.sqrt(np.abs(diagonal))
    columns = np.divide(1.0, size, out=size, where=size > 0)
    return Scaling(np.copysign(columns, diagonal.real), columns, np.zeros(len(size), np.int8))


def equilibrate(operator: Matrix, structure: Structure) -> Scaling:
    """Scales for any square matrix. Rescaling an unknown or its equation gives about the same scaled matrix."""
    matrix, scaling = operator.csr, diagonal_scaling(operator.diagonal())
    heaviest = _row_sums(operator, scaling, scaling.columns).max()
    if not np.isfinite(heaviest) and not np.isfinite(matrix.data).all():
        raise SolveError("The global matrix holds NaN or infinity. Check the coefficients and the form.")
    if scaling.columns.all() and heaviest <= HEAVY_ROW:
        return scaling
    unknowns, symmetric = structure.unknowns(), structure.symmetric
    is_global = np.repeat(unknowns.node_entity_dim < 0, np.diff(unknowns.node_starts))
    component = component_numbers(unknowns)
    transpose = cache(lambda: operator.multiply_absolute if symmetric else abs(matrix).T.dot)
    magnitudes = Magnitudes(operator.multiply_absolute, lambda x: transpose()(x), component, int(component.max()) + 1)
    is_lopsided = heaviest > HEAVY_ROW and not symmetric
    _scale_in_layers(operator, scaling, is_global, component if is_lopsided else None, symmetric, None)
    balance = balance_if_doubtful(magnitudes, np.abs(scaling.rows), scaling.columns)
    if balance is not None:
        scaling = diagonal_scaling(np.where(balance.is_faint(operator.diagonal()), 0, operator.diagonal()))
        _scale_in_layers(operator, scaling, is_global, None if symmetric else component, symmetric, balance)
    if _row_sums(operator, scaling, scaling.columns)[~is_global].max(initial=0) > HEAVY_ROW:
        _shrink_large_entries(matrix, scaling)
    return scaling


def _scale_in_layers(
    operator: Matrix,
    scaling: Scaling,
    is_global: np.ndarray,
    component: np.ndarray | None,
    symmetric: bool,
    balance: Balance | None,
) -> None:
    """Extend the scales of the diagonal to the rows without one. `component` asks for its couplings to be evened out.

    A `balance` keeps entries that may be rounding error from setting a scale.
    """
    matrix = operator.csr
    scaling.rows[is_global] = scaling.columns[is_global] = 0
    if component is not None:
        _balance_components(operator, scaling, component)
    # Global numbers come last, or round-off in their other blocks would set their scale.
    for depth, held_back in ((1, is_global), (2, is_global), (3, False), (3, False)):
        is_open = (scaling.columns == 0) & ~np.asarray(held_back)
        scaling.depth[is_open] = depth
        if balance is not None and is_open.any():
            is_open &= balance.leans_on(scaling.columns > 0)
        _scale_constraints(matrix, scaling, np.flatnonzero(is_open), symmetric)
    left = np.flatnonzero(scaling.columns == 0)
    if not len(left):
        return
    if balance is None:
        scaling.rows[left] = scaling.columns[left] = 1 / np.sqrt(np.abs(matrix[left].data).max(initial=0) or 1.0)
        return
    (rows, columns), diagonal = balance.scales(symmetric), operator.diagonal()[left]
    scaling.rows[left], scaling.columns[left] = np.copysign(rows[left], diagonal.real), columns[left]
    scaling.depth[left[(diagonal != 0) & ~is_global[left]]] = 0


def component_numbers(unknowns: Unknowns) -> np.ndarray:
    """A small number for each row, shared by the rows of one component of one field: they have one unit."""
    keys = unknowns.field.astype(np.intp) * (int(unknowns.component.max()) + 1) + unknowns.component
    return (np.cumsum(np.bincount(keys) > 0) - 1).take(keys)


def _row_sums(operator: Matrix, scaling: Scaling, columns: np.ndarray) -> np.ndarray:
    sums = operator.multiply_absolute(columns)
    sums *= scaling.rows
    return np.abs(sums, out=sums)


def _rows_and_columns(
    matrix: sp.csr_matrix, chosen: np.ndarray, symmetric: bool
) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """The chosen rows, and the chosen columns as rows."""
    rows = matrix[chosen]
    return rows, rows.conj(copy=False) if symmetric else matrix[:, chosen].T.tocsr()


def _balance_components(operator: Matrix, scaling: Scaling, component: np.ndarray) -> None:
    """A unit diagonal leaves one factor free for each component: its equations times t, and its unknowns too.

    Units can make a one-way coupling huge, and the matrix look singular. Osborne's iteration on the sizes of the
    blocks chooses t so that no block is larger than it must be.
    """
    count = int(component.max()) + 1
    blocks, factors = np.zeros((count, count)), np.ones(count)
    for j in range(count if count > 1 else 0):
        np.maximum.at(blocks[:, j], component, _row_sums(operator, scaling, scaling.columns * (component == j)))
    np.fill_diagonal(blocks, 0)
    for i in np.tile(np.arange(count), 10 * count):
        row, column = (blocks[i] * factors[i] / factors).max(), (blocks[:, i] * factors / factors[i]).max()
        if max(row, column) > 2:
            level = max(1.0, np.sqrt(row) * np.sqrt(column))
            factors[i] *= level / row if row > column else column / level
    scaling.rows[:] *= factors[component]
    scaling.columns[:] /= factors[component]


def _scale_constraints(matrix: sp.csr_matrix, scaling: Scaling, chosen: np.ndarray, symmetric: bool) -> None:
    """Give the chosen rows and columns unit length against those that have their scale."""
    if not len(chosen):
        return
    ones, (rows, columns) = np.ones(len(chosen)), _rows_and_columns(matrix, chosen, symmetric)
    across, down = rescaled(rows, ones, scaling.columns), rescaled(columns, ones, scaling.rows)
    row_length = np.sqrt(_row_products(across, across.conj(copy=False)))
    column_length = row_length if symmetric else np.sqrt(_row_products(down, down.conj(copy=False)))
    reached = (row_length > 0) & (column_length > 0)
    sign = np.where(_row_products(across, down) > 0, -1.0, 1.0)
    scaling.rows[chosen[reached]] = sign[reached] / row_length[reached]
    scaling.columns[chosen[reached]] = 1 / column_length[reached]


def _row_products(first: sp.csr_matrix, second: sp.csr_matrix) -> np.ndarray:
    return (first.multiply(second) @ np.ones(first.shape[1])).real


def _shrink_large_entries(matrix: sp.csr_matrix, scaling: Scaling) -> None:
    """Ruiz's iteration, for matrices whose weight is off the diagonal."""
    for _ in range(12):
        scaled = abs(scaling.apply(matrix))
        if scaled.data.max(initial=0) < 4:
            return
        for scales, axis in ((scaling.rows, 1), (scaling.columns, 0)):
            scales /= np.sqrt(np.maximum(scaled.max(axis=axis).toarray().ravel(), 1.0))
