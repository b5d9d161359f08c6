"""Find the cell or facet that holds each of many points.

Points are first found in the straight skeleton. It is wrong only in the *lens* between a curved facet and its chord or
plane. A point there belongs to the cell on its own side of the nearest curved facet.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import best_in_groups, cross, dot, norm, ranges, unit
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.topology import once_per_mesh, side_numbers
from hybridc_runtime.mesh.curves.curved_rules import straight_pieces
from hybridc_runtime.mesh.curves.shapes import Curves, area_vectors, images
from hybridc_runtime.mesh.geometry.measures import bounding_boxes

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

TOLERANCE = 1e-8  # how far outside a cell a point may lie, relative to the cell
_ROUNDING = 8 * np.finfo(float).eps  # and in addition, relative to its coordinates
_CURVE_ERROR = 0.01  # of its bulge: a point on the true wall may lie this far outside the polynomial one
_BATCH_POINTS = 1 << 13
_BATCH_PAIRS = 1 << 16


class BoxTree:
    """A balanced binary tree over boxes, stored level by level. Median splits suit graded meshes too."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        count, dim = low.shape
        size = 1 << (count - 1).bit_length()
        # NaN fills the tree up to a power of two: it sorts last and holds no point.
        low, high = (np.pad(a.T, ((0, 0), (0, size - count)), constant_values=np.nan) for a in (low, high))
        centres, self.order = low + high, np.arange(size)
        for level in range(size.bit_length() - 2):
            nodes = centres.reshape(dim, 1 << level, -1)
            sample = nodes[:, :, :: max(1, nodes.shape[2] // 64)].transpose(2, 0, 1).copy()
            widest = np.argmax(np.fmax.reduce(sample) - np.fmin.reduce(sample), axis=0)
            index = np.arange(1 << level)
            halves = np.argpartition(nodes[widest, index], nodes.shape[2] // 2, axis=1)
            moves = (halves + index[:, None] * nodes.shape[2]).ravel()
            centres, self.order = centres.take(moves, axis=1), self.order[moves]
        self.levels = [(low.take(self.order, axis=1), high.take(self.order, axis=1))]
        while self.levels[0][0].shape[1] > 1:
            low, high = self.levels[0]
            self.levels.insert(0, (np.fmin(low[:, ::2], low[:, 1::2]), np.fmax(high[:, ::2], high[:, 1::2])))

    def candidates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs (point, box) with the point in the box, sorted by point."""
        points, nodes = np.arange(x.shape[1]), np.zeros(x.shape[1], np.intp)
        for level, (low, high) in enumerate(self.levels):
            if level:
                points, nodes = np.repeat(points, 2), np.repeat(2 * nodes, 2)
                nodes[1::2] += 1
            where = x.take(points, axis=1)
            inside = np.flatnonzero(((low.take(nodes, axis=1) <= where) & (where <= high.take(nodes, axis=1))).all(0))
            points, nodes = points[inside], nodes[inside]
        return points, self.order[nodes]


@once_per_mesh
def _cell_tree(mesh: Mesh) -> BoxTree:
    low, high = bounding_boxes(mesh.points, mesh.faces(mesh.dim, 0))
    margin = TOLERANCE * (high - low).max(axis=1, keepdims=True) + _ROUNDING * np.maximum(abs(low), abs(high))
    return BoxTree(low - margin, high + margin)


def locate(mesh: Mesh, x: np.ndarray, entity_dim: int, region: Region | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A cell, and an entity of the given dimension in it, for each point of x (dim, n); -1 where there is none.

    A point on the surface of the `region` belongs to it.
    """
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
        if region is not None:
            priorities = np.where(depth >= -TOLERANCE, region.priorities(cells, entities), 0)
            highest = np.zeros(batch.shape[1], int)
            np.maximum.at(highest, points, priorities)
            depth = np.where(priorities == highest[points], depth, -np.inf)
        deepest = np.full(batch.shape[1], -TOLERANCE)
        np.maximum.at(deepest, points, depth)
        winners = np.flatnonzero(depth >= deepest[points])
        winners = winners[np.diff(points[winners], prepend=-1) > 0]
        found[:, start + points[winners]] = cells[winners], entities[winners]
        if mesh.curves is not None and entity_dim >= mesh.dim - 1:
            _follow_curves(mesh, mesh.curves, batch, entity_dim, region, found[:, start : start + _BATCH_POINTS])
    return found[0], found[1]


@once_per_mesh
def _curve_tree(mesh: Mesh) -> BoxTree:
    assert mesh.curves is not None
    margin = mesh.curves.bulges[:, None] + TOLERANCE * mesh.facet_diameters[mesh.curves.facets, None]
    return BoxTree(mesh.curves.nodes.min(axis=1) - margin, mesh.curves.nodes.max(axis=1) + margin)


class _Bearings(NamedTuple):
    """Pairs of a point and a curved facet, sorted by point. Lengths start at the facet's nearest point, the foot."""

    points: np.ndarray
    facets: np.ndarray
    heights: np.ndarray  # of the point, along the normal
    beside: np.ndarray  # of the point, across the normal: zero unless the foot is on the facet's rim
    chord_heights: np.ndarray  # the same two for the point of the straight facet that the curve maps to the foot
    chord_beside: np.ndarray


def _follow_curves(
    mesh: Mesh, curves: Curves, x: np.ndarray, entity_dim: int, region: Region | None, found: np.ndarray
) -> None:
    """Correct the cells and entities, `found` (2, n), that the skeleton gave."""
    points, rows = _curve_tree(mesh).candidates(x)
    if not len(points):
        return
    pairs = _Bearings(points, curves.facets[rows], *_offsets(curves.nodes[rows], x.T[points]))
    rounding = TOLERANCE * mesh.facet_diameters[pairs.facets]
    if entity_dim == mesh.dim:
        points, cells = _cells_in_lenses(mesh, pairs, rounding)
        found[:, points] = cells

    # A point on a curve belongs to the cells on both sides: to one that there is, and to the region's if possible.
    distances = np.hypot(pairs.heights, pairs.beside)
    on = np.flatnonzero(distances <= _CURVE_ERROR * curves.bulges[rows] + rounding).repeat(2)
    cells = mesh.facet_cells[pairs.facets[on], np.arange(len(on)) % 2]
    offers = np.array([cells, cells if entity_dim == mesh.dim else pairs.facets[on]])
    points = pairs.points[on]
    gains = _ranks(region, offers) - _ranks(region, found[:, points])
    order = np.lexsort((distances[on], -gains, points))
    best = order[np.diff(points[order], prepend=-1) > 0]
    best = best[gains[best] > 0]
    found[:, points[best]] = offers[:, best]


def _ranks(region: Region | None, found: np.ndarray) -> np.ndarray:
    """How good each pair of a cell and an entity is as an answer; -1 for no cell."""
    return np.where(found[0] < 0, -1, 0 if region is None else region.priorities(*found))


def _cells_in_lenses(mesh: Mesh, pairs: _Bearings, rounding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that lie in a lens, and the true cell of each, or -1."""
    # The normal meets the straight facet near the chord's point: within this margin, for slopes up to 45 degrees.
    margins = pairs.chord_beside + rounding
    in_lens = np.abs(pairs.heights - pairs.chord_heights / 2) <= np.abs(pairs.chord_heights) / 2 + margins
    in_lens &= pairs.beside <= np.abs(pairs.heights) + margins
    in_lens &= np.hypot(pairs.chord_heights, pairs.chord_beside) > rounding  # at a vertex the skeleton is right
    starts = np.flatnonzero(np.diff(pairs.points, prepend=-1, append=-1))
    # Of the facets that are equally near at a common edge, the one that faces the point tells its side best.
    nearest = best_in_groups(-np.hypot(pairs.heights, 2 * pairs.beside), starts)
    nearest = nearest[np.logical_or.reduceat(in_lens, starts[:-1])]
    facets = pairs.facets[nearest]
    first, second = mesh.facet_cells[facets].T
    outwards = pairs.heights[nearest] * mesh.cell_facet_signs[side_numbers(mesh, first, facets)]
    return pairs.points[nearest], np.where(outwards > 0, second, first)


def _offsets(nodes: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The four lengths of `_Bearings`, for curved simplices (n, lattice, dim) and points (n, dim)."""
    u = np.full((len(x), 1, x.shape[1] - 1), 1 / x.shape[1])
    for _ in range(12):  # Gauss-Newton gains the factor distance times curvature in each step
        foot, tangents = images(nodes, u)
        frame = np.concatenate(tangents, axis=1)
        weights = lagrange.barycentric(u + (x[:, None] - foot) @ np.linalg.pinv(frame)).clip(0)
        u, before = (weights / weights.sum(axis=2, keepdims=True))[..., 1:], u
        if np.abs(u - before).max() < 1e-4:
            break
    foot, tangents = images(nodes, u)
    normals = unit(area_vectors(tangents)[:, 0].T)
    on_chord = (lagrange.barycentric(u) @ lagrange.corners_of(nodes))[:, 0]
    lengths = []
    for target in (x, on_chord):
        away = (target - foot[:, 0]).T
        heights = dot(away, normals)
        lengths += [heights, norm(away - heights * normals)]
    return lengths


def _depths(mesh: Mesh, entity_dim: int, x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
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
