"""Join cells that touch without naming the same vertices and edges."""

import numpy as np

from hybridc_runtime.arrays import components, dot, edge_keys, first_appearance, gather, norm, scrambled, sorted_unique
from hybridc_runtime.mesh.geometry.measures import edge_lengths, facet_moments, resolution
from hybridc_runtime.mesh.geometry.search import all_meeting_boxes
from hybridc_runtime.mesh.repairs.draft import Draft, counted
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.ragged import Ragged

CONTACT = 1e-4  # of the thinnest cell or facet nearby
ROUGHEST_CONTACT = 0.02  # likewise, however few digits the points have


def side_tolerances(points: np.ndarray, sides: Ragged, thickness: np.ndarray | float, rounding: Rounding) -> np.ndarray:
    """The distance within which something touches each side, given the thickness of its cell."""
    widths = norm(facet_moments(points, sides)[0].T)
    if points.shape[1] == 3:
        widths *= 2 / sides.reduce(np.add, edge_lengths(points, sides))
    sizes, corners = np.minimum(widths, thickness), points[sides.values]
    tolerances = CONTACT * sizes + sides.reduce(np.maximum, resolution(corners))
    if rounding:  # a vertex and the side that it touches are both off
        slack = 2 * sides.reduce(np.maximum, norm(rounding.errors(corners).T))
        tolerances = np.maximum(tolerances, np.minimum(slack, ROUGHEST_CONTACT * sizes))
    return tolerances


def first_equal_points(points: np.ndarray) -> np.ndarray:
    """For each point, the first one with the same coordinates."""
    bits = (points + 0.0).view(np.uint64)  # adding zero removes the sign of -0.0
    keys = np.zeros(len(bits), np.uint64)
    for column in bits.T:
        keys = scrambled(keys ^ column, 3)
    if len(sorted_unique(keys)) == len(keys):
        return np.arange(len(keys))
    groups, first = first_appearance(keys, *bits.T)
    return first[groups]


def merge_equal_points(draft: Draft) -> Draft:
    target = first_equal_points(draft.points)
    return draft if (target == np.arange(len(target))).all() else _merged(draft, target)


def merge_near_points(draft: Draft, sides: Ragged, tolerances: np.ndarray) -> Draft:
    """Merge the vertices of these sides that coincide within the tolerances."""
    vertices, reach = _vertex_reach(draft, sides, tolerances)
    x, margin = draft.points[vertices], reach[vertices, None]
    a, b = (vertices[found] for found in all_meeting_boxes(x - margin, x + margin, x, x))
    near = (a < b) & (norm((draft.points[a] - draft.points[b]).T) <= np.minimum(reach[a], reach[b]))
    if not near.any():
        return draft
    groups, first = first_appearance(components(len(draft.points), a[near], b[near]))
    return _merged(draft, first[groups])


def _merged(draft: Draft, target: np.ndarray) -> Draft:
    used = np.flatnonzero(np.bincount(draft.loops.values))
    count = len(used) - len(sorted_unique(target[used]))
    draft = draft.merged(target)
    return draft.noting(f"merged {counted(count, 'repeated point')}") if count else draft


def split_at_hanging_vertices(draft: Draft, sides: Ragged, tolerances: np.ndarray) -> Draft:
    """Insert each vertex of these sides in those of their edges that pass through it."""
    vertices, reach = _vertex_reach(draft, sides, tolerances)
    keys = sorted_unique(edge_keys(sides.values, sides.following()))
    ends = np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
    x, corners, margin = draft.points[vertices], draft.points[ends], reach[vertices, None]
    found, edges = all_meeting_boxes(x - margin, x + margin, corners.min(axis=1), corners.max(axis=1))
    vertices, ends = vertices[found], ends[edges]
    tails, heads = gather(draft.points, ends.T).swapaxes(0, 1)
    spokes, lengths = gather(draft.points, vertices) - tails, norm(heads - tails)
    directions = (heads - tails) / lengths
    along = dot(spokes, directions)
    limit = np.minimum(reach[vertices], reach[ends].min(axis=1))
    hanging = (along > limit) & (along < lengths - limit) & (norm(spokes - along * directions) <= limit)
    hanging &= (vertices[:, None] != ends).all(axis=1)
    if not hanging.any():
        return draft
    draft = draft.with_split_edges(ends[hanging], vertices[hanging], (along / lengths)[hanging])
    count = counted(len(sorted_unique(vertices[hanging])), "unlisted hanging vertex", "unlisted hanging vertices")
    return draft.noting(f"split {counted(len(sorted_unique(edges[hanging])), 'edge')} at {count}")


def _vertex_reach(draft: Draft, sides: Ragged, tolerances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reach = np.full(len(draft.points), np.inf)
    np.minimum.at(reach, sides.values, tolerances.repeat(sides.counts))
    return np.flatnonzero(np.isfinite(reach)), reach
