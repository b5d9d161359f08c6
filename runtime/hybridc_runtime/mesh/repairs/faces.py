"""Repairs that replace faces of polyhedra by smaller ones."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import (
    best_in_groups,
    components,
    cross,
    dot,
    first_appearance,
    gather,
    norm,
    offsets_from,
    pair_keys,
    ranges,
    sorted_unique,
    unit,
)
from hybridc_runtime.hashing import cycle_hashes
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.geometry.measures import facet_moments, first_vertices, resolution, warps
from hybridc_runtime.mesh.geometry.search import all_meeting_boxes
from hybridc_runtime.mesh.geometry.triangulation import clip_ears
from hybridc_runtime.mesh.repairs.boundary import Patch, cell_thickness
from hybridc_runtime.mesh.repairs.cleaning import without_flaps
from hybridc_runtime.mesh.repairs.draft import Draft, Trust, counted
from hybridc_runtime.mesh.repairs.overlaps import clearances
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.ragged import Ragged

FLATNESS = 1e-8  # of the cell, not of the facet, whose normal is only noise if it is tiny
ROUGHEST_PLANE = 1e-3  # likewise, however few digits the points have: the error that a warp causes is of this size
THIN = 0.7  # the share of a thin cell's surface that its two lids have


def split_warped_faces(draft: Draft, mesh: MeshData, also: np.ndarray | None = None) -> Draft:
    """Cut each facet that is not plane, or is under the mask `also`, into triangles, the same for both its cells."""
    loops = mesh.facet_vertices
    if (loops.counts == 3).all():
        return draft
    thickness = np.append(cell_thickness(mesh), np.inf)[mesh.facet_cells].min(axis=1)
    warped = are_warped(mesh.points, loops, thickness, draft.rounding)
    if also is not None:
        warped |= also & (loops.counts > 3)
    if not warped.any():
        return draft
    note = f"split {counted(int(warped.sum()), 'warped (non-planar) facet')} into triangles"
    cells = np.flatnonzero(mesh.cell_facets.reduce(np.logical_or, warped[mesh.cell_facets.values]))
    cells = cells if draft.trust < Trust.CELLS else cells[:0]  # the lids of a corner-point grid are cut alike already
    columns, pinched, lids = _layers(mesh, cells, warped)
    warped[lids] = True
    offsets, triangles = _alike_in_columns(
        mesh.points, loops.take(np.flatnonzero(warped)), columns, _bends(mesh, cells)
    )
    sides = np.flatnonzero(warped[mesh.cell_facets.values])
    rows = (np.cumsum(warped) - 1)[mesh.cell_facets.values[sides]]
    counts = np.diff(offsets)[rows]
    pieces = Ragged.from_lists(triangles[ranges(offsets[rows], counts)])
    draft = draft.with_replaced_faces(sides, counts, pieces.reversed((mesh.cell_facet_signs[sides] < 0).repeat(counts)))
    return (without_flaps(draft, pinched) if len(pinched) else draft).noting(note)


def are_warped(points: np.ndarray, loops: Ragged, thickness: np.ndarray, rounding: Rounding) -> np.ndarray:
    """Which loops are further from plane than their points' precision explains, given their cells' thickness."""
    excess = warps(points, loops) - FLATNESS * thickness
    warped = excess > 4 * loops.reduce(np.maximum, resolution(points)[loops.values])
    doubtful = np.flatnonzero(warped & (excess < ROUGHEST_PLANE * thickness)) if rounding else ()
    if len(doubtful):
        faces = loops.take(doubtful)
        errors = faces.reduce(np.maximum, rounding.errors(points[faces.values]).T)
        # Two vertices are off in opposite directions, and tilt the plane by as much again.
        excused = doubtful[excess[doubtful] <= 4 * dot(errors, np.abs(unit(facet_moments(points, faces)[0].T)))]
        if 5 * len(excused) > warped.sum():  # a few among many that are truly warped are just the slightest of those
            warped[excused] = False
    return warped


def _bends(mesh: MeshData, cells: np.ndarray) -> np.ndarray:
    """Which vertices have only two faces in one of the cells, whose common border turns there."""
    sides = mesh.cell_facets.take(cells)
    faces = mesh.facet_vertices.take(sides.values)
    labels, first = first_appearance(pair_keys(sides.owners[faces.owners], faces.values))
    at = first[np.bincount(labels) == 2]
    a, b, c = (gather(mesh.points, vertices[at]) for vertices in (faces.preceding(), faces.values, faces.following()))
    bends = np.zeros(len(mesh.points), bool)
    bends[faces.values[at[norm(unit(b - a) - unit(c - b)) > 1e-3]]] = True
    return bends


def _layers(mesh: MeshData, cells: np.ndarray, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of those cells that are thin and have a warped lid: a label for each vertex that those above one another share.

    Also the cells whose lids have three vertices or more in common, and those lids.
    """
    sides = mesh.cell_facets.take(cells)
    areas = mesh.facet_areas[sides.values]
    top = best_in_groups(areas, sides.offsets)
    bottom = best_in_groups(np.where(np.arange(len(areas)) == top.repeat(sides.counts), -1, areas), sides.offsets)
    lids = sides.values[[top, bottom]]
    thin = (areas[top] + areas[bottom] > THIN * sides.reduce(np.add, areas)) & warped[lids].any(axis=0)
    cells, lids, sides = cells[thin], lids[:, thin], sides.take(np.flatnonzero(thin))
    faces = mesh.facet_vertices.take(sides.values)
    corners = pair_keys(sides.owners[faces.owners], faces.values)
    across = np.ones(len(corners), bool)
    keys = [pair_keys(lid.owners, lid.values) for lid in map(mesh.facet_vertices.take, lids)]
    for lid_keys in keys:
        on_lid = np.isin(corners, lid_keys, kind="sort")
        across &= ~(on_lid & faces.following(on_lid))
    pinched = np.bincount(keys[0][np.isin(keys[0], keys[1], kind="sort")] >> 32, minlength=len(cells)) >= 3
    columns = components(len(mesh.points), faces.values[across], faces.following()[across])
    return columns, cells[pinched], lids[:, pinched].ravel()


