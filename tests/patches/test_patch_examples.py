import runpy

import numpy as np
import pytest
import sympy
from exact_solutions import example
from shared_files import ROOT

import hybridc as hc


def script(name):
    return runpy.run_path(str(ROOT / "examples" / f"run_{name}.py"))


@pytest.mark.parametrize("k", [1, 3])
def test_schwarz_iterations_stay_bounded_only_with_the_coarse_level(k):
    iterations, meshes = script("schwarz")["iterations"], [hc.meshes.voronoi_square(n) for n in (8, 16, 32)]
    assert all(5 < iterations(mesh, k, coarse_level=True) <= 24 for mesh in meshes)
    assert 1.6 < iterations(meshes[1], k, coarse_level=False) / iterations(meshes[0], k, coarse_level=False) < 2.2


def test_schwarz_works_on_polyhedra():
    assert 5 < script("schwarz")["iterations"](hc.meshes.random_voronoi(60, 3, seed=0), 1, coarse_level=True) <= 30


@pytest.mark.parametrize("k", [0, 1])
def test_recovery_gains_an_order(k):
    coarse, fine = (script("patch_recovery")["errors"](hc.meshes.voronoi_square(n), k) for n in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx([k + 1, k + 2], abs=0.2)


def test_recovery_reproduces_its_polynomials_on_cells_that_are_not_convex():
    x, y, z = sympy.symbols("x y z")
    mesh, u = hc.meshes.agglomerate(hc.meshes.unit_cube(4, cell="hex"), 12), x * y - z**2 + x
    solutions = hc.PatchSolver(example("patch_recovery", dim=3, k=1), hc.Patches.cells(mesh).grown()).solve(u=u)
    assert solutions.field("recovered", "own").l2_error(u) < 1e-12
