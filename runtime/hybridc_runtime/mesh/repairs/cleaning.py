"""Check and mend each cell by itself: repeated corners, orientation, closure, measure and crossings."""

from collections import Counter

import numpy as np

from hybridc_runtime.arrays import components, first_appearance, norm
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import cycle_hashes
from hybridc_runtime.mesh.geometry.measures import edge_lengths, facet_moments, polygon_moments, resolution
from hybridc_runtime.mesh.geometry.triangulation import inverted_areas
from hybridc_runtime.mesh.repairs.draft import Draft, Routine, counted
from hybridc_runtime.mesh.repairs.orientation import outward_signs
from hybridc_runtime.mesh.repairs.stitching import merge_near_points, side_tolerances, split_at_hanging_vertices
from hybridc_runtime.ragged import Ragged

NEGLIGIBLE_FOLD = 1e-6  # of a cell's surface: the tiny faces of rounded Voronoi cells may cross themselves


def cleaned(draft: Draft, repair: bool) -> Draft:
    """Valid cells whose sides face outwards. With `repair`, collapsed polyhedra are dropped."""
    shorter = draft.without_repeats()
    if shorter is not draft:
        count = len(draft.loops.values) - len(shorter.loops.values)
        draft = shorter.noting(f"dropped {counted(count, 'vertex', 'vertices')} listed twice in a row in a loop")
    draft, perimeters = _without_null_edges(draft)
    return _clean_polygons(draft, perimeters) if draft.dim == 2 else _clean_polyhedra(draft, perimeters, repair)


def _without_null_edges(draft: Draft) -> tuple[Draft, np.ndarray]:
    """Collapse the edges that only round-off tells from a point. Also returns the loops' perimeters."""
    loops = draft.loops
    lengths = edge_lengths(draft.points, loops)
    null = lengths <= resolution(draft.points)[loops.values]
    if not null.any():
        return draft, np.bincount(loops.owners, lengths, len(loops))
    groups, first = first_appearance(components(len(draft.points), loops.values[null], loops.following()[null]))
    draft = draft.merged(first[groups]).noting(f"collapsed {counted(len(groups) - len(first), 'edge')} of no length")
    return _without_null_edges(draft)


def _clean_polygons(draft: Draft, perimeters: np.ndarray) -> Draft:
    _refuse(draft.loops.counts < 3, "has zero area: it has fewer than three distinct vertices")
    areas = polygon_moments(draft.points, draft.loops)[0]
    noise = perimeters * draft.loops.reduce(np.maximum, resolution(draft.points)[draft.loops.values]) / 4
    clockwise = areas < 0
    draft = draft.reversed(clockwise)
    _refuse(inverted_areas(draft.points, draft.loops) > 8 * noise, "is self-intersecting: two of its edges cross")
    _refuse(np.abs(areas) <= noise, "has zero area")
    if clockwise.any() and not clockwise.all():
        draft = draft.noting(Routine(f"reversed the orientation of {counted(int(clockwise.sum()), 'clockwise cell')}"))
    return draft


def _clean_polyhedra(draft: Draft, perimeters: np.ndarray, repair: bool) -> Draft:
    draft, areas = _without_null_faces(draft, perimeters)
    lids = _lids_of_collapsed_cells(draft)
    if repair:
        draft, areas = draft.without_faces(lids), areas[~lids]
    elif lids.any():
        raise MeshError(f"cell {draft.cell_of_side(int(lids.argmax()))} has zero volume: it has collapsed to a face")
    _refuse(np.diff(draft.side_offsets) < 4, "is open, or has zero volume: fewer than four of its faces have an area")
    cells = draft.cells
    surfaces = cells.reduce(np.add, areas)
    crossed = inverted_areas(draft.points, draft.loops) > NEGLIGIBLE_FOLD * surfaces.repeat(cells.counts)
    _refuse_faces(draft, crossed)
    signs, unclosed = outward_signs(draft.points, draft.loops, draft.side_offsets)
    if unclosed.any():
        # The faces may only name the same edges differently.
        for mend in (merge_near_points, split_at_hanging_vertices):
            faces = draft.loops.take(cells.positions(unclosed))
            draft = mend(draft, faces, side_tolerances(draft.points, faces, np.inf, draft.rounding))
        signs, unclosed = outward_signs(draft.points, draft.loops, draft.side_offsets)
    if unclosed.any():
        cell = int(unclosed.argmax())
        raise MeshError(f"cell {cell} {_why_open(draft.loops.take(cells[cell]))}")
    return draft.reversed(signs < 0)


