"""Which fields PETSc's block preconditioner takes for constraints, and the diagonal of their Schur complement.

PCFIELDSPLIT splits a matrix into [[A, G], [D, C]]. It needs whole fields in each block, and an estimate of
C - D inv(A) G, for which A is replaced by its diagonal. Arrays have the shape (own rows,).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.solvers.scaling import Scaling
from hybridc_runtime.solvers.system import LinearSystem

_SAMPLE_ROWS = 500  # of each field on each rank
_OVERWHELMING = 10.0  # a_ij a_ji / (a_ii a_jj) is at most 1 in a definite matrix
_NEGLIGIBLE = 1e-6  # the same ratio, for a coupling that may be rounding error


class FieldSplit(NamedTuple):
    scaling: Scaling  # the system's, but with a negative Schur complement: so it keeps a symmetric matrix symmetric
    is_constraint: np.ndarray
    schur: np.ndarray  # minus that diagonal, for the constraints alone


def field_split(system: LinearSystem, modes: RankModes) -> FieldSplit:
    """Collective."""
    layout, scaling, share = modes.layout, system.scaling, system.matrix.csr
    is_constraint = _constraint_fields(system, modes)[system.structure.unknowns().field] & ~layout.is_border
    if not layout.anywhere(is_constraint.any()):
        return FieldSplit(scaling, is_constraint, np.zeros(0))
    diagonal = system.matrix.diagonal()
    is_pivot = (scaling.depth == 0) & ~is_constraint & ~layout.is_border
    inverse_diagonal = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=is_pivot)
    held = np.flatnonzero(layout.with_ghosts(is_constraint))
    couplings = np.zeros(layout.free)
    couplings[held] = share[held].multiply(share[:, held].T) @ layout.with_ghosts(inverse_diagonal)
    schur = (scaling.rows * (diagonal - layout.collected(couplings)) * scaling.columns)[is_constraint]
    schur[schur == 0] = 1
    rows = scaling.rows.copy()
    rows[is_constraint] *= -np.sign(schur)
    return FieldSplit(Scaling(rows, scaling.columns, scaling.depth), is_constraint, np.abs(schur))


def _constraint_fields(system: LinearSystem, modes: RankModes) -> np.ndarray:
    """Those of which most rows have no diagonal, or one that is lost beside their coupling to other fields."""
    layout, share = modes.layout, system.matrix.csr
    fields = modes.rows.labels[0, : layout.free]
    diagonal = layout.with_ghosts(np.where(system.scaling.depth > 0, 0, system.matrix.diagonal()))
    votes = np.zeros((2, len(modes.fields)), int)
    for field in range(len(modes.fields)):
        rows = np.flatnonzero(fields[: layout.owned] == field)
        rows = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
        entries = share[rows].tocoo()
        is_coupling = (entries.col != rows[entries.row]) & (entries.col < layout.sparse)
        sample, j = entries.row[is_coupling], entries.col[is_coupling]
        is_overwhelmed, is_ordinary = np.zeros((2, len(rows)), bool)
        if len(j):
            i = rows[sample]
            couplings = np.abs(entries.data[is_coupling] * np.ravel(share[j, i]))
            pivots = np.abs(diagonal[i] * diagonal[j])
            is_strong = couplings > _OVERWHELMING * pivots
            is_overwhelmed[sample[is_strong & (fields[j] != field)]] = True
            is_ordinary[sample[~is_strong & (couplings > _NEGLIGIBLE * pivots) & (fields[j] == field)]] = True
        votes[:, field] = np.count_nonzero((diagonal[rows] == 0) | (is_overwhelmed & ~is_ordinary)), len(rows)
    in_favour, total = layout.sum(votes)
    return 2 * in_favour > total
