"""The saddle points of solvers/incompressible.py as PETSc matrices. Each rank changes only its own cells' share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.dilation import dilation_of
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.collective import on_all
from hybridc_runtime.parallel.libraries import mpi, petsc
from hybridc_runtime.parallel.matrices import DistributedMatrix, Mat, arrays_of, diagonal_matrix
from hybridc_runtime.parallel.scaling import Scaling
from hybridc_runtime.solvers.compiled import CompiledAlgebra
from hybridc_runtime.solvers.incompressible import (
    Pressures,
    augmented,
    fluid_pressures,
    has_stiff_cells,
    solid_pressures,
)
from hybridc_runtime.solvers.scaling import diagonal_scaling, rescaled
from hybridc_runtime.solvers.team import Team


class Saddle(NamedTuple):
    """The scaled matrix [[A, G], [G', -C]] from which a preconditioner is made."""

    matrix: Mat
    scaling: Scaling  # of the displacements or velocities in it
    schur: np.ndarray  # close to minus the Schur complement, for this rank's pressures
    compliance: float  # the least entry of C
    # In a closed box a constant pressure moves nothing. With this multiple v of it, the inverse complement gains v v'.
    constant: np.ndarray | None = None


def flow_saddle(share: sp.csr_matrix, modes: RankModes, scaling: Scaling) -> Saddle | None:
    """For a symmetric scaled matrix whose constraints are one number in each cell."""
    layout, unknowns, dim = modes.layout, modes.unknowns, modes.view.mesh.dim
    tied = np.flatnonzero(scaling.is_constraint[: layout.owned])
    is_free = ~scaling.is_constraint & (np.arange(layout.free) < layout.sparse)
    nodes = np.searchsorted(unknowns.node_starts, tied, "right") - 1
    cells, pressures = unknowns.node_entity[nodes], None
    with modes.together():
        is_simple = (unknowns.node_entity_dim[nodes] == dim).all() and len(np.unique(cells)) == len(cells)
        if is_simple and (dilation := dilation_of(modes, False)) is not None:
            gradient = rescaled(share[tied], scaling.rows[tied], 1.0 * is_free).copy()
            gradient.eliminate_zeros()
            compliance = np.abs(share.diagonal()[tied] * scaling.rows[tied] * scaling.columns[tied])
            pressures = fluid_pressures(dilation, dim, cells, gradient, compliance)
    matrix = _augmented(share, modes, pressures, scaling.rows[is_free])
    if pressures is None or matrix is None:
        return None
    columns = scaling.columns.copy()
    columns[tied] *= pressures.gradient_factor
    matrix.scale(scaling.rows, columns)
    return Saddle(matrix.sparse, scaling, pressures.schur, 0.0)


def solid_saddle(share: sp.csr_matrix, modes: RankModes, scaling: Scaling) -> Saddle | None:
    """For a definite matrix, if a sample of the cells has nearly incompressible ones."""
    layout, comm, dim = modes.layout, modes.layout.comm, modes.view.mesh.dim
    with modes.together():
        is_soft = not has_stiff_cells(dilation_of(modes, True), dim)
    if on_all(comm, is_soft):
        return None
    with modes.together():
        dilation = dilation_of(modes, False)
        pressures = None if dilation is None else solid_pressures(dilation, dim)
    block = _augmented(share, modes, pressures, scaling.rows)
    if pressures is None or block is None:
        return None
    diagonal = layout.update(layout.padded(block.sparse.getDiagonal().array))[: layout.free]
    own = diagonal_scaling(diagonal)
    block.scale(own.rows, own.columns)
    local, total = rescaled(pressures.gradient, pressures.schur**-0.5, own.columns), int(layout.starts[-1])
    rows = sp.csr_matrix((local.data, layout.row_numbers()[local.indices], local.indptr), (local.shape[0], total))
    rows = rows.copy()
    rows.sum_duplicates()
    divergence = petsc().Mat().createAIJ(((rows.shape[0], None), (layout.owned, total)), csr=arrays_of(rows), comm=comm)
    compliance = pressures.compliance / pressures.schur
    blocks = [[block.sparse, divergence.transpose(petsc().Mat())], [divergence, diagonal_matrix(-compliance, comm)]]
    constant = modes.view.mesh.cell_volumes[pressures.cells] * pressures.schur**0.5
    force = layout.summed(local.T @ constant)[: layout.owned]
    moved, whole, own_part = comm.allreduce(np.array([force @ force, constant @ constant, compliance @ constant**2]))
    return Saddle(
        petsc().Mat().createNest(blocks, comm=comm),
        Scaling(own.rows, own.columns, scaling.is_constraint),
        np.ones(len(compliance)),
        comm.allreduce(compliance.min(initial=1), mpi().MIN),
        constant / own_part**0.5 if moved < 1e-14 * whole else None,
    )


def _augmented(
    share: sp.csr_matrix, modes: RankModes, pressures: Pressures | None, signs: np.ndarray
) -> DistributedMatrix | None:
    """None on all ranks, unless all have pressures and the block's equations have one sign."""
    comm, changed = modes.layout.comm, None
    has_plus, has_minus = comm.allreduce(np.array([np.count_nonzero(signs > 0), np.count_nonzero(signs < 0)])) > 0
    with modes.together():
        if pressures is not None and has_plus != has_minus:
            changed = augmented(CompiledAlgebra(Team(1)), share, pressures, 1.0 if has_plus else -1.0)
    return DistributedMatrix(modes.layout, changed) if on_all(comm, changed is not None) else None
