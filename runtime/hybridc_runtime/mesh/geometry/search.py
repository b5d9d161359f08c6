"""Find the boxes that meet, through a tree that is descended for many queries at once."""

from collections.abc import Iterator

import numpy as np

FRONTIER = 1 << 17  # pairs held at a time


def meeting_boxes(
    query_low: np.ndarray, query_high: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of (query, box) numbers for all closed boxes that meet. Corners have the shape (n, dim)."""
    if not len(low) or not len(query_low):
        return
    order = _along_curve(low + high)
    levels = _tree(low[order], high[order])
    query_low, query_high = np.ascontiguousarray(query_low.T), np.ascontiguousarray(query_high.T)
    pending = [(0, np.arange(query_low.shape[1]), np.zeros(query_low.shape[1], np.int64))]
    while pending:
        depth, queries, nodes = pending.pop()
        if len(queries) > FRONTIER:
            half = len(queries) // 2
            pending += [(depth, queries[half:], nodes[half:]), (depth, queries[:half], nodes[:half])]
            continue
        meets = np.ones(len(queries), bool)
        for axis, (lower, upper) in enumerate(zip(*levels[depth])):
            meets &= (query_low[axis].take(queries) <= upper.take(nodes)) & (
                query_high[axis].take(queries) >= lower.take(nodes)
            )
        queries, nodes = queries[meets], nodes[meets]
        if depth + 1 == len(levels):
            yield queries, order[nodes]
        elif len(queries):
            children = (2 * nodes).repeat(2)
            children[1::2] += 1
            pending.append((depth + 1, queries.repeat(2), children))


def all_meeting_boxes(*corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The batches of `meeting_boxes`, joined."""
    queries, boxes = zip((np.zeros(0, np.int64),) * 2, *meeting_boxes(*corners))
    return np.concatenate(queries), np.concatenate(boxes)


def _along_curve(centres: np.ndarray) -> np.ndarray:
    """Morton order of the coordinates' ranks, so that graded meshes are spread evenly."""
    count, dim = centres.shape
    bits = min(count.bit_length(), 62 // dim)
    codes = np.zeros(count, np.int64)
    for axis, x in enumerate(centres.T):
        ranks = np.searchsorted(np.sort(x), x) >> (count.bit_length() - bits)
        for bit in range(bits):
            codes |= (ranks >> bit & 1) << (bit * dim + axis)
    return np.argsort(codes)


def _tree(low: np.ndarray, high: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The boxes of a complete binary tree, level by level from the root."""
    padding = ((0, 0), (0, (1 << (len(low) - 1).bit_length()) - len(low)))
    levels = [(np.pad(low.T, padding, constant_values=np.inf), np.pad(high.T, padding, constant_values=-np.inf))]
    while levels[-1][0].shape[1] > 1:
        low, high = levels[-1]
        levels.append((np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])))
    return [(np.ascontiguousarray(low), np.ascontiguousarray(high)) for low, high in levels[::-1]]
