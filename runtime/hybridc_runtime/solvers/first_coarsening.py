"""The step from a method's own unknowns down to a lowest-order space, on which algebraic multigrid works."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.compiled import CompiledAlgebra, from_arrays
from hybridc_runtime.solvers.structure import Structure, Unknowns

SAMPLES = 2000  # rows that are enough to tell which linear field a mode is
# Across a jump, one value at a vertex cannot serve two stiff regions that touch only there.
JUMP = 3e3


@dataclass(frozen=True)
class Coarsening:
    """Coarse unknowns come in blocks of one size; a column of the prolongation may be empty to fill a block."""

    prolongation: sp.csr_matrix
    block: int
    modes: np.ndarray  # the near-null space in the coarse unknowns

    def in_order_of_use(self) -> Coarsening:
        """The same with the coarse unknowns numbered along the fine ones."""
        old = self.prolongation
        first_use = np.full(old.shape[1] // self.block, old.nnz)
        np.minimum.at(first_use, old.indices // self.block, np.arange(old.nnz))
        order = (np.argsort(first_use, kind="stable")[:, None] * self.block + np.arange(self.block)).ravel()
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        return Coarsening(
            from_arrays(old.data, place[old.indices], old.indptr, len(order)), self.block, self.modes[order]
        )


def coarsen_unknowns(
    algebra: Algebra, structure: Structure, diagonal: np.ndarray, rows: np.ndarray | None
) -> Coarsening | None:
    """`rows` lists the structure's rows that the matrix has, or is None for all. None if nothing is of lowest order."""
    unknowns = structure.unknowns()
    chosen = slice(None) if rows is None else rows
    component, components = _number_components(unknowns, chosen)
    modes = structure.near_null_space()
    is_constant = unknowns.degree[chosen] == 0
    if not is_constant.any():
        return None
    on_vertices = (unknowns.node_entity_dim == 0).any()
    # Constants alone do not notice vertex values that alternate in sign.
    if isinstance(algebra, CompiledAlgebra) and (on_vertices or not is_constant.all()):
        coarsening = _to_vertices(algebra, unknowns, structure.linear_functions(), modes, component, components, chosen)
        if on_vertices or not _has_jumps(coarsening.prolongation, np.abs(diagonal), is_constant):
            return coarsening
    return _to_constants(unknowns, modes, component, components, chosen)


def _has_jumps(prolongation: sp.csr_matrix, stiffness: np.ndarray, is_constant: np.ndarray) -> bool:
    """Whether more than a few entities are far softer than those with which they share a vertex."""
    soft = stiffness[is_constant]
    if soft.max() < 100 * soft.min():
        return False
    around = (prolongation @ (prolongation.T @ (stiffness * is_constant)))[is_constant]
    return np.count_nonzero(around > JUMP * soft) > 0.1 * len(soft) ** 0.5


def _usable_modes(modes: np.ndarray, components: int) -> np.ndarray:
    """Without the modes of other rows, and of like size."""
    modes = modes[:, modes.any(axis=0)]
    if not modes.size:
        return np.tile(np.eye(components), (len(modes) // components, 1))
    return modes / np.abs(modes).max(axis=0)


def _number_components(unknowns: Unknowns, chosen: np.ndarray | slice) -> tuple[np.ndarray, int]:
    """One number for each scalar quantity, and their count. Rows that are not chosen get -1."""
    key = unknowns.field.astype(np.int32) * (int(unknowns.component.max()) + 1) + unknowns.component
    present = np.bincount(key[chosen]) > 0
    component = np.full(len(key), -1, np.int32)
    component[chosen] = (np.cumsum(present, dtype=np.int32) - 1)[key[chosen]]
    return component, int(present.sum())


def _to_constants(
    unknowns: Unknowns, modes: np.ndarray, component: np.ndarray, components: int, chosen: np.ndarray | slice
) -> Coarsening:
    """Keep the unknowns of degree 0."""
    kept = (unknowns.degree == 0) & (component >= 0)
    node = np.searchsorted(unknowns.node_starts, np.flatnonzero(kept), side="right") - 1
    node = np.cumsum(np.diff(node, prepend=node[:1]) > 0)
    column = node * components + component[kept]
    size = (int(node.max(initial=-1)) + 1) * components
    prolongation = from_arrays(np.ones(len(column)), column, np.concatenate([[0], np.cumsum(kept)]), size)
    coarse_modes = np.zeros((size, modes.shape[1]))
    coarse_modes[column] = modes[kept]
    return Coarsening(_rows_of(prolongation, chosen), components, _usable_modes(coarse_modes, components))


def _to_vertices(
    algebra: CompiledAlgebra,
    unknowns: Unknowns,
    linear: np.ndarray,
    modes: np.ndarray,
    component: np.ndarray,
    components: int,
    chosen: np.ndarray | slice,
) -> Coarsening:
    """Each entity takes the linear function that best fits values at its vertices: on simplices, conforming P1."""
    mesh, starts = unknowns.mesh, np.asarray(unknowns.node_starts, np.int64)
    points = mesh.points - mesh.points.mean(axis=0)
    linear = np.ascontiguousarray(linear, float)
    groups, corners = [], np.zeros(len(starts) - 1, np.int64)
    for entity_dim in range(mesh.dim + 1):
        nodes = np.flatnonzero(unknowns.node_entity_dim == entity_dim)
        if len(nodes) and (component[starts[nodes]] >= 0).any() | (component[starts[nodes + 1] - 1] >= 0).any():
            vertices, entity = mesh.faces(entity_dim, 0), unknowns.node_entity[nodes].astype(np.int64)
            corners[nodes] = vertices.counts[entity]
            groups.append((len(nodes), starts[nodes], starts[nodes + 1], entity, entity_dim, vertices))
    row_start = np.zeros(len(component) + 1, np.int64)
    np.cumsum(np.repeat(corners, np.diff(starts)) * ((unknowns.degree <= 1) & (component >= 0)), out=row_start[1:])
    column, value = np.empty(row_start[-1], np.int32), np.empty(row_start[-1])
    for *group, vertices in groups:
        geometry = (vertices.offsets, vertices.values, mesh.dim, points, linear, component, components)
        if algebra.lib.fit_vertices(*algebra.arguments(*group, *geometry, row_start, column, value)):
            raise MemoryError
    at_vertices = _modes_at_points(modes, linear, component, components, points)
    prolongation = from_arrays(value, column, row_start, len(points) * components)
    return Coarsening(_rows_of(prolongation, chosen), components, at_vertices)


def _modes_at_points(
    modes: np.ndarray, linear: np.ndarray, component: np.ndarray, components: int, points: np.ndarray
) -> np.ndarray:
    """Each mode is a linear field: find its coefficients from some rows, and evaluate it."""
    monomials = np.column_stack([np.ones(len(points)), points])
    units = np.abs(monomials).max(axis=0)
    values = np.zeros((len(points), components, modes.shape[1]))
    for which in range(components):
        rows = np.flatnonzero(component == which)
        if len(rows) > SAMPLES:
            rows = rows[np.random.default_rng(0).integers(len(rows), size=SAMPLES)]
        coefficients = np.linalg.lstsq(linear[rows] / units, modes[rows], rcond=1e-10)[0]
        values[:, which] = np.einsum("pi,im->pm", monomials, coefficients / units[:, None])
    return _usable_modes(values.reshape(len(points) * components, modes.shape[1]), components)


def _rows_of(matrix: sp.csr_matrix, chosen: np.ndarray | slice) -> sp.csr_matrix:
    return matrix if isinstance(chosen, slice) else matrix[chosen]
