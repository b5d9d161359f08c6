"""Measures, centroids and diameters. Sums are taken relative to a vertex, so they hold far from the origin."""

import numpy as np

from .arrays import cross, dot, gather, norm
from .ragged import Ragged


def polygon_moments(points: np.ndarray, loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Signed areas and centroids (n, 2) of plane loops."""
    areas, centroids = np.empty(len(loops)), np.empty((len(loops), 2))
    for rows, positions in loops.blocks():
        x = gather(points, loops.values[positions])
        spokes = x[:, 1:] - x[:, :1]
        doubled = cross(spokes[:, :-1], spokes[:, 1:])
        total = doubled.sum(axis=0)
        moment = (doubled * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
        areas[rows] = total / 2
        centroids[rows] = (x[:, 0] + moment / (3 * np.where(total == 0, 1, total))).T
    return areas, centroids


def facet_moments(points: np.ndarray, loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Area vectors of facets, and their centroids relative to their first vertices; both of shape (n, dim)."""
    if points.shape[1] == 2:
        tangents = points.take(loops.values[1::2], axis=0) - points.take(loops.values[::2], axis=0)
        return tangents[:, ::-1] * [1, -1], tangents / 2
    vectors, centres = np.empty((len(loops), 3)), np.empty((len(loops), 3))
    for rows, positions in loops.blocks():
        x = gather(points, loops.values[positions])
        spokes = x[:, 1:] - x[:, :1]
        doubled = cross(spokes[:, :-1], spokes[:, 1:])
        total = doubled.sum(axis=1)
        size = dot(total, total)
        moment = (dot(doubled, total[:, None]) * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
        vectors[rows] = total.T / 2
        centres[rows] = (moment / (3 * np.where(size == 0, 1, size))).T
    return vectors, centres


def first_vertices(loops: Ragged) -> np.ndarray:
    return loops.values[loops.offsets[:-1]]


def polyhedron_moments(
    points: np.ndarray, loops: Ragged, moments: tuple[np.ndarray, np.ndarray], cells: Ragged, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Signed volumes and centroids of cells made of the signed `loops`, whose `facet_moments` are given."""
    volumes, centroids = np.empty(len(cells)), np.empty((len(cells), 3))
    anchors = first_vertices(loops)
    for rows, positions in cells.blocks():
        facets = cells.values[positions]
        x = gather(points, anchors[facets])
        spokes = x - x[:, :1] + gather(moments[1], facets)
        cones = dot(spokes, gather(moments[0], facets)) * signs[positions] / 3
        volumes[rows] = total = cones.sum(axis=0)
        centroids[rows] = (x[:, 0] + 0.75 * (cones * spokes).sum(axis=1) / np.where(total == 0, 1, total)).T
    return volumes, centroids


def diameters(points: np.ndarray, vertex_sets: Ragged) -> np.ndarray:
    """The largest distance between two vertices of each set."""
    squares = np.zeros(len(vertex_sets))
    for rows, positions in vertex_sets.blocks():
        x = gather(points, vertex_sets.values[positions])
        largest = np.zeros(len(rows))
        for vertex in range(1, len(positions)):
            chords = x[:, :vertex] - x[:, vertex, None]
            np.maximum(largest, dot(chords, chords).max(axis=0), out=largest)
        squares[rows] = largest
    return np.sqrt(squares)


def bounding_boxes(points: np.ndarray, vertex_sets: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners of each set, of shape (n, dim)."""
    low, high = np.empty((2, len(vertex_sets), points.shape[1]))
    for rows, positions in vertex_sets.blocks():
        x = points.take(vertex_sets.values[positions], axis=0)
        low[rows], high[rows] = x.min(axis=0), x.max(axis=0)
    return low, high


def warps(points: np.ndarray, loops: Ragged, vectors: np.ndarray) -> np.ndarray:
    """How far each loop in space spreads along its own normal."""
    spread = np.zeros(len(loops))
    for rows, positions in loops.blocks():
        if len(positions) > 3:
            x, normals = gather(points, loops.values[positions]), gather(vectors, rows)
            heights = dot(x - x[:, :1], normals[:, None])
            spread[rows] = np.ptp(heights, axis=0) / np.maximum(norm(normals), np.finfo(float).tiny)
    return spread


def flattened(x: np.ndarray) -> np.ndarray:
    """Loops in space, of shape (3, length, n), as counter-clockwise loops in their own planes."""
    x = x - x[:, :1]
    normals = cross(x[:, :-1], x[:, 1:]).sum(axis=1)
    helper = np.eye(3)[:, np.abs(normals).argmin(axis=0)]
    first = cross(helper, normals)
    axes = [first, cross(normals, first)]
    return np.stack([dot(x, (axis / np.maximum(norm(axis), np.finfo(float).tiny))[:, None]) for axis in axes])
