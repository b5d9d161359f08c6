"""Find the boxes that hold each of many points."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

TOLERANCE = 1e-8  # how far outside a cell a point may lie, relative to the cell
# Of pairs of a cell and an entity in it. Where several hold a point, one of the highest priority is taken.
Priorities = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
