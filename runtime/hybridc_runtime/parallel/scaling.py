"""Row and column scales that take the units out of a distributed matrix, and tell which fields are constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.collective import on_all
from hybridc_runtime.parallel.layout import Layout
from hybridc_runtime.solvers.balancing import Balance, Magnitudes, balance_if_doubtful
from hybridc_runtime.solvers.scaling import HEAVY_ROW

_SAMPLE_ROWS = 500
_OVERWHELMING = 10.0  # a_ij a_ji / (a_ii a_jj) is at most 1 in a definite matrix


class Scaling(NamedTuple):
    """Over a rank's free unknowns. The scaled diagonal is 1, and that of the constraints' Schur complement -1."""

    rows: np.ndarray
    columns: np.ndarray
    is_constraint: np.ndarray


def equilibrate(share: sp.csr_matrix, modes: RankModes) -> Scaling:
    """`share` is the rank's share of the matrix."""
    layout, magnitudes = modes.layout, _magnitudes(share, modes)
    diagonal = layout.summed(share.diagonal())
    scaling = _scale_in_layers(share, modes, diagonal, None)
    is_light = np.abs(scaling.rows) * magnitudes.times(scaling.columns) <= HEAVY_ROW
    if on_all(layout.comm, (is_light & (diagonal != 0) & ~scaling.is_constraint).all()):
        return scaling
    balance = balance_if_doubtful(magnitudes, np.abs(scaling.rows), scaling.columns)
    if balance is None:
        return scaling
    return _scale_in_layers(share, modes, np.where(balance.is_faint(diagonal), 0, diagonal), balance)


def _magnitudes(share: sp.csr_matrix, modes: RankModes) -> Magnitudes:
    layout, sizes = modes.layout, sp.csr_matrix((np.abs(share.data), share.indices, share.indptr), share.shape)
    width = 1 + max(component for _, component in modes.blocks)
    return Magnitudes(
        lambda x: layout.summed(sizes @ x),
        lambda x: layout.summed(sizes.T @ x),
        modes.labels[0, : layout.free].astype(np.intp) * width + modes.labels[1, : layout.free],
        width * len(modes.fields),
        layout.own_rows(np.arange(layout.free)),
        lambda values: np.array(layout.comm.allgather(values)),
    )


def _scale_in_layers(share: sp.csr_matrix, modes: RankModes, diagonal: np.ndarray, balance: Balance | None) -> Scaling:
    """A `balance` gives the scales that only entries which may be rounding error would set."""
    layout, fields = modes.layout, modes.labels[0, : modes.layout.free]
    is_constraint = _constraint_fields(layout, share, diagonal, fields, len(modes.fields))[fields]
    is_border = np.arange(layout.free) >= layout.sparse
    columns = _inverse_root(np.abs(diagonal)) * ~(is_constraint | is_border)
    rows = np.copysign(columns, diagonal)
    spare_rows, spare_columns = balance.scales(modes.assembler.symmetric) if balance else np.ones((2, layout.free))
    if balance:
        is_bare = (columns == 0) & ~(is_constraint | is_border)
        rows[is_bare], columns[is_bare] = spare_rows[is_bare], spare_columns[is_bare]
    for layer in (is_constraint, is_border):
        if balance:
            layer = layer & (balance.leans_on(columns > 0) | (diagonal != 0))
        if not layout.comm.allreduce(layer.any()):
            continue
        across = share[layer] @ sp.diags(columns)
        down = share[:, layer].T @ sp.diags(rows)
        sums = np.zeros((3, layout.free))
        sums[:, layer] = [np.ravel(a.multiply(b).sum(axis=1)) for a, b in ((across,) * 2, (down,) * 2, (across, down))]
        row_squares, column_squares, schur = (layout.summed(each)[layer] for each in sums)
        own = np.abs(diagonal[layer])
        columns[layer] = _inverse_root(column_squares + own)
        rows[layer] = np.copysign(_inverse_root(row_squares + own), schur - diagonal[layer])
    return Scaling(np.where(rows, rows, spare_rows), np.where(columns, columns, spare_columns), is_constraint)


def _inverse_root(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, np.sqrt(values), out=np.zeros(len(values)), where=values > 0)


def _constraint_fields(
    layout: Layout, share: sp.csr_matrix, diagonal: np.ndarray, fields: np.ndarray, field_count: int
) -> np.ndarray:
    """Those of which most rows have no diagonal, or one that is lost beside their coupling to other fields."""
    votes = np.zeros((2, field_count), int)
    for field in range(field_count):
        rows = np.flatnonzero(fields[: layout.owned] == field)
        rows = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
        entries = share[rows].tocoo()
        chosen = (entries.col != rows[entries.row]) & (entries.col < layout.sparse)
        sample, j = entries.row[chosen], entries.col[chosen]
        overwhelmed, ordinary = np.zeros((2, len(rows)), bool)
        if len(j):
            product = np.abs(entries.data[chosen] * np.ravel(share[j, rows[sample]]))
            bound = _OVERWHELMING * np.abs(diagonal[rows[sample]] * diagonal[j])
            overwhelmed[sample[(product > bound) & (fields[j] != field)]] = True
            ordinary[sample[(product < bound) & (product > 1e-7 * bound) & (fields[j] == field)]] = True
        votes[:, field] = np.count_nonzero((diagonal[rows] == 0) | (overwhelmed & ~ordinary)), len(rows)
    in_favour, total = layout.comm.allreduce(votes)
    return 2 * in_favour > total