def _without_null_faces(draft: Draft, perimeters: np.ndarray) -> tuple[Draft, np.ndarray]:
    """Drop the faces that have shrunk to a line, as where a wedge is written as a hexahedron. Also returns areas."""
    loops, proper = draft.loops, np.flatnonzero(draft.loops.counts >= 3)
    faces = loops if len(proper) == len(loops) else loops.take(proper)
    areas, noise = np.zeros((2, len(loops)))
    if len(proper):
        areas[proper] = norm(facet_moments(draft.points, faces)[0].T)
        noise[proper] = faces.reduce(np.maximum, resolution(draft.points)[faces.values]) / 4
    null = areas <= perimeters * noise
    if not null.any():
        return draft, areas
    for face in np.flatnonzero(null & (loops.counts > 3))[:100]:
        # A symmetric bow tie has no net area either.
        spread = np.linalg.svd(draft.points[loops[face]] - draft.points[loops[face][0]], compute_uv=False)
        if spread[1] > NEGLIGIBLE_FOLD * spread[0] + 100 * noise[face]:
            _refuse_faces(draft, np.arange(len(loops)) == face)
    count = int(null.sum())
    draft = draft.with_replaced_faces(np.flatnonzero(null), np.zeros(count, int), Ragged.from_lists([]))
    return draft.noting(f"dropped {counted(count, 'face')} of no area"), areas[~null]


def _lids_of_collapsed_cells(draft: Draft) -> np.ndarray:
    """Which faces belong to a cell that has only that face, twice. Without the cell, its neighbours meet there."""
    lids = np.zeros(len(draft.loops), bool)
    firsts = draft.side_offsets[:-1][np.diff(draft.side_offsets) == 2]
    if len(firsts):
        a, b = (np.abs(cycle_hashes(draft.loops.take(firsts + k), len(draft.points))) for k in (0, 1))
        lids[firsts[a == b]] = lids[firsts[a == b] + 1] = True
    return lids


def without_flaps(draft: Draft, cells: np.ndarray) -> Draft:
    """Drop the pairs of opposite faces along which these polyhedra have no thickness."""
    sides = draft.cells.take(cells)
    hashes = cycle_hashes(draft.loops.take(sides.values), len(draft.points))
    labels = first_appearance(np.abs(hashes), sides.owners)[0]
    flaps = np.zeros(len(draft.loops), bool)
    flaps[sides.values] = np.bincount(labels, np.sign(hashes))[labels] == 0
    return draft.without_faces(flaps)


def _why_open(faces: Ragged) -> str:
    uses = Counter(tuple(sorted(edge)) for edge in zip(faces.values.tolist(), faces.following().tolist()))
    for (a, b), count in uses.items():
        if count % 2:
            return f"is open: the edge from vertex {a} to vertex {b} belongs to {count} of its faces, not to 2"
    return "is not a closed polyhedron: its faces cannot all be turned outwards"


def _refuse_faces(draft: Draft, crossed: np.ndarray) -> None:
    if crossed.any():
        face = int(crossed.argmax())
        raise MeshError(
            f"cell {draft.cell_of_side(face)} is self-intersecting: two edges of its face "
            f"{draft.loops[face].tolist()} cross"
        )


def _refuse(faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        others = int(faulty.sum()) - 1
        raise MeshError(f"cell {faulty.argmax()} {cause}" + (f" (and {others} more like it)" if others else ""))
