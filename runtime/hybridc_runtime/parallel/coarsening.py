"""The near-null space across ranks, and the step from a method's unknowns down to values at the vertices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.modes import Modes
from hybridc_runtime.parallel.assembler import RankAssembler
from hybridc_runtime.parallel.layout import Layout
from hybridc_runtime.parallel.libraries import mpi, petsc
from hybridc_runtime.parallel.matrices import Mat, arrays_of


class RankModes(Modes):
    """All ranks measure from the same centre, and take the same linear fields as free of energy."""

    def __init__(self, assembler: RankAssembler, data: Bound, state: np.ndarray | None) -> None:
        super().__init__(assembler, data, state)
        self.layout, self.together = assembler.layout, assembler.together
        self.centre = self.layout.comm.bcast(self.centre)
        with self.together():
            _ = self.linear_functions, self.unknowns  # whatever may fail on one rank alone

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
    components: int
    modes: np.ndarray


def vertex_space(modes: RankModes, rows: np.ndarray, scales: np.ndarray) -> VertexSpace:
    """For some owned rows of a matrix with scaled columns.

    Each entity takes the linear function that best fits the values at its vertices: on simplices, conforming P1.
    """
    layout, comm, mesh = modes.layout, modes.layout.comm, modes.view.mesh
    field, component = modes.labels[:2, rows]
    present = [(field == f) & (component == c) for f, c in modes.blocks]
    counts = comm.allreduce(np.array([np.count_nonzero(each) for each in present]))
    members = [mask for mask, count in zip(present, counts) if count]
    which = np.sum([number * mask for number, mask in enumerate(members)], axis=0)
    numbers, own_vertices, total = _number_vertices(layout)
    with modes.together():
        offsets, columns, weights = _fits(modes, rows)
        weights /= scales[rows].repeat(np.diff(offsets))
        columns = (numbers * len(members)).astype(petsc().IntType)[columns]
        columns += which.astype(np.int16).repeat(np.diff(offsets))
        local = sp.csr_matrix((weights, columns, offsets), (len(rows), total * len(members)))
        local.sum_duplicates()  # periodic vertices repeat
    sizes = (len(rows), None), (len(own_vertices) * len(members), None)
    prolongation = petsc().Mat().createAIJ(sizes, (1, len(members)), csr=arrays_of(local), comm=comm)

    # Each mode is a linear field: find its coefficients, and evaluate it at the vertices.
    monomials = np.column_stack([np.ones(len(own_vertices)), mesh.points[own_vertices] - modes.centre])
    units = np.array([1, *[comm.allreduce(np.abs(mesh.points - modes.centre).max(), mpi().MAX)] * mesh.dim])
    values = []
    for mask in members:
        linear, known = modes.linear_functions[rows[mask]] / units, modes.near_null_space[rows[mask]]
        normal_equations = comm.allreduce(linear.T @ linear), comm.allreduce(linear.T @ known)
        values.append(monomials / units @ np.linalg.lstsq(*normal_equations, rcond=1e-12)[0])
    at_vertices = np.stack(values, axis=1).reshape(sizes[1][0], values[0].shape[1])
    return VertexSpace(prolongation, len(members), at_vertices)


def _number_vertices(layout: Layout) -> tuple[np.ndarray, np.ndarray, int]:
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


def _fits(modes: RankModes, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the rows, a run of vertices and their weights: the offsets of the runs, and those two."""
    mesh, unknowns, points = modes.view.mesh, modes.unknowns, modes.view.mesh.points - modes.centre
    places = np.flatnonzero(unknowns.degree[rows] <= 1)
    row_counts = np.bincount(np.searchsorted(unknowns.node_starts, rows[places], "right") - 1)
    row_starts, nodes = np.cumsum(row_counts) - row_counts, np.flatnonzero(row_counts)
    groups, lengths = [], np.zeros(len(rows), np.int32)
    for d in range(mesh.dim + 1):
        if len(chosen := nodes[unknowns.node_entity_dim[nodes] == d]):
            corners = mesh.faces(d, 0).take(unknowns.node_entity[chosen])
            lengths[places[ranges(row_starts[chosen], row_counts[chosen])]] = corners.counts.repeat(row_counts[chosen])
            groups.append((chosen, corners))
    offsets = offsets_from(lengths)
    columns, weights = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
    for chosen, corners in groups:
        for batch, positions in corners.blocks():
            vertices, counts = corners.values[positions.T], row_counts[chosen[batch]]
            centres = points[vertices].mean(axis=1)
            x = (points[vertices] - centres[:, None]).transpose(0, 2, 1)
            spread = x @ x.transpose(0, 2, 1)
            size = np.trace(spread, axis1=1, axis2=2)[:, None, None]  # the small shift serves flat entities
            slopes = np.linalg.solve(spread + (1e-10 * size + (size == 0)) * np.eye(mesh.dim), x)
            own, entity = places[ranges(row_starts[chosen[batch]], counts)], np.arange(len(batch)).repeat(counts)
            one, linear = np.split(modes.linear_functions[rows[own]], [1], axis=1)
            targets = offsets[own, None] + np.arange(len(positions))
            columns[targets] = vertices[entity]
            weights[targets] = one / len(positions) + ((linear - one * centres[entity])[:, None] @ slopes[entity])[:, 0]
    return offsets, columns, weights
