"""Which cell holds a point near a curved facet.

The straight skeleton is wrong only in the *lens* between a curved facet and its chord or plane. A point there belongs
to the cell on its own side of the nearest curved facet.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import best_in_groups, dot, norm, unit
from hybridc_runtime.mesh.curves.shapes import area_vectors, images
from hybridc_runtime.mesh.geometry.box_tree import TOLERANCE, BoxTree, Priorities
from hybridc_runtime.mesh.lookups import once_per_mesh, side_numbers

if TYPE_CHECKING:
    from hybridc_runtime.mesh.data import MeshData

_CURVE_ERROR = 0.01  # of its bulge: a point on the true wall may lie this far outside the polynomial one


@once_per_mesh
def _curve_tree(mesh: MeshData) -> BoxTree:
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


def follow_curves(
    mesh: MeshData, x: np.ndarray, entity_dim: int, priorities: Priorities | None, found: np.ndarray
) -> None:
    """Correct the cells and entities, `found` (2, n), that the skeleton gave for the points x (dim, n)."""
    curves = mesh.curves
    if curves is None or entity_dim < mesh.dim - 1:
        return
    points, rows = _curve_tree(mesh).candidates(x)
    if not len(points):
        return
    pairs = _Bearings(points, curves.facets[rows], *_offsets(curves.nodes[rows], x.T[points]))
    rounding = TOLERANCE * mesh.facet_diameters[pairs.facets]
    if entity_dim == mesh.dim:
        points, cells = _cells_in_lenses(mesh, pairs, rounding)
        found[:, points] = cells

    # A point on a curve belongs to the cells on both sides: to one that there is, and of the higher priority.
    distances = np.hypot(pairs.heights, pairs.beside)
    on = np.flatnonzero(distances <= _CURVE_ERROR * curves.bulges[rows] + rounding).repeat(2)
    cells = mesh.facet_cells[pairs.facets[on], np.arange(len(on)) % 2]
    offers = np.array([cells, cells if entity_dim == mesh.dim else pairs.facets[on]])
    points = pairs.points[on]
    gains = _ranks(priorities, offers) - _ranks(priorities, found[:, points])
    order = np.lexsort((distances[on], -gains, points))
    best = order[np.diff(points[order], prepend=-1) > 0]
    best = best[gains[best] > 0]
    found[:, points[best]] = offers[:, best]


def _ranks(priorities: Priorities | None, found: np.ndarray) -> np.ndarray:
    """How good each pair of a cell and an entity is as an answer; -1 for no cell."""
    return np.where(found[0] < 0, -1, 0 if priorities is None else priorities(*found))


def _cells_in_lenses(mesh: MeshData, pairs: _Bearings, rounding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
