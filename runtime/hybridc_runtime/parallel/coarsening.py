"""The near-null space across ranks, and the step from a method's unknowns down to values at the vertices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.modes import Modes
from hybridc_runtime.parallel.assembler import RankAssembler
from hybridc_runtime.parallel.layout import RankLayout
from hybridc_runtime.parallel.libraries import mpi, petsc
from hybridc_runtime.parallel.matrices import Mat, arrays_of
from hybridc_runtime.solvers.multigrid.first_coarsening import (
    modes_at,
    number_components,
    quantities,
    usable_modes,
    vertex_fits,
)
from hybridc_runtime.solvers.team import Team


class RankModes(Modes):
    """All ranks measure from the same centre, and take the same linear fields as free of energy."""

    def __init__(self, assembler: RankAssembler, data: Bound, state: np.ndarray | None) -> None:
        super().__init__(assembler, data, state)
        self.layout, self.together = assembler.layout, assembler.together
        self.centre = self.layout.comm.bcast(self.centre)
        with self.together():
            _ = self.linear_functions(), self.rows.unknowns  # whatever may fail on one rank alone

    def _free_gradients(self) -> np.ndarray:
        comm = self.layout.comm
        has_cells = (self.layout.ownership.cell_ranks == comm.rank).any()
        first = comm.allreduce(comm.rank if has_cells else comm.size, mpi().MIN)
        with self.together():
            gradients = super()._free_gradients() if comm.rank == first else None
        return comm.bcast(gradients, first)


class VertexSpace(NamedTuple):
    """It has one unknown for each vertex and component."""

    prolongation: Mat
    modes: np.ndarray


def vertex_space(modes: RankModes, rows: np.ndarray, scales: np.ndarray) -> VertexSpace:
    """For some owned rows of a matrix with scaled columns."""
    layout, comm, coefficients = modes.layout, modes.layout.comm, modes.mode_coefficients
    quantity, chosen = quantities(modes.rows.unknowns, coefficients), np.zeros(layout.free, bool)
    chosen[rows] = True
    present = comm.allreduce(np.bincount(quantity[rows], minlength=np.prod(coefficients.shape[:2]))) > 0
    components, points = int(present.sum()), modes.view.mesh.points - modes.centre
    numbers, own_vertices, total = _number_vertices(layout)
    with modes.together():
        component = number_components(quantity, present, chosen)
        fits = vertex_fits(Team(1), modes.rows.unknowns, modes.linear_functions(), points, component, components)[rows]
        columns = (numbers[:, None] * components + np.arange(components)).astype(petsc().IntType).take(fits.indices)
        weights = fits.data / scales[rows].repeat(np.diff(fits.indptr))
        local = sp.csr_matrix((weights, columns, fits.indptr), (len(rows), total * components))
        local.sum_duplicates()  # periodic vertices repeat
    sizes = (len(rows), None), (len(own_vertices) * components, None)
    prolongation = petsc().Mat().createAIJ(sizes, (1, components), csr=arrays_of(local), comm=comm)
    at_vertices = modes_at(points[own_vertices], usable_modes(coefficients, present))
    return VertexSpace(prolongation, at_vertices.reshape(-1, at_vertices.shape[2]))


def _number_vertices(layout: RankLayout) -> tuple[np.ndarray, np.ndarray, int]:
    """Each local vertex's number, those that this rank owns, and how many all ranks own."""
    mesh, halo = layout.ownership.mesh, layout.ownership.halo(0)
    everything, twins = np.arange(len(mesh.points)), mesh.identified(0)
    twins = everything if twins is None else twins
    is_owned = twins == everything
    is_owned[halo.ghosts] = False
    counts = layout.comm.allgather(np.count_nonzero(is_owned))
    numbers = sum(counts[: layout.comm.rank]) + np.cumsum(is_owned) - 1
    halo.update(numbers)
    return numbers[twins], np.flatnonzero(is_owned), sum(counts)
