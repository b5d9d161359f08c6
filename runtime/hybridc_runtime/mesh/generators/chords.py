"""Choose where to cut a non-convex polygon in two."""

import numpy as np

from hybridc_runtime.arrays import cross, dot, gather, norm
from hybridc_runtime.ragged import Ragged

SOURCES = 6  # the dents tried in each polygon


def best_chords(points: np.ndarray, loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """For each counter-clockwise loop, the ends of the inner chord that leaves the two best-shaped parts.

    The ends are nodes: 2i is the loop's vertex i, and 2i + 1 the middle of its edge i. The first is a deep dent.
    """
    starts, ends = np.zeros((2, len(loops)), np.int64)
    for rows, positions in loops.blocks(lambda count: count**2):
        x = gather(points, loops.values[positions])
        x -= x[:, :1].copy()
        x /= norm(x).max(axis=0)
        leaving = np.roll(x, -1, axis=1) - x
        arriving = np.roll(leaving, 1, axis=1)
        turns = np.arctan2(cross(arriving, leaving), dot(arriving, leaving))
        nodes = np.stack([x, x + leaving / 2], axis=2).reshape(2, -1, len(rows))
        count, best = nodes.shape[1], np.full(len(rows), -np.inf)
        for sources in np.argsort(turns, axis=0, kind="stable")[:SOURCES]:
            order = (2 * sources + np.arange(count)[:, None]) % count
            spokes = np.take_along_axis(nodes, order[None], axis=1)
            scores = _scores(spokes - spokes[:, :1])
            better = scores.max(axis=0) > best
            best = np.maximum(best, scores.max(axis=0))
            starts[rows[better]] = 2 * sources[better]
            ends[rows[better]] = (2 * sources + 2 + scores.argmax(axis=0))[better] % count
    return starts, ends


def _scores(spokes: np.ndarray) -> np.ndarray:
    """The merit of the chord from node 0 to each of the nodes 2 to count - 2; negative if it leaves the polygon."""
    following = np.roll(spokes, -1, axis=1)
    wedges = cross(spokes, following)
    swept, walked = np.cumsum(wedges, axis=0), np.cumsum(norm(following - spokes), axis=0)
    chords = spokes[:, 2:-1]
    squares = dot(chords, chords).clip(np.finfo(float).tiny)
    areas = np.stack([swept[1:-2], swept[-1] - swept[1:-2]])
    perimeters = np.stack([walked[1:-2], walked[-1] - walked[1:-2]]) + np.sqrt(squares)

    # From here on, the axes are chord, node and polygon.
    along = dot(chords[:, :, None], spokes[:, None]) / squares[:, None]
    beside = cross(chords[:, :, None], spokes[:, None]) / squares[:, None]
    next_along, next_beside = np.roll(along, -1, axis=1), np.roll(beside, -1, axis=1)
    straddles = beside * next_beside < 0
    hits = along + (next_along - along) * beside / np.where(straddles, beside - next_beside, 1)
    blocked = (straddles & (hits > 0) & (hits < 1)).any(axis=1) | (areas <= 0).any(axis=0)
    # A chord that passes close to the outline leaves a spike or a neck.
    margins = np.minimum(along, 1 - along)
    clearances = np.where(margins > 0, np.abs(beside) / np.where(margins > 0, margins, 1), 1).min(axis=1).clip(max=1)
    merits = (areas / perimeters**2).min(axis=0) * np.sqrt(np.abs(areas).min(axis=0) * clearances)
    return np.where(blocked, -1, merits)
