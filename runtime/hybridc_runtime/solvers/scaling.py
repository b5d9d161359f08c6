"""Row and column scales that take the units out of a matrix, so that every later test can be relative.

A row with a diagonal gets the scale 1 / sqrt |a_ii|. A row without one, such as a pressure's, gets unit length against
the rows that have their scales, and so on in layers. Three corrections follow where they are needed: one-way couplings
between components are evened out (Osborne, J. ACM 7, 1960), entries that may be rounding error are kept from setting a
scale (balancing.py), and entries that are still large are shrunk (Ruiz, report RAL-TR-2001-034).

Scales have the shape (own rows,), and every function that takes a layout is collective; see layout.py. Under MPI,
the size of an entry that several processes add to is taken from its shares, which changes a scale by a small factor.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.algebra import SparseMatrix
from hybridc_runtime.solvers.balancing import Balance, Magnitudes, balance_if_doubtful
from hybridc_runtime.solvers.layout import RowLayout
from hybridc_runtime.solvers.structure import Structure, Unknowns

HEAVY_ROW = 100.0  # a sum of scaled entries that is not just many of order 1
LARGE_COUPLING = 2.0  # a block between two components that is worth evening out
LARGE_ENTRY = 4.0  # Ruiz's iteration ends when no entry is larger
RUIZ_STEPS = 12  # each halves the logarithm of the largest entry, which is enough for any double


@dataclass(frozen=True)
class Scaling:
    """diag(rows) A diag(columns) has entries of order 1 at most, a diagonal >= 0 and Schur complements >= 0."""

    rows: np.ndarray
    columns: np.ndarray
    # 0: the row has a diagonal. 1: a constraint on those (a pressure). More: a global number, or a deeper one.
    depth: np.ndarray

    def apply(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """To a matrix that one process holds whole."""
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


def equilibrate(matrix: SparseMatrix, structure: Structure) -> Scaling:
    """Scales for any square matrix. Rescaling an unknown or its equation gives about the same scaled matrix."""
    layout, symmetric = structure.layout, structure.symmetric
    diagonal = matrix.diagonal()
    scaling = diagonal_scaling(diagonal)
    heaviest = layout.largest(_row_sums(matrix, scaling, scaling.columns))
    if not np.isfinite(heaviest) and not layout.everywhere(np.isfinite(matrix.csr.data).all()):
        raise SolveError("The global matrix holds NaN or infinity. Check the coefficients and the form.")
    if heaviest <= HEAVY_ROW and layout.everywhere(scaling.columns.all()):
        return scaling

    unknowns = structure.unknowns()
    is_global = np.repeat(unknowns.node_entity_dim < 0, np.diff(unknowns.node_starts))
    magnitudes = _magnitudes(matrix, structure)
    scaling = _scaling_of_fields(diagonal, is_global)
    if heaviest > HEAVY_ROW and not symmetric:
        _even_out_couplings(matrix, magnitudes, scaling)
    _scale_in_layers(matrix, structure, scaling, is_global, None)

    balance = balance_if_doubtful(magnitudes, np.abs(scaling.rows), scaling.columns)
    if balance is not None:
        scaling = _scaling_of_fields(np.where(balance.is_faint(diagonal), 0, diagonal), is_global)
        if not symmetric:
            _even_out_couplings(matrix, magnitudes, scaling)
        _scale_in_layers(matrix, structure, scaling, is_global, balance)
    if layout.largest(_row_sums(matrix, scaling, scaling.columns)[~is_global]) > HEAVY_ROW:
        _shrink_large_entries(matrix.csr, layout, scaling)
    return scaling


def _scaling_of_fields(diagonal: np.ndarray, is_global: np.ndarray) -> Scaling:
    """Global numbers get their scales last, or round-off in their other blocks would set them."""
    return diagonal_scaling(np.where(is_global, 0, diagonal))


def _magnitudes(matrix: SparseMatrix, structure: Structure) -> Magnitudes:
    layout = structure.layout
    transpose = cache(lambda: abs(matrix.csr).T)

    def transposed_times(x: np.ndarray) -> np.ndarray:
        if structure.symmetric:
            return matrix.multiply_absolute(x)
        return layout.collected(transpose() @ layout.with_ghosts(x))

    component = component_numbers(structure.unknowns(), layout)
    count = int(layout.largest(component)) + 1
    return Magnitudes(matrix.multiply_absolute, transposed_times, component, count, layout)


def _scale_in_layers(
    matrix: SparseMatrix, structure: Structure, scaling: Scaling, is_global: np.ndarray, balance: Balance | None
) -> None:
    """Extend the scales to the rows that have none, in place.

    A `balance` keeps entries that may be rounding error from setting a scale.
    """
    layout = structure.layout
    for depth, takes_globals in ((1, False), (2, False), (3, True), (3, True)):
        is_open = (scaling.columns == 0) & (takes_globals | ~is_global)
        if not layout.anywhere(is_open.any()):
            continue
        scaling.depth[is_open] = depth
        if balance is not None:
            is_open &= balance.leans_on(scaling.columns > 0)
        _scale_constraints(matrix.csr, structure, scaling, is_open)

    is_left = scaling.columns == 0
    if not layout.anywhere(is_left.any()):
        return
    if balance is None:
        entries = matrix.csr[np.flatnonzero(layout.with_ghosts(is_left))].data
        largest = layout.largest(np.abs(entries))
        scaling.rows[is_left] = scaling.columns[is_left] = 1 / np.sqrt(largest) if largest > 0 else 1.0
        return
    rows, columns = balance.scales(structure.symmetric)
    diagonal = matrix.diagonal()
    scaling.rows[is_left] = np.copysign(rows, diagonal.real)[is_left]
    scaling.columns[is_left] = columns[is_left]
    scaling.depth[is_left & (diagonal != 0) & ~is_global] = 0


def component_numbers(unknowns: Unknowns, layout: RowLayout) -> np.ndarray:
    """A small number for each row, shared by the rows of one component of one field: they have one unit."""
    width = int(layout.largest(unknowns.component)) + 1
    keys = unknowns.field.astype(np.intp) * width + unknowns.component
    is_used = layout.sum(np.bincount(keys, minlength=width * len(unknowns.field_names))) > 0
    return (np.cumsum(is_used) - 1).take(keys)


def _row_sums(matrix: SparseMatrix, scaling: Scaling, columns: np.ndarray) -> np.ndarray:
    sums = matrix.multiply_absolute(columns)
    sums *= scaling.rows
    return np.abs(sums, out=sums)


def _even_out_couplings(matrix: SparseMatrix, magnitudes: Magnitudes, scaling: Scaling) -> None:
    """A unit diagonal leaves one factor free for each component: its equations times t, and its unknowns too.

    Units can make a one-way coupling huge, and the matrix look singular. Osborne's iteration on the sizes of the
    blocks chooses t so that no block is larger than it must be.
    """
    component, count = magnitudes.component, magnitudes.components
    if count == 1:
        return
    blocks = np.zeros((count, count))
    for j in range(count):
        np.maximum.at(blocks[:, j], component, _row_sums(matrix, scaling, scaling.columns * (component == j)))
    blocks = magnitudes.layout.max(blocks)
    np.fill_diagonal(blocks, 0)
    factors = np.ones(count)
    for i in np.tile(np.arange(count), 10 * count):
        row = (blocks[i] * factors[i] / factors).max()
        column = (blocks[:, i] * factors / factors[i]).max()
        if max(row, column) > LARGE_COUPLING:
            level = max(1.0, np.sqrt(row) * np.sqrt(column))
            factors[i] *= level / row if row > column else column / level
    scaling.rows[:] *= factors[component]
    scaling.columns[:] /= factors[component]


def _scale_constraints(share: sp.csr_matrix, structure: Structure, scaling: Scaling, is_chosen: np.ndarray) -> None:
    """Give the chosen rows and columns unit length against those that have their scale."""
    layout = structure.layout
    chosen = np.flatnonzero(layout.with_ghosts(is_chosen))
    rows = share[chosen]
    columns = rows.conj(copy=False) if structure.symmetric else share[:, chosen].T.tocsr()
    ones = np.ones(len(chosen))
    across = rescaled(rows, ones, layout.with_ghosts(scaling.columns))
    down = rescaled(columns, ones, layout.with_ghosts(scaling.rows))

    def products(first: sp.csr_matrix, second: sp.csr_matrix) -> np.ndarray:
        """Of their rows, and zero for the rows that are not chosen."""
        shares = np.zeros(share.shape[0])
        shares[chosen] = (first.multiply(second) @ np.ones(share.shape[1])).real
        return layout.collected(shares)

    row_length = np.sqrt(products(across, across.conj(copy=False)))
    column_length = row_length if structure.symmetric else np.sqrt(products(down, down.conj(copy=False)))
    sign = np.where(products(across, down) > 0, -1.0, 1.0)  # which makes the Schur complement positive
    is_reached = (row_length > 0) & (column_length > 0)
    scaling.rows[is_reached] = sign[is_reached] / row_length[is_reached]
    scaling.columns[is_reached] = 1 / column_length[is_reached]


def _shrink_large_entries(share: sp.csr_matrix, layout: RowLayout, scaling: Scaling) -> None:
    """Ruiz's iteration, for matrices whose weight is off the diagonal."""
    for _ in range(RUIZ_STEPS):
        scaled = abs(rescaled(share, layout.with_ghosts(scaling.rows), layout.with_ghosts(scaling.columns)))
        if layout.largest(scaled.data) < LARGE_ENTRY:
            return
        for scales, axis in ((scaling.rows, 1), (scaling.columns, 0)):
            peaks = scaled.max(axis=axis).toarray().ravel() if scaled.nnz else np.zeros(share.shape[0])
            scales /= np.sqrt(np.maximum(layout.collected(peaks), 1.0))
