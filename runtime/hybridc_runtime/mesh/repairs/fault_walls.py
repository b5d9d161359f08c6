"""Cut the faces on both sides of a fault along each other's edges, for all walls at once.

A *wall* is the strip between two pillars P and Q. A *line* crosses it from a vertex of P to one of Q, and a face is the
*band* between two lines. Vertices are numbered upwards along each pillar, so every decision compares whole numbers:
two lines cross if their order on P is not their order on Q.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.arrays import cross, dot, first_appearance, gather, pair_keys, ranges
from hybridc_runtime.ragged import Ragged


class Bands(NamedTuple):
    """Those on one side of each wall, sorted by wall and then upwards."""

    walls: np.ndarray
    lines: np.ndarray  # (lower or upper, P or Q, n)
    faces: np.ndarray  # -1 where there is no cell

    def take(self, rows: np.ndarray) -> Bands:
        return Bands(self.walls[rows], self.lines[..., rows], self.faces[rows])


class Overlay(NamedTuple):
    pieces: Ragged  # from P along the lower line to Q, and back
    faces: np.ndarray  # (2, pieces): on either side, or -1
    points: np.ndarray  # the crossings, numbered after the given points
    edges: np.ndarray  # (2 * crossings, 2): the lines through them, those of the first side first
    fractions: np.ndarray  # how far along those


def stacked_bands(walls: np.ndarray, lines: np.ndarray, faces: np.ndarray, num_points: int) -> Bands | None:
    """The bands of the faces, with the voids between, below and above them. None if two faces overlap."""
    bands = Bands(walls, lines, faces).take(np.lexsort((lines.sum(axis=(0, 1), dtype=np.int64), walls)))
    (lower, upper), first = bands.lines, np.diff(bands.walls, prepend=-1) != 0
    below = np.where(first, -1, np.roll(upper, 1, axis=1))
    if (below > lower).any():
        return None
    triples = np.stack([below, lower, upper, np.full_like(upper, num_points)], axis=-1)
    lines = np.stack([triples[..., :3], triples[..., 1:]]).reshape(2, 2, -1)
    faces = np.where([False, True, False], bands.faces[:, None], -1).ravel()
    kept = np.column_stack([(below != lower).any(axis=0), np.ones_like(first), np.roll(first, -1)]).ravel()
    return Bands(bands.walls.repeat(3), lines, faces).take(kept)


def overlay(points: np.ndarray, one: Bands, other: Bands) -> Overlay:
    """The common part of each two bands that meet. Both sides have the same walls."""
    starts, stops = [], []
    for pillar in (0, 1):
        a, b = (pair_keys(side.walls, side.lines[:, pillar] + 1) for side in (one, other))
        starts.append(np.searchsorted(b[1], a[0], "right"))
        stops.append(np.searchsorted(b[0], a[1]))
    first = np.minimum(*starts)
    counts = np.maximum(*stops) - first
    rows, columns = np.arange(len(first)).repeat(counts), ranges(first, counts)
    solid = (one.faces[rows] >= 0) | (other.faces[columns] >= 0)
    one, other = one.take(rows[solid]), other.take(columns[solid])

    a, b = one.lines, other.lines
    crossed = np.sign(a[:, None, 0] - b[None, :, 0]) * np.sign(a[:, None, 1] - b[None, :, 1]) < 0
    i, j, piece = np.nonzero(crossed)
    mine, theirs = a[i, :, piece], b[j, :, piece]
    numbers, distinct = first_appearance(pair_keys(*mine.T), pair_keys(*theirs.T))
    crossings = np.full(crossed.shape, -1)
    crossings[crossed] = len(points) + numbers

    # On each pillar the piece has an edge, or it ends before it in a tip where one band leaves the other.
    lower, upper = np.maximum(a[0], b[0]), np.minimum(a[1], b[1])
    tips = np.where(a[0] > b[1], crossings[0, 1], crossings[1, 0])
    lower, upper = np.where(lower > upper, tips, lower), np.where(lower >= upper, -1, upper)
    corners = np.column_stack([lower[0], crossings[0, 0], lower[1], upper[1], crossings[1, 1], upper[0]])
    pieces = Ragged.from_counts((corners >= 0).sum(axis=1), corners[corners >= 0])

    edges = np.concatenate([mine[distinct], theirs[distinct]])
    places, fractions = _crossings(points, edges, one.walls[piece[distinct]])
    return Overlay(pieces, np.stack([one.faces, other.faces]), places, edges, fractions)


def _crossings(points: np.ndarray, edges: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lines on a twisted wall miss each other, so they are crossed as seen from one level direction for each wall.

    That keeps the order of the crossings along every line.
    """
    tails, heads = (gather(points, ends.reshape(2, -1)) for ends in edges.T)
    labels, first = first_appearance(walls)
    along = (heads - tails)[:2, 0, first[labels]]
    u, v, gap = (
        np.stack([dot(x[:2], along), x[2]])
        for x in (heads[:, 0] - tails[:, 0], heads[:, 1] - tails[:, 1], tails[:, 1] - tails[:, 0])
    )
    fractions = np.stack([cross(gap, v), cross(gap, u)]) / cross(u, v)
    return (tails + fractions * (heads - tails)).mean(axis=1).T, fractions.ravel()
