"""Flows and nearly incompressible solids take as many iterations on any mesh, for any lam and in any units."""

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import chequered, elasticity, stokes, stretched

from hybridc import meshes

pytestmark = pytest.mark.filterwarnings("error")
square, voronoi = meshes.unit_square, meshes.voronoi_square


def iterations(case, accuracy, route):
    """For a load of order 1, whose answer does not shrink with lam, and against factors."""
    rhs = case.exact / len(case.exact) * (case.structure.unknowns().field < 2)
    solver, wanted = case.prepare("iterative"), case.prepare("direct").solve(rhs)
    assert np.abs(solver.solve(rhs) - wanted).max() < accuracy * np.abs(wanted).max()
    assert route in solver.info["linear_solver"]
    return solver.info["iterations"]


@pytest.mark.parametrize("mesh", [square, voronoi])
def test_lam_and_size_do_not_matter(mesh):
    counts = [
        iterations(elasticity(mesh(n), lam=lam), 1e-13 * n * lam + 1e-11, "pressures")
        for n in (6, 30)
        for lam in (1e3, 1e8)
    ]
    assert max(counts) <= min(1.5 * min(counts), 35)


def periodic():
    return square(12).periodic("left", "right")


def disc(mesh, lam):
    return np.where(np.linalg.norm(mesh.cell_centroids - 0.5, axis=1) < 0.3, lam, 1.0)


SOLIDS = {
    "cantilever": lambda: elasticity(voronoi(12), "left", lam=1e6),
    "two materials in a closed box": lambda: elasticity(square(12), lam=1e4 * chequered(square(12), 100)),
    "inclusion": lambda: elasticity(voronoi(12), lam=disc(voronoi(12), 1e6)),
    "graded": lambda: elasticity(square(12).transformed(lambda x: x * np.hypot(*x)), lam=1e6),
    "periodic": lambda: elasticity(periodic(), "bottom", lam=1e6),
    "micrometres": lambda: elasticity(stretched(voronoi(8), 1e-6, 1e-6), lam=1e6),
    "negative": lambda: (case := elasticity(voronoi(8), lam=1e6)).with_matrix(-case.matrix),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_solids(name):
    assert iterations(SOLIDS[name](), 1e-6, "pressures") <= 40


def with_compliance(case, compliance):
    return case.with_matrix(case.matrix - sp.diags(compliance * (case.structure.unknowns().field == 2)))


FLOWS = {
    "closed": lambda: stokes(square(24)),
    "outflow": lambda: stokes(voronoi(12), "left", multiplier=False),
    "graded": lambda: stokes(square(12).transformed(lambda x: x * np.hypot(*x))),
    "periodic": lambda: stokes(periodic(), "bottom", multiplier=False),
    "compressible": lambda: with_compliance(stokes(square(12), multiplier=False), 1e-4),
}


@pytest.mark.parametrize("name", FLOWS)
def test_flows(name):
    assert iterations(FLOWS[name](), 1e-10, "block multilevel") <= 35


@pytest.mark.parametrize("factors", [(-1.0, 1, 1), (1, -1e-9, 1e9)])
def test_signs_and_units_of_a_flow_do_not_matter(factors):
    case = stokes(voronoi(8))
    rows = np.array([1, *factors])[case.structure.unknowns().field]
    error, info = case.with_matrix(sp.diags(rows) @ case.matrix).solve("iterative")
    assert error < 1e-9 and info["iterations"] <= 35
