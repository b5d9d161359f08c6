"""Triangulate many polygons at once, in the plane or in space."""

import numpy as np

from hybridc_runtime.arrays import batches, best_in_groups, cross, dot, gather, norm, offsets_from, ranges, unit
from hybridc_runtime.mesh.geometry.measures import first_vertices, in_plane, resolution
from hybridc_runtime.ragged import Ragged

STRAIGHT = 1e-13  # the sine of a turn too slight to matter to an integral
FLAT = 1e-12  # a triangle's height, relative to its size, below which a fan is not used


def triangulate(points: np.ndarray, loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Few triangles for each loop, oriented like it, as (offsets, vertices (n, 3)). Loops in 2D run counter-clockwise.

    A vertex in the middle of a straight side may be left out.
    """
    counts = loops.counts - 2
    if (counts == 1).all():
        return np.arange(len(loops) + 1), loops.values.reshape(-1, 3).copy()
    second = ranges(loops.offsets[:-1] + 1, counts)
    triangles = np.column_stack([first_vertices(loops).repeat(counts), loops.values[second], loops.values[second + 1]])
    hard = np.flatnonzero(needs_ears(points, loops))
    if len(hard):
        starts = offsets_from(counts)[:-1]
        offsets, ears = clip_ears(points, _corners(points, loops.take(hard)), keep_flat=False)
        counts[hard] = np.diff(offsets)
        triangles[ranges(starts[hard], counts[hard])] = ears
        triangles = triangles[ranges(starts, counts)]
    return offsets_from(counts), triangles


def needs_ears(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """Which loops have a flat or inverted triangle in the fan from their first vertex."""
    hard = np.zeros(len(loops), bool)
    for rows, positions in loops.blocks():
        if len(positions) > 3:
            x = gather(points, loops.values[positions])
            spokes = x[:, 1:] - x[:, :1]
            areas = cross(spokes[:, :-1], spokes[:, 1:])
            if len(x) == 3:
                areas = dot(areas, unit(areas.sum(axis=1))[:, None])
            hard[rows] = (areas <= FLAT * np.abs(areas).sum(axis=0)).any(axis=0)
    return hard


def inverted_areas(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """For each loop, the area of the inverted triangles in its triangulation: zero unless it crosses itself."""
    inverted = np.zeros(len(loops))
    hard = np.flatnonzero(needs_ears(points, loops))
    hard = hard[~_seen_from_mean(points, loops.take(hard))]
    if len(hard):
        offsets, triangles = triangulate(points, loops.take(hard))
        a, b, c = (gather(points, corner) for corner in triangles.T)
        areas = cross(b - a, c - a) / 2
        if points.shape[1] == 3:
            areas = dot(areas, unit(np.add.reduceat(areas, offsets[:-1], axis=1)).repeat(np.diff(offsets), axis=1))
        inverted[hard] = np.add.reduceat(np.maximum(-areas, 0), offsets[:-1])
    return inverted


def _seen_from_mean(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """Which loops go once round the mean of their vertices without turning back, and so cannot cross themselves."""
    seen = np.zeros(len(loops), bool)
    for rows, positions in loops.blocks():
        x = gather(points, loops.values[positions])
        spokes = x - x[:, :1]
        spokes -= spokes.mean(axis=1, keepdims=True)
        following = np.roll(spokes, -1, axis=1)
        areas = cross(spokes, following)
        if len(x) == 3:
            areas = dot(areas, unit(areas.sum(axis=1))[:, None])
        seen[rows] = (areas > 0).all(axis=0) & (np.arctan2(areas, dot(spokes, following)).sum(axis=0) < 3 * np.pi)
    return seen


def _corners(points: np.ndarray, loops: Ragged) -> Ragged:
    here = gather(points, loops.values)
    before, after = unit(here - gather(points, loops.preceding())), unit(gather(points, loops.following()) - here)
    keep = norm(after - before) > STRAIGHT
    return loops.where(keep | np.repeat(loops.reduce(np.add, keep) < 3, loops.counts))


def clip_ears(
    points: np.ndarray, loops: Ragged, *, keep_flat: bool = True, shunned: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Triangles that use every vertex of each loop. Each round cuts the best-shaped ear off every unfinished loop.

    A cut between two corners under the mask `shunned` is a last resort.
    """
    polygons = _LinkedLoops(points, loops, np.zeros(len(loops.values), bool) if shunned is None else shunned, keep_flat)
    offsets = offsets_from(loops.counts - 2)
    triangles = np.empty((offsets[-1], 3), np.int64)
    scores = polygons.ear_scores(np.arange(len(loops.values)))
    rows, left, slots = np.arange(len(loops)), loops.counts, offsets[:-1]
    alive = np.arange(len(loops.values))
    while len(rows):
        chosen = best_in_groups(scores[alive], offsets_from(left))
        triangles[slots] = cut = polygons.cut(alive[chosen])
        going = left > 3
        keep = going.repeat(left)
        keep[chosen] = False
        rows, left, slots, alive = rows[going], left[going] - 1, slots[going] + 1, alive[keep]
        neighbours = cut[going, ::2].ravel()
        scores[neighbours] = polygons.ear_scores(neighbours)
    if not keep_flat:
        a, b, c = (polygons.x[:, corner] for corner in triangles.T)
        areas = np.abs(cross(b - a, c - a))
        keep = areas > polygons.noise[triangles[:, 0]] * np.maximum(norm(b - a), norm(c - a)) / 4
        keep[best_in_groups(areas, offsets)] = True
        offsets, triangles = offsets_from(keep)[offsets], triangles[keep]
    return offsets, loops.values[triangles]


class _LinkedLoops:
    """Plane loops as doubly linked lists of positions. With `wary`, a cut keeps clear of the other vertices."""

    def __init__(self, points: np.ndarray, loops: Ragged, shunned: np.ndarray, wary: bool) -> None:
        self.x, self.shunned, self.wary = in_plane(points, loops), shunned, wary
        self.owners = loops.owners
        self.noise = loops.reduce(np.maximum, resolution(points[loops.values]))[self.owners]
        positions = np.arange(len(loops.values))
        self.before, self.after = loops.preceding(positions), loops.following(positions)
        self.alive = np.ones(len(positions), bool)
        # If any vertex lies in a would-be ear, one that is not strictly convex does.
        blocking = (self._heights(positions) <= 2 * self.noise) | (wary & (loops.counts <= 64)[self.owners])
        self.blockers = loops.with_values(positions).where(blocking)
        self.num_blockers = self.blockers.counts

    def cut(self, tips: np.ndarray) -> np.ndarray:
        before, after = self.before[tips], self.after[tips]
        self.after[before], self.before[after], self.alive[tips] = after, before, False
        return np.column_stack([before, tips, after])

    def ear_scores(self, tips: np.ndarray) -> np.ndarray:
        """Positive for a true ear, by its shape; otherwise minus the harm of cutting it."""
        a, b, c = self._triangles(tips)
        heights, noise = self._heights(tips), self.noise[tips]
        depths = np.full(len(tips), -np.inf)
        for part in batches(self.num_blockers[self.owners[tips]], 1 << 16):
            depths[part] = self._intrusions(tips[part])
        shapes = cross(b - a, c - a) / np.maximum(dot(b - a, b - a) + dot(c - b, c - b), np.finfo(float).tiny)
        shapes *= 1 - 0.9 * dot(unit(b - a), unit(c - b)) ** 2
        if self.wary:  # or a sliver is left between the cut and a slightly bent side
            shapes = np.minimum(shapes, -depths / norm(c - a).clip(np.finfo(float).tiny))
        shapes[self.shunned[self.before[tips]] & self.shunned[self.after[tips]]] *= 1e-3
        harm = np.where(heights > noise, np.maximum(depths, 0) + noise, np.maximum(-heights, 0))
        return np.where((heights > noise) & (depths < -noise), shapes, -harm)

    def _triangles(self, tips: np.ndarray) -> list[np.ndarray]:
        return [self.x.take(corner, axis=1) for corner in (self.before[tips], tips, self.after[tips])]

    def _heights(self, tips: np.ndarray) -> np.ndarray:
        a, b, c = self._triangles(tips)
        return cross(b - a, unit(c - a))

    def _intrusions(self, tips: np.ndarray) -> np.ndarray:
        """How deep the deepest other vertex lies in each triangle; negative if none does."""
        rows = self.owners[tips]
        counts = self.num_blockers[rows]
        others = self.blockers.values[ranges(self.blockers.offsets[rows], counts)]
        x, corners = self.x.take(others, axis=1), self._triangles(tips)
        depths = np.where(self.alive[others], np.inf, -np.inf)
        for tail, head in zip(corners, corners[1:] + corners[:1]):
            spokes = x - tail.repeat(counts, axis=1)
            np.minimum(depths, cross(unit(head - tail).repeat(counts, axis=1), spokes), out=depths)
            depths[(spokes[0] == 0) & (spokes[1] == 0)] = -np.inf
        deepest = np.full(len(tips), -np.inf)
        deepest[counts > 0] = np.maximum.reduceat(depths, offsets_from(counts)[:-1][counts > 0])
        return deepest
