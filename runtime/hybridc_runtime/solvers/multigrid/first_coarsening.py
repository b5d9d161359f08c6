"""The step from a method's own unknowns down to a lowest-order space, on which algebraic multigrid works."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import Struct, chunks_for, from_arrays
from hybridc_runtime.solvers.multigrid.coarsening import Coarsening, coarsening_library
from hybridc_runtime.solvers.structure import Structure, Unknowns, centre_of
from hybridc_runtime.solvers.team import Team

# Across a jump, one value at a vertex cannot serve two stiff regions that touch only there.
JUMP = 3e3


def coarsen_unknowns(team: Team, structure: Structure, diagonal: np.ndarray, chosen: np.ndarray | None) -> Coarsening:
    """`chosen` is a mask of the rows that take part, or None for all."""
    unknowns, coefficients = structure.unknowns(), structure.mode_coefficients()
    quantity = quantities(unknowns, coefficients)
    present = (
        np.bincount(quantity if chosen is None else quantity[chosen], minlength=np.prod(coefficients.shape[:2])) > 0
    )
    component, coefficients = number_components(quantity, present, chosen), usable_modes(coefficients, present)
    is_constant = (unknowns.degree == 0) & (component >= 0)
    constants = np.count_nonzero(is_constant)
    on_vertices = (unknowns.node_entity_dim == 0).any()
    # Constants alone do not notice vertex values that alternate in sign.
    if on_vertices or 0 < constants < np.count_nonzero(component >= 0):
        points = unknowns.mesh.points - centre_of(unknowns.mesh)
        fits = vertex_fits(team, unknowns, structure.linear_functions(), points, component, len(coefficients))
        if on_vertices or not _has_jumps(fits, np.abs(diagonal), is_constant):
            return Coarsening(fits, modes_at(points, coefficients))
    return _to_constants(structure, coefficients, component, is_constant)


def quantities(unknowns: Unknowns, coefficients: np.ndarray) -> np.ndarray:
    """For each row, its field and component as one index into the modes' coefficients."""
    return unknowns.field * np.int16(coefficients.shape[1]) + unknowns.component


def number_components(quantity: np.ndarray, present: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
    """For each row, the number of its quantity among those present. Rows that are not chosen get -1."""
    component = (np.cumsum(present, dtype=np.int32) - 1).take(quantity)
    return component if chosen is None else np.where(chosen, component, np.int32(-1))


def usable_modes(coefficients: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(components, 1 + dim, modes): without the other quantities and their modes. Without any, the constants."""
    coefficients = coefficients.reshape(len(present), *coefficients.shape[2:])[present]
    if coefficients.any():
        return coefficients[:, :, coefficients.any(axis=(0, 1))]
    return np.eye(len(coefficients))[:, None] * np.eye(coefficients.shape[1], 1)


def modes_at(points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(points, components, modes), for points that are measured from the centre of the linear functions."""
    values = np.tile(coefficients[:, 0], (len(points), 1, 1))
    for component, axis, mode in zip(*np.nonzero(coefficients[:, 1:])):
        values[:, component, mode] += coefficients[component, 1 + axis, mode] * points[:, axis]
    return values


def vertex_fits(
    team: Team, unknowns: Unknowns, linear: np.ndarray, points: np.ndarray, component: np.ndarray, components: int
) -> sp.csr_matrix:
    """The map from each component's values at the vertices to the rows.

    Each entity takes the linear function that best fits the values at its vertices: on simplices, conforming P1.
    """
    mesh, native, rows = unknowns.mesh, coarsening_library(team), len(component)
    row_start = np.zeros(rows + 1, np.int64)
    fit = Struct(native, "Fit", dim=mesh.dim, components=components, chunks=chunks_for(16 * rows), row_start=row_start)
    fit.set(
        nodes=len(unknowns.node_entity),
        node_start=np.ascontiguousarray(unknowns.node_starts, np.int64),
        node_entity_dim=unknowns.node_entity_dim,
        node_entity=unknowns.node_entity,
        points=np.ascontiguousarray(points),
        linear=np.ascontiguousarray(linear, float),
        component=component,
        degree=np.ascontiguousarray(unknowns.degree),
    )
    corners = {d: mesh.faces(d, 0) for d in range(mesh.dim + 1) if (unknowns.node_entity_dim == d).any()}

    def for_each_dimension(function: str) -> None:
        for entity_dim, vertices in corners.items():
            fit.set(entity_dim=entity_dim, vertex_start=vertices.offsets, vertex=vertices.values)
            native.share(function, fit.c)

    for_each_dimension("count_fits")
    entries = np.cumsum(row_start, out=row_start)[-1]
    column, value = np.empty(entries, np.int32), np.empty(entries)
    fit.set(column=column, value=value)
    for_each_dimension("fill_fits")
    if fit.c.failed:
        raise MemoryError
    return from_arrays(value, column, row_start, len(points) * components)


def _has_jumps(prolongation: sp.csr_matrix, stiffness: np.ndarray, is_constant: np.ndarray) -> bool:
    """Whether more than a few entities are far softer than those with which they share a vertex."""
    if stiffness.max(where=is_constant, initial=0) < 100 * stiffness.min(where=is_constant, initial=np.inf):
        return False
    soft = stiffness[is_constant]
    around = (prolongation @ (prolongation.T @ (stiffness * is_constant)))[is_constant]
    return np.count_nonzero(around > JUMP * soft) > 0.1 * len(soft) ** 0.5


def _to_constants(
    structure: Structure, coefficients: np.ndarray, component: np.ndarray, kept: np.ndarray
) -> Coarsening:
    """Keep the unknowns of degree 0."""
    rows, components = np.flatnonzero(kept), len(coefficients)
    node = np.searchsorted(structure.unknowns().node_starts, rows, side="right") - 1
    node = np.cumsum(np.diff(node, prepend=node[:1]) > 0)
    modes = np.zeros((int(node.max(initial=-1)) + 1, components, coefficients.shape[2]))
    turns = coefficients[:, 1:].any()
    linear = structure.linear_functions()[rows] if turns else np.eye(1, coefficients.shape[1])
    modes[node, component[rows]] = (linear[:, :, None] * coefficients[component[rows]]).sum(axis=1)
    row_start, column = np.concatenate([[0], np.cumsum(kept)]), node * components + component[rows]
    return Coarsening(from_arrays(np.ones(len(rows)), column, row_start, len(modes) * components), modes, not turns)
