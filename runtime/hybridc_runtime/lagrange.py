"""Polynomials on a segment or a triangle, given by their values on an even lattice."""

from __future__ import annotations

from functools import cache
from itertools import product
from math import comb

import numpy as np

from hybridc_runtime.arrays import EPSILON


@cache
def lattice(corners: int, degree: int) -> np.ndarray:
    """Barycentric coordinates times the degree, one row for each node. The first edge comes first, in order."""
    rows = [(degree - sum(rest), *rest[::-1]) for rest in product(range(degree + 1), repeat=corners - 1)]
    return np.array([row for row in rows if row[0] >= 0])


def degree_of(nodes: np.ndarray) -> int:
    """That of segments in the plane or triangles in space, given as (n, nodes, dim)."""
    _, count, dim = nodes.shape
    return next(degree for degree in range(count) if comb(degree + dim - 1, degree) >= count)


def places(corners: int, degree: int, rows: np.ndarray) -> np.ndarray:
    """Where these rows stand in the lattice."""
    table = np.zeros((degree + 1,) * corners, np.intp)
    table[tuple(lattice(corners, degree).T)] = np.arange(len(lattice(corners, degree)))
    return table[tuple(np.moveaxis(rows, -1, 0))]


def corner_places(corners: int, degree: int) -> np.ndarray:
    return places(corners, degree, degree * np.eye(corners, dtype=int))


def edge_places(degree: int, tail: int, head: int) -> np.ndarray:
    """The nodes of a triangle from one corner to another."""
    return places(3, degree, lattice(2, degree) @ np.eye(3, dtype=int)[[tail, head]])


def barycentric(u: np.ndarray) -> np.ndarray:
    """For points (..., corners - 1) of the unit simplex."""
    return np.concatenate([1 - u.sum(axis=-1, keepdims=True), u], axis=-1)


def basis(degree: int, u: np.ndarray) -> np.ndarray:
    """The value of each node's polynomial at the points `u`, by Silvester's product formula: (..., nodes)."""
    scaled = degree * barycentric(u)
    factors = (scaled[..., None] - np.arange(degree)) / np.arange(1, degree + 1)
    ladder = np.concatenate([np.ones_like(scaled[..., None]), np.cumprod(factors, axis=-1)], axis=-1)
    corners = scaled.shape[-1]
    return ladder[..., np.arange(corners), lattice(corners, degree)].prod(axis=-1)


def slopes(degree: int, u: np.ndarray) -> list[np.ndarray]:
    """The derivatives of `basis` along each axis. A complex step gives them without cancellation."""
    return [basis(degree, u + 1e-30j * axis).imag * 1e30 for axis in np.eye(u.shape[-1])]


def resampled(nodes: np.ndarray, degree: int) -> np.ndarray:
    """The same simplices (n, nodes, dim), with `dim` corners each, on the lattice of another degree."""
    corners, own = nodes.shape[2], degree_of(nodes)
    return nodes if own == degree else basis(own, lattice(corners, degree)[:, 1:] / degree) @ nodes


def blending(degree: int, tail: int, head: int) -> np.ndarray:
    """The matrix that spreads a displacement of an edge, zero at its ends, over a triangle.

    This is Szabó's blend. It is a polynomial of the edge's degree whose derivatives are as small as the edge's own,
    which polynomials on the triangle's plane need to keep their order.
    """
    a, b = lattice(3, degree)[:, [tail, head]].T / degree
    s = (1 + b - a) / 2
    return basis(degree, s[:, None]) * (a * b / np.where(a * b == 0, 1, s * (1 - s)))[:, None]


def flat_nodes(corners: np.ndarray, degree: int) -> np.ndarray:
    """The lattice on straight simplices (n, dim, dim)."""
    return lattice(corners.shape[1], degree) / degree @ corners


def corners_of(nodes: np.ndarray) -> np.ndarray:
    return nodes[:, corner_places(nodes.shape[2], degree_of(nodes))]


def bulges(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(nodes - flat_nodes(corners_of(nodes), degree_of(nodes)), axis=2).max(axis=1)


def are_bent(nodes: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Which simplices are curved by more than round-off and this share of their size."""
    noise = 32 * EPSILON * np.abs(nodes[:, 0]).max(axis=1)
    return bulges(nodes) > tolerance * np.ptp(nodes, axis=1).max(axis=1) + noise
