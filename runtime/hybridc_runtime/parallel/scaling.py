"""Row and column scales that take the units out of a distributed matrix, and tell which fields are constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.parallel.layout import Layout

_SAMPLE_ROWS = 500
_OVERWHELMING = 10.0  # a_ij a_ji / (a_ii a_jj) is at most 1 in a definite matrix


class Scaling(NamedTuple):
    """Over a rank's free unknowns. The scaled diagonal is 1, and that of the constraints' Schur complement -1."""

    rows: np.ndarray
    columns: np.ndarray
    is_constraint: np.ndarray


def equilibrate(layout: Layout, share: sp.csr_matrix, fields: np.ndarray, field_count: int) -> Scaling:
    """`share` is the rank's share of the matrix, and `fields` the field of each of its rows."""
    diagonal = layout.summed(share.diagonal())
    is_constraint = _constraint_fields(layout, share, diagonal, fields, field_count)[fields]
    is_border = np.arange(layout.free) >= layout.sparse
    columns = _inverse_root(np.abs(diagonal)) * ~(is_constraint | is_border)
    rows = np.copysign(columns, diagonal)
    for layer in (is_constraint, is_border):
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
    rows[rows == 0] = columns[columns == 0] = 1
    return Scaling(rows, columns, is_constraint)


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
