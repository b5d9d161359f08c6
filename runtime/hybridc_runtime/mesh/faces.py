"""Repairs that replace faces of polyhedra by smaller ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import best_in_groups, cross, dot, gather, norm, offsets_from, pair_keys, ranges, sorted_unique, unit
from ..hashing import cycle_hashes
from ..ragged import Ragged
from .boundary import Patch, cell_thickness
from .draft import Draft, counted
from .geometry import first_vertices, resolution, warps
from .overlaps import clearances
from .search import all_meeting_boxes
from .triangulation import clip_ears

if TYPE_CHECKING:
    from .core import Mesh

FLATNESS = 1e-8  # of the cell, not of the facet, whose normal is only noise if it is tiny


def split_warped_faces(draft: Draft, mesh: Mesh) -> Draft:
    """Cut each facet that is not plane into triangles, the same for both its cells."""
    loops = mesh.facet_vertices
    if (loops.counts == 3).all():
        return draft
    thickness = np.append(cell_thickness(mesh), np.inf)[mesh.facet_cells].min(axis=1)
    noise = 4 * loops.reduce(np.maximum, resolution(mesh.points)[loops.values])
    warped = warps(mesh.points, loops) > FLATNESS * thickness + noise
    if not warped.any():
        return draft
    offsets, triangles = _least_creased(mesh.points, loops.take(np.flatnonzero(warped)))
    sides = np.flatnonzero(warped[mesh.cell_facets.values])
    rows = (np.cumsum(warped) - 1)[mesh.cell_facets.values[sides]]
    counts = np.diff(offsets)[rows]
    pieces = Ragged.from_lists(triangles[ranges(offsets[rows], counts)])
    draft = draft.with_replaced_faces(sides, counts, pieces.reversed((mesh.cell_facet_signs[sides] < 0).repeat(counts)))
    return draft.noting(f"split {counted(int(warped.sum()), 'warped (non-planar) facet')} into triangles")


def _least_creased(points: np.ndarray, loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Triangles for each loop. A quadrilateral takes the diagonal that folds it less, lest it cut into its cells."""
    offsets, triangles = clip_ears(points, loops)
    quads = np.flatnonzero(loops.counts == 4)
    options = loops.take(quads).values.reshape(-1, 4)[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    a, b, c = (gather(points, options[..., corner]) for corner in range(3))
    normals = cross(b - a, c - a)
    areas, directions = norm(normals), unit(normals)
    merits = dot(directions[..., 0], directions[..., 1]) - 2 * (areas.min(axis=2) < 1e-3 * areas.max(axis=2))
    sound = np.flatnonzero(merits.max(axis=1) > -0.9)
    triangles[offsets[quads[sound], None] + [0, 1]] = options[sound, merits[sound].argmax(axis=1)]
    return offsets, triangles


def split_covered_faces(draft: Draft, boundary: Patch) -> Draft:
    """Replace each face that is exactly covered by several faces of other cells with those faces."""
    large, small = _faces_on_faces(boundary)
    hashes = cycle_hashes(boundary.loops, len(draft.points))
    balance = hashes.copy()
    np.add.at(balance, large, hashes[small])
    covered = balance[large] == 0
    if not covered.any():
        return draft
    large, counts = np.unique(large[covered], return_counts=True)
    pieces = boundary.loops.take(small[covered])
    draft = draft.with_replaced_faces(boundary.sides[large], counts, pieces.reversed(np.ones(len(pieces), bool)))
    return draft.noting(f"split {counted(len(large), 'face')} to match the smaller faces of neighbours")


def _faces_on_faces(boundary: Patch) -> tuple[np.ndarray, np.ndarray]:
    """Sorted pairs of opposed faces in which a point inside the second lies on the first."""
    triangles, owners = boundary.simplices
    corners = boundary.points[triangles]
    vectors = cross(*(corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0))
    normals = boundary.mesh.facet_normals[boundary.facets]
    probes = corners[best_in_groups(norm(vectors), offsets_from(np.bincount(owners)))].mean(axis=1)
    reach = (boundary.tolerances + warps(boundary.points, boundary.loops))[owners]
    small, hit = all_meeting_boxes(
        probes, probes, corners.min(axis=1) - reach[:, None], corners.max(axis=1) + reach[:, None]
    )
    large = owners[hit]
    heights = dot(
        gather(probes, small) - gather(boundary.points, first_vertices(boundary.loops)[large]), normals[large].T
    )
    on = (np.abs(heights) <= reach[hit]) & (dot(normals[small].T, normals[large].T) < -0.5)
    on &= clearances(corners[hit].T, unit(vectors[:, hit]), probes[small].T) > -boundary.tolerances[small]
    on &= boundary.cells[small] != boundary.cells[large]
    keys = sorted_unique(pair_keys(large[on], small[on]))
    return keys >> 32, keys & 0xFFFFFFFF
