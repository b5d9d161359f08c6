"""Join polyhedra whose faces touch in part, by cutting both faces along each other's edges."""

from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import dot, gather, norm, pair_keys, sorted_unique, unit
from hybridc_runtime.mesh.geometry.measures import bounding_boxes, first_vertices
from hybridc_runtime.mesh.geometry.search import meeting_boxes
from hybridc_runtime.mesh.geometry.triangulation import triangulate
from hybridc_runtime.mesh.repairs.boundary import Patch
from hybridc_runtime.mesh.repairs.draft import Draft, counted
from hybridc_runtime.mesh.repairs.stitching import (
    merge_equal_points,
    merge_near_points,
    side_tolerances,
    split_at_hanging_vertices,
)
from hybridc_runtime.ragged import Ragged


def imprint_touching_faces(draft: Draft, boundary: Patch) -> Draft:
    """Such faces are rare, so they are cut one pair at a time."""
    normals = boundary.mesh.facet_normals[boundary.facets]
    shared: dict[int, list[np.ndarray]] = {}
    free: dict[int, list[np.ndarray]] = {}
    parts: dict[int, list[np.ndarray]] = {}
    for a, b in _opposed_faces(boundary, normals):
        tolerance = min(boundary.tolerances[a], boundary.tolerances[b])
        for face in (a, b):
            if face not in parts:
                free[face] = parts[face] = _convex_parts(draft.points, boundary.loops[face], normals[face])
        common = [_cut(one, other, normals[b], tolerance)[0] for one in parts[a] for other in parts[b]]
        for piece in (piece for piece in common if len(piece)):
            for face, oriented in ((a, piece), (b, piece[::-1])):
                shared.setdefault(face, []).append(oriented)
        if any(len(piece) for piece in common):
            for face, other in ((a, b), (b, a)):
                for cutter in parts[other]:
                    free[face] = [
                        rest for old in free[face] for rest in _cut(old, cutter, normals[other], tolerance)[1]
                    ]
    if not shared:
        return draft
    pieces = [piece for face in shared for piece in shared[face] + free[face]]
    points = np.vstack([draft.points, *pieces])
    loops = Ragged.from_counts([len(piece) for piece in pieces], np.arange(len(draft.points), len(points)))
    counts = np.array([len(shared[face]) + len(free[face]) for face in shared])
    cut = replace(draft, points=points).with_replaced_faces(boundary.sides[list(shared)], counts, loops)
    cut = merge_equal_points(cut)
    cells = sorted_unique(boundary.cells)
    for mend in (merge_near_points, split_at_hanging_vertices):
        faces = cut.loops.take(cut.cells.positions(cells))
        cut = mend(cut, faces, side_tolerances(points, faces, np.inf, draft.rounding))
    return replace(cut, repairs=draft.repairs).noting(f"cut {counted(len(shared), 'face')} that touch only in part")


def _opposed_faces(boundary: Patch, normals: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of faces of different cells that lie in one plane, face each other and have boxes that meet."""
    low, high = bounding_boxes(boundary.points, boundary.loops)
    margin, anchors = boundary.tolerances[:, None], first_vertices(boundary.loops)
    centroids = boundary.mesh.facet_centroids[boundary.facets]
    keys = [np.zeros(0, np.int64)]
    for a, b in meeting_boxes(low - margin, high + margin, low, high):
        opposed = (a < b) & (boundary.cells[a] != boundary.cells[b])
        a, b = a[opposed], b[opposed]
        opposed = norm(gather(normals, a) + gather(normals, b)) < 1e-3
        a, b = a[opposed], b[opposed]
        limit = np.minimum(boundary.tolerances[a], boundary.tolerances[b])
        heights = [dot((x - centroids[a]).T, normals[a].T) for x in (centroids[b], boundary.points[anchors[b]])]
        keys.append(pair_keys(a, b)[np.abs(heights).max(axis=0) <= limit])
    return [(key >> 32, key & 0xFFFFFFFF) for key in sorted_unique(np.concatenate(keys)).tolist()]


def _convex_parts(points: np.ndarray, loop: np.ndarray, normal: np.ndarray) -> list[np.ndarray]:
    corners = points[loop]
    tangents = unit((np.roll(corners, -1, axis=0) - corners).T).T
    turns = np.cross(np.roll(tangents, 1, axis=0), tangents) @ normal
    if turns.min() > -1e-9:
        return [corners[turns > 1e-9]]
    return list(points[triangulate(points, Ragged.from_lists([loop]))[1]])


def _cut(
    polygon: np.ndarray, cutter: np.ndarray, normal: np.ndarray, tolerance: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The part of a convex polygon inside a convex cutter with this normal, and convex parts that make up the rest."""
    inside, rest = polygon, []
    outwards = unit(np.cross(np.roll(cutter, -1, axis=0) - cutter, normal).T).T
    for anchor, outward in zip(cutter, outwards):
        heights = (inside - anchor) @ outward
        heights[np.abs(heights) <= tolerance] = 0
        if heights.min() >= 0:
            return polygon[:0], [polygon]
        if heights.max() > 0:
            rest.append(_below(inside, -heights))
            inside = _below(inside, heights)
    return inside, rest


def _below(polygon: np.ndarray, heights: np.ndarray) -> np.ndarray:
    corners = []
    for k in range(-1, len(polygon) - 1):
        if heights[k] <= 0:
            corners.append(polygon[k])
        if heights[k] * heights[k + 1] < 0:
            corners.append(polygon[k] + (polygon[k + 1] - polygon[k]) * (heights[k] / (heights[k] - heights[k + 1])))
    return np.array(corners)
