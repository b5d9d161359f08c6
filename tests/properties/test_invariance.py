"""The same problem, described differently, has the same solution."""

import warnings
from functools import cache

import numpy as np
import pytest
from exact_solutions import example
from properties.dense_meshes import random_mesh

import hybridc as hc

# Whether the unknown is a vector.
METHODS = {"poisson_hho": False, "poisson_dg": False, "poisson_hdg": False, "elasticity_hho": True, "stokes_hho": True}
CHANGES = {
    "renumbered": {"shuffle": True},
    "rotated": {"turn": 1},
    "mirrored": {"turn": -1},
    "moved": {"shift": 1e4},
    "tiny": {"scale": 1e-6},
    "huge": {"scale": 1e6},
    "tiny and all else": {"shuffle": True, "turn": 1, "shift": 30, "scale": 1e-6},
    "huge and all else": {"shuffle": True, "turn": -1, "shift": 30, "scale": 1e6},
}


def rebuilt(dense, points, rng):
    """The mesh with its vertices, cells, faces and loops in any order, and the old number of each cell."""
    numbers, order = rng.permutation(len(points)), rng.permutation(len(dense.cells))

    def turned(loop):
        return np.roll(numbers[loop], rng.integers(len(loop)))[:: rng.choice([1, -1])].tolist()

    points, cells = points[np.argsort(numbers)], [dense.faces[cell] for cell in order]
    if dense.dim == 2:
        return hc.Mesh.from_polygons(points, [turned([a for a, _ in faces]) for faces in cells]), order
    cells = [[turned(faces[i]) for i in rng.permutation(len(faces))] for faces in cells]
    return hc.Mesh.from_polyhedra(points, cells), order


@cache
def measured(method, dim, shuffle=False, turn=0, shift=0.0, scale=1.0):
    """Each cell's mean and the errors, in the original frame. Polynomial data takes the rule out of the result."""
    dense, rng = random_mesh(dim, 5), np.random.default_rng(1)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0] if turn else np.eye(dim)
    rotation[0] *= np.sign(np.linalg.det(rotation)) * (turn or 1)
    offset = shift * rng.uniform(0.5, 1, (dim, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*reversed the orientation")
        points = (scale * (rotation @ dense.points.T + offset)).T
        mesh, order = rebuilt(dense, points, np.random.default_rng(int(shuffle)))

    def data(formula, factor=1.0):
        def value(x):
            y = rotation.T @ (x / scale - offset)
            return factor * (rotation @ formula(y) if METHODS[method] else formula(y)[0])

        return value

    boundary = data(lambda y: y**4 + y[::-1] * y[0] + 1)
    solver = example(method, dim=dim, k=1).Solver(mesh, quadrature_degree=8)
    u = solver.solve(f=data(lambda y: 3 + y**3 - y[::-1], scale**-2), g=boundary)["u"]
    means = u.integrate(per_cell=True)[np.argsort(order)] / scale**dim
    means = means @ rotation if METHODS[method] else means
    errors = u.l2_error(boundary) / scale ** (dim / 2), u.h1_error(0) / scale ** (dim / 2 - 1)
    return np.append(means, errors)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_the_solution_does_not_depend_on_the_description(method, dim, change):
    expected = measured(method, dim)
    assert np.abs(measured(method, dim, **CHANGES[change]) - expected).max() < 1e-9 * np.abs(expected).max()
