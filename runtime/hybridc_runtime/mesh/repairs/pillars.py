"""Recognise a corner-point grid among hexahedra: its upright edges lie on straight lines, the pillars."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import best_in_groups, components, gather, norm
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.geometry.search import all_meeting_boxes
from hybridc_runtime.mesh.repairs.stitching import CONTACT, ROUGHEST_CONTACT, first_equal_points
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.ragged import Ragged

# The corners of a hexahedron, with each of its three directions in turn as the one from 0 1 2 3 to 4 5 6 7.
TURNS = np.array([[0, 1, 2, 3, 4, 5, 6, 7], [0, 4, 5, 1, 3, 7, 6, 2], [0, 3, 7, 4, 1, 2, 6, 5]])


def upright(points: np.ndarray, hexahedra: np.ndarray) -> np.ndarray:
    """The hexahedra, each turned so that its steepest direction runs from the first four corners to the others."""
    slants = np.empty((3, len(hexahedra)))
    for turn, slant in zip(TURNS, slants):
        edges = np.zeros((3, len(hexahedra)))
        for a, b in turn.reshape(2, 4).T:
            edges += gather(points, hexahedra[:, b]) - gather(points, hexahedra[:, a])
        slant[:] = norm(edges[:2]) / norm(edges).clip(np.finfo(float).tiny)
    return np.take_along_axis(hexahedra, TURNS[slants.argmin(axis=0)], axis=1)


def find_pillars(points: np.ndarray, hexahedra: np.ndarray, rounding: Rounding) -> np.ndarray | None:
    """The pillar of each point of upright hexahedra, or None if their edges do not line up."""
    same = first_equal_points(points)
    corners = same[hexahedra]
    rods = components(len(points), corners[:, :4].ravel(), corners[:, 4:].ravel())[same]  # a fault cuts a pillar up
    widths, floors = np.full(rods.max() + 1, np.inf), corners[:, :4]
    for k in range(4):
        lengths = norm(gather(points, floors[:, k]) - gather(points, floors[:, k - 1]))
        for end in (k, k - 1):
            np.minimum.at(widths, rods[floors[lengths > 0, end]], lengths[lengths > 0])
    widths[np.isinf(widths)] = 0
    members = Ragged.from_pairs(rods, np.arange(len(points)), len(widths))
    heights = points[members.values, 2]
    low, high = (points[members.values[best_in_groups(sign * heights, members.offsets)]] for sign in (-1, 1))
    errors = 4 * norm(rounding.errors(np.maximum(np.abs(low), np.abs(high))).T)
    slack = np.clip(errors, CONTACT * widths, ROUGHEST_CONTACT * widths) + 4 * resolution(high)
    if (_astray(points, low[rods], high[rods]) > slack[rods]).any():
        return None

    # The throw of a fault may leave a gap between two rods; it seldom grows by more than a cell's width in one cell.
    steps = high - low
    steps[steps[:, 2] == 0] = 0, 0, 1
    steps *= (widths / steps[:, 2])[:, None]
    ends = np.stack([low - steps, high + steps])
    a, b = all_meeting_boxes(
        ends.min(axis=0) - slack[:, None], ends.max(axis=0) + slack[:, None], *np.sort([low, high], axis=0)
    )
    a, b = a[a != b], b[a != b]
    bottom = np.where((low[a, 2] < low[b, 2])[:, None], low[a], low[b])
    top = np.where((high[a, 2] > high[b, 2])[:, None], high[a], high[b])
    astray = np.max([_astray(x, bottom, top) for x in (low[a], low[b], high[a], high[b])], axis=0)
    in_line = astray <= np.minimum(slack[a], slack[b])
    return components(len(widths), a[in_line], b[in_line])[rods]


def _astray(x: np.ndarray, bottom: np.ndarray, top: np.ndarray) -> np.ndarray:
    """The level distance of each point from the line through `bottom` and `top`."""
    rise = top[:, 2] - bottom[:, 2]
    along = (x[:, 2] - bottom[:, 2]) / np.where(rise > 0, rise, 1)
    return norm((x - bottom - along[:, None] * (top - bottom)).T)
