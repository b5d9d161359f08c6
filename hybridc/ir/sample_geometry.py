"""One irregular cell, with its facets, edges and vertices, their rules and their bases."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule

_SKEW = np.array([[0.83, -0.47, 0.29], [0.53, 0.89, -0.37], [-0.19, 0.41, 0.97]])


@dataclass(frozen=True, eq=False)
class Entity:
    simplices: np.ndarray  # (count, corners, dim)
    origin: np.ndarray
    frame: np.ndarray
    vertices: tuple[int, ...] = ()

    @property
    def sizes(self) -> np.ndarray:
        edges = self.simplices[:, 1:] - self.simplices[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(len(self.frame))

    @cached_property
    def tangents(self) -> np.ndarray:
        """Orthonormal rows. The first runs from the first vertex to the second."""
        axes, triangle = np.linalg.qr((self.simplices[0, 1:] - self.simplices[0, 0]).T)
        return (axes * np.sign(triangle.diagonal())).T

    @cached_property
    def oriented_normal(self) -> np.ndarray:
        return np.cross(*self.tangents) if len(self.tangents) == 2 else self.tangents[0, ::-1] * [1, -1]

    def incidence(self, part: Entity) -> int:
        """As leaves.Incidence."""
        if len(part.vertices) == 1:
            return (part.vertices[0] == self.vertices[1]) - (part.vertices[0] == self.vertices[0])
        steps = list(zip(self.vertices, np.roll(self.vertices, -1)))
        return (part.vertices in steps) - (part.vertices[::-1] in steps)

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = simplex_rule(len(self.frame), min(degree, MAX_DEGREE))
        x = self.simplices[:, :1] + points @ (self.simplices[:, 1:] - self.simplices[:, :1])
        return x.reshape(-1, x.shape[-1]), np.outer(self.sizes / self.sizes.sum(), weights).ravel()

    def monomials(self, x: np.ndarray, degree: int, axis: int | None = None) -> np.ndarray:
        exponents = np.array(monomials.exponents(len(self.frame), degree), dtype=int)
        local = ((x - self.origin) @ self.frame.T)[:, None]
        if axis is None:
            return np.prod(local**exponents, axis=2)
        lowered = np.maximum(exponents - np.eye(len(self.frame), dtype=int)[:, None], 0)
        slopes = (exponents[:, i] * np.prod(local ** lowered[i], axis=2) for i in range(len(self.frame)))
        return np.tensordot(self.frame[:, axis], list(slopes), 1)


@cache
def basis(entity: Entity, degree: int) -> np.ndarray:
    x, weights = entity.rule(2 * degree)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * entity.monomials(x, degree))[1]
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]).T


@cache
def entities(dim: int, centre: str) -> dict[str, list[Entity]]:
    """A polygon or a bipyramid that is no special case: it has more facets than the highest degree, and neither it nor
    its frame is aligned with anything. So what vanishes here vanishes on every cell.

    The first entity of the kind `centre` lies near the origin and has a size near 2, so that powers of x are well
    apart on it.
    """
    n = 13 if dim == 2 else 7
    angles = 2 * np.pi * (np.arange(n) + 0.3 * np.sin(np.arange(n) ** 2)) / n
    points = np.column_stack([1.1 * np.cos(angles), np.sin(angles), np.zeros(n)])[:, :dim]
    facets = edges = [[i, (i + 1) % n] for i in range(n)]
    if dim == 3:
        points = np.vstack([points, [[0.1, 0.2, 1.2], [-0.2, 0.1, -1.1]]])
        facets = [[*edge, pole] for edge in edges for pole in (n, n + 1)]
        edges = edges + [[i, pole] for i in range(n) for pole in (n, n + 1)]

    points = points @ _SKEW[:dim, :dim].T
    apex, scale = np.zeros(dim), 1.0
    if centre in ("facet", "edge"):
        first = points[(facets if centre == "facet" else edges)[0]]
        scale = 2 / np.ptp(first, axis=0).mean()
        apex = 0.1 * _SKEW[0, :dim] - scale * first.mean(axis=0)
        points = apex + scale * points

    def simplex(vertices: list[int]) -> Entity:
        corners = points[vertices]
        return Entity(
            corners[None], corners.mean(axis=0), 2 * np.linalg.pinv(corners[1:] - corners[0]).T, tuple(vertices)
        )

    cones = np.concatenate([np.broadcast_to(apex, (len(facets), 1, dim)), points[np.array(facets)]], axis=1)
    volumes = np.abs(np.linalg.det(cones[:, 1:] - apex))
    centroid = volumes @ cones.mean(axis=1) / volumes.sum()
    return {
        "cell": [Entity(cones, centroid, _SKEW[:dim, :dim] @ _SKEW[:dim, :dim] / scale)],
        "facet": list(map(simplex, facets)),
        "edge": list(map(simplex, edges)),
        "vertex": [Entity(point[None, None], point, np.zeros((0, dim)), (i,)) for i, point in enumerate(points)],
    }