def _alike_in_columns(
    points: np.ndarray, loops: Ragged, columns: np.ndarray, bends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Triangles for each loop. Those above one another are cut alike, or a thin cell's lids would cross."""
    if columns[-1] == len(points) - 1:  # no two vertices share one
        return _least_creased(points, loops, bends)
    shadows = loops.with_values(columns[loops.values])
    hashes = cycle_hashes(shadows, len(points))
    alone = shadows.distinct().counts < loops.counts
    stacks, leaders = first_appearance(np.where(alone, -1 - np.arange(len(loops)), np.abs(hashes)))
    offsets, triangles = _least_creased(points, loops.take(leaders), bends)
    counts = loops.counts - 2
    triangles, owners = triangles[ranges(offsets[stacks], counts)], np.arange(len(loops)).repeat(counts)
    leaders = leaders[stacks[owners]]
    copies = np.flatnonzero(leaders != owners)
    if len(copies):
        keys = pair_keys(loops.owners, shadows.values)
        order = np.argsort(keys)
        wanted = pair_keys(owners[copies, None], columns[triangles[copies]])
        found = loops.values[order[np.searchsorted(keys[order], wanted)]]
        triangles[copies] = np.where((hashes[owners] == hashes[leaders])[copies, None], found, found[:, ::-1])
    return offsets_from(counts), triangles


def _least_creased(points: np.ndarray, loops: Ragged, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles for each loop. A quadrilateral takes the diagonal that folds it less, lest it cut into its cells."""
    # Two faces with a bent border must not both cut across it, or they would have a triangle in common.
    shunned = bends[loops.values] | bends[loops.preceding()] | bends[loops.following()]
    offsets, hard = offsets_from(loops.counts - 2), (loops.counts != 4) | loops.reduce(np.logical_or, shunned)
    triangles, quads = np.empty((offsets[-1], 3), np.int32), np.flatnonzero(~hard)
    for batch in np.array_split(quads, len(quads) // 4096 + 1):  # to stay in cache
        options = loops.take(batch).values.reshape(-1, 4)[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
        a, b, c = (gather(points, options[..., corner]) for corner in range(3))
        normals = cross(b - a, c - a)
        areas, directions = norm(normals), unit(normals)
        merits = dot(directions[..., 0], directions[..., 1]) - 2 * (areas.min(axis=2) < 1e-3 * areas.max(axis=2))
        triangles[offsets[batch, None] + [0, 1]] = options[np.arange(len(batch)), merits.argmax(axis=1)]
        hard[batch] = merits.max(axis=1) <= -0.9
    rows = np.flatnonzero(hard)
    for batch in np.array_split(rows, len(rows) // 4096 + 1) if len(rows) else ():
        ears = clip_ears(points, loops.take(batch), shunned=shunned[loops.positions(batch)])[1]
        triangles[ranges(offsets[batch], offsets[batch + 1] - offsets[batch])] = ears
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
