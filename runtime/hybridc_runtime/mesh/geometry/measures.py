"""Measures, centroids and diameters. Sums are taken relative to a vertex, so they hold far from the origin."""

from functools import reduce

import numpy as np

from hybridc_runtime.arrays import EPSILON, cross, dot, gather, norm, unit
from hybridc_runtime.ragged import Ragged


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
        size[size == 0] = 1
        centre = moment / (3 * size)
        if len(positions) > 3:
            # A warped loop is taken at the height of its vertices' mean, which does not depend on where it starts.
            # Otherwise a thin cell between two such loops could seem to be inside out.
            lifts = dot(spokes.sum(axis=1) / len(positions) - centre, total) / size
            centre += total * np.where(lifts**4 * size > 1e-24, lifts, 0)
        centres[rows] = centre.T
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


def warps(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """How far each loop in space spreads along its own normal, beyond what the round-off in that normal explains."""
    spread = np.zeros(len(loops))
    for rows, positions in loops.blocks():
        if len(positions) > 3:
            x = gather(points, loops.values[positions])
            spokes = x - x[:, :1]
            squares = dot(spokes, spokes).max(axis=0)
            normals = cross(spokes[:, 1:-1], spokes[:, 2:]).sum(axis=1)
            tilt = 4 * EPSILON * squares / norm(normals)
            spread[rows] = np.ptp(dot(spokes, unit(normals)[:, None]), axis=0) - tilt * np.sqrt(squares)
    return spread.clip(0)


def in_plane(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """The vertices of each loop in axes of its own plane in which it runs counter-clockwise; shape (2, vertices)."""
    owners = loops.owners
    x = gather(points, loops.values) - gather(points, first_vertices(loops)[owners])
    if len(x) == 2:
        return x
    normals = facet_moments(points, loops)[0].T
    first = cross(np.eye(3)[:, np.abs(normals).argmin(axis=0)], normals)
    return np.stack([dot(x, unit(axis)[:, owners]) for axis in (first, cross(normals, first))])


def resolution(points: np.ndarray) -> np.ndarray:
    """For each point, the distance below which its coordinates are only round-off."""
    return 4 * EPSILON * reduce(np.maximum, np.abs(points).T)


def edge_lengths(points: np.ndarray, loops: Ragged) -> np.ndarray:
    """The distance from each vertex of each loop to the next."""
    lengths = np.empty(len(loops.values))
    for _, positions in loops.blocks():
        x = gather(points, loops.values[positions])
        lengths[positions] = norm(np.roll(x, -1, axis=1) - x)
    return lengths


def describe(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
