import csv
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest
import sympy
from exact_solutions import DISPLACEMENT, PRESSURE, SCALAR, VELOCITY, X, example, gradient, manufactured
from shared_files import MESHES, SHARED

import hybridc as hc

FILES = {"elasticity": "elasticity_hho", "stokes": "stokes_hho"}


def reference_rows():
    """Those on generated meshes are in the project. ../shared adds rows on mesh files."""
    cases = defaultdict(lambda: defaultdict(dict))
    for folder in (folder for folder in (Path(__file__).parent, SHARED) if folder.is_dir()):
        lines = (folder / "reference_errors.csv").read_text().splitlines()
        for row in csv.DictReader(line for line in lines if not line.startswith("#")):
            dim = 3 if row["mesh"].startswith("3d") else 2
            cases[row["method"], dim, int(row["k"])][row["mesh"]].setdefault(row["error"], float(row["value"]))
    return cases


CASES = reference_rows()


@cache
def mesh_named(name):
    if name.startswith("voronoi_square"):
        return hc.meshes.voronoi_square(int(name[len("voronoi_square(") : -1]))
    return hc.read_mesh(MESHES / name)


@cache
def exact_solution(method, dim):
    """The data, and for each error the output and the exact value."""
    u = {"elasticity": DISPLACEMENT, "stokes": VELOCITY}.get(method, SCALAR)[dim]
    du = sympy.Matrix(gradient(u, dim))
    data = manufactured(FILES.get(method, "poisson_hho"), u, *[PRESSURE[dim]] * (method == "stokes"))
    mean = sympy.integrate(PRESSURE[dim], *((axis, 0, 1) for axis in X[:dim]))
    errors = {"l2": ("u", u), "h1": ("u", du), "flux": ("flux", -du), "pressure": ("p", PRESSURE[dim] - mean)}
    return data, errors | ({"strain": ("strain", (du + du.T) / 2)} if method == "elasticity" else {})


@pytest.mark.parametrize(("method", "dim", "k"), CASES)
def test_errors_match_the_reference(method, dim, k):
    compiled = example(FILES.get(method, f"poisson_{method}"), dim=dim, k=k)
    data, exact = exact_solution(method, dim)
    for mesh, errors in CASES[method, dim, k].items():
        solution = compiled.Solver(mesh_named(mesh), quadrature_degree=12).solve(**data)
        for error, expected in errors.items():
            name, value = exact[error]
            found = solution[name].h1_error(value) if error == "h1" else solution[name].l2_error(value)
            assert abs(found - expected) <= 1e-6 * expected + 1e-10, (mesh, error, found, expected)
