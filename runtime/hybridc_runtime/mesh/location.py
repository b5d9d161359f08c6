"""Find the cell or facet that holds each of many points: first in the straight skeleton, then beside its curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime.arrays import cross, dot, norm, ranges
from hybridc_runtime.mesh.curves.curved_rules import straight_pieces
from hybridc_runtime.mesh.curves.lenses import follow_curves
from hybridc_runtime.mesh.geometry.box_tree import TOLERANCE, BoxTree, Priorities
from hybridc_runtime.mesh.geometry.measures import bounding_boxes
from hybridc_runtime.mesh.lookups import once_per_mesh

if TYPE_CHECKING:
    from hybridc_runtime.mesh.data import MeshData

_ROUNDING = 8 * np.finfo(float).eps  # and in addition, relative to its coordinates
_BATCH_POINTS = 1 << 13
_BATCH_PAIRS = 1 << 16


@once_per_mesh
def _cell_tree(mesh: MeshData) -> BoxTree:
    low, high = bounding_boxes(mesh.points, mesh.faces(mesh.dim, 0))
    margin = TOLERANCE * (high - low).max(axis=1, keepdims=True) + _ROUNDING * np.maximum(abs(low), abs(high))
    return BoxTree(low - margin, high + margin)


def locate(
    mesh: MeshData, x: np.ndarray, entity_dim: int, priorities: Priorities | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A cell, and an entity of the given dimension in it, for each point of x (dim, n); -1 where there is none."""
    tree = _cell_tree(mesh)
    found = np.full((2, x.shape[1]), -1, np.intp)
    for start in range(0, x.shape[1], _BATCH_POINTS):
        batch = np.ascontiguousarray(x[:, start : start + _BATCH_POINTS])
        points, cells = tree.candidates(batch)
        entities = cells
        if entity_dim < mesh.dim:
            held = mesh.faces(mesh.dim, entity_dim).take(cells)
            points, cells, entities = points[held.owners], cells[held.owners], held.values
        depth = _depths(mesh, entity_dim, batch.take(points, axis=1), cells, entities) if len(points) else points
        if priorities is not None:
            ranks = np.where(depth >= -TOLERANCE, priorities(cells, entities), 0)
            highest = np.zeros(batch.shape[1], int)
            np.maximum.at(highest, points, ranks)
            depth = np.where(ranks == highest[points], depth, -np.inf)
        deepest = np.full(batch.shape[1], -TOLERANCE)
        np.maximum.at(deepest, points, depth)
        winners = np.flatnonzero(depth >= deepest[points])
        winners = winners[np.diff(points[winners], prepend=-1) > 0]
        found[:, start + points[winners]] = cells[winners], entities[winners]
        follow_curves(mesh, batch, entity_dim, priorities, found[:, start : start + _BATCH_POINTS])
    return found[0], found[1]


def _depths(mesh: MeshData, entity_dim: int, x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """For each (point, entity) pair, the least barycentric coordinate in the best of the entity's simplices."""
    distinct, which = np.unique(entities, return_inverse=True)
    offsets, corners = straight_pieces(mesh, entity_dim, distinct)
    corners = np.ascontiguousarray(corners.transpose(1, 2, 0))
    edges = corners[1:] - corners[0]
    gradients = _barycentric_gradients(edges)
    rounding = _ROUNDING * np.abs(corners[0]).max(axis=0)
    slack = rounding * np.abs(gradients).sum(axis=(0, 1))
    # A simplex as flat as the rounding of its corners says nothing about a point; its neighbours decide.
    slack[~(slack < 0.1)] = np.nan
    starts, counts = offsets[which], np.diff(offsets)[which]
    depths = np.empty(len(entities))
    step = max(1, _BATCH_PAIRS // int(counts.mean()))
    for first in range(0, len(entities), step):
        part = slice(first, first + step)
        simplices = ranges(starts[part], counts[part])
        relative = np.repeat(x[:, part], counts[part], axis=1) - corners[0].take(simplices, axis=1)
        local = np.einsum("ijn,jn->in", gradients.take(simplices, axis=2), relative)
        depth = np.minimum(local.min(axis=0, initial=1), 1 - local.sum(axis=0)) + slack[simplices]
        if entity_dim < mesh.dim:
            away = norm(relative - np.einsum("in,ijn->jn", local, edges.take(simplices, axis=2))) - rounding[simplices]
            depth = np.minimum(depth, -away / np.repeat(mesh.cell_diameters[cells[part]], counts[part]))
        depths[part] = np.fmax.reduceat(depth, np.cumsum(counts[part]) - counts[part])
    return np.where(np.isnan(depths), -np.inf, depths)


def _barycentric_gradients(edges: np.ndarray) -> np.ndarray:
    """The basis dual to edges (entity_dim, dim, n) in their span; NaN for a flat simplex."""
    if len(edges) < 2:
        duals = edges
    elif edges.shape[1] == 2:
        duals = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        a, b, c = edges if len(edges) == 3 else (*edges, cross(*edges))
        duals = np.array([cross(b, c), cross(c, a), cross(a, b)])[: len(edges)]
    if not len(edges):
        return duals
    volumes = dot(duals[0], edges[0])
    return duals / np.where(volumes == 0, np.nan, volumes)
