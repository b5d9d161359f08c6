"""Integrals of monomials over random non-convex cells, against exact rational arithmetic."""

from fractions import Fraction
from functools import cache
from itertools import combinations
from math import factorial, prod

import numpy as np
import pytest
import sympy
from properties.dense_meshes import exponents, fan, prism_faces

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
DEGREE = {2: 7, 3: 4}


def exact_moments(points, faces, dim):
    """Signed cones from the origin, on which a product of barycentric coordinates has a known integral."""
    ring, *weights = sympy.ring([f"t{i}" for i in range(dim)], sympy.QQ)
    moments = [Fraction(0)] * len(exponents(dim, DEGREE[dim]))
    for base in (piece for face in faces for piece in fan(face)):
        corners = points[list(base)].tolist()
        x = [sum((corner[axis] * t for corner, t in zip(corners, weights)), ring.zero) for axis in range(dim)]
        size = int(sympy.Matrix(corners).det())
        for index, powers in enumerate(exponents(dim, DEGREE[dim])):
            terms = prod((each**p for each, p in zip(x, powers) if p), start=ring.one).terms()
            total = sum(int(c) * prod(map(factorial, p)) for p, c in terms)
            moments[index] += Fraction(size * total, factorial(sum(powers) + dim))
    return np.array([float(m / 1000 ** (sum(p) + dim)) for m, p in zip(moments, exponents(dim, DEGREE[dim]))])


def tangled_polygon(rng, count):
    """Random points joined in any order, with crossings undone: rarely star-shaped. It runs counter-clockwise."""

    def turn(a, b, c):
        return np.sign((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]))

    points, crossed = rng.integers(-1000, 1000, (count, 2)), True
    while crossed:
        crossed = False
        for i, j in combinations(range(count), 2):
            a, b, c, d = points[[i, i + 1, j, (j + 1) % count]]
            if turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0:
                points[i + 1 : j + 1], crossed = points[j:i:-1].copy(), True
    x, y = points.T
    return points if x @ np.roll(y, -1) > y @ np.roll(x, -1) else points[::-1]


def polygon(rng):
    points = tangled_polygon(rng, rng.integers(5, 25))
    return points, [[i, (i + 1) % len(points)] for i in range(len(points))]


def slanted_prism(rng):
    base = tangled_polygon(rng, rng.integers(5, 12))
    lower, upper = (np.column_stack([base, z + base @ rng.integers(-1, 2, 2)]) for z in (-2500, 2500))
    return np.vstack([lower, upper]) @ np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1]]), prism_faces(
        list(range(len(base))), 0, len(base)
    )


def twisted_prism(rng):
    """Schönhardt's polyhedron, which no tetrahedra on its own vertices fill."""
    angles = np.concatenate([np.arange(3), np.arange(3) + rng.uniform(0.1, 0.35)]) * 2 * np.pi / 3
    points = np.column_stack([np.cos(angles), np.sin(angles), np.repeat([0, 1], 3)]) * 1000 + rng.uniform(
        -20, 20, (6, 3)
    )
    sides = [face for i in range(3) for face in ([i, (i + 1) % 3, (i + 1) % 3 + 3], [i, (i + 1) % 3 + 3, i + 3])]
    return points.astype(int), [[2, 1, 0], [3, 4, 5], *sides]


def spiky_ball(rng):
    from scipy.spatial import ConvexHull

    directions = np.vstack([np.eye(3), -np.eye(3), rng.standard_normal((8, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    faces = [
        face if np.linalg.det(directions[face]) > 0 else face[::-1]
        for face in ConvexHull(directions).simplices.tolist()
    ]
    return (directions * rng.uniform(200, 1000, (14, 1))).astype(int) + 300, faces


@cache
def monomials(dim):
    """The integrals over the cell, and the same over its boundary by the divergence theorem."""
    x, n = hc.SpatialCoordinate(hc.Domain(dim)), hc.FacetNormal(hc.Domain(dim))
    inside = [prod(t**p for t, p in zip(x, powers)) for powers in exponents(dim, DEGREE[dim])]
    outside = [m / (dim + sum(powers)) for m, powers in zip(inside, exponents(dim, DEGREE[dim]))]
    zeros = [0] * len(inside)
    return hc.as_matrix([inside, zeros]) * hc.dx + hc.as_matrix([zeros, outside]) * hc.dot(x, n) * hc.dF


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [polygon, slanted_prism, twisted_prism, spiky_ball])
def test_moments_are_exact(shape, seed):
    points, faces = shape(np.random.default_rng(seed))
    dim = points.shape[1]
    if dim == 2:
        mesh = hc.Mesh.from_polygons(points / 1000, [list(range(len(points)))])
    else:
        mesh = hc.Mesh.from_polyhedra(points / 1000, [faces])
    exact = exact_moments(points, faces, dim)
    sizes = exact[0] * np.prod(np.abs(points / 1000).max(axis=0) ** np.array(exponents(dim, DEGREE[dim])), axis=1)
    assert (np.abs(np.asarray(hc.integrate(monomials(dim), mesh)) - exact) < 1e-12 * sizes).all()
