"""The gallery's heat equation and eigenvalue problem."""

from xml.etree import ElementTree

import numpy as np
import pytest
from exact_solutions import x, y

import hybridc as hc


def test_bdf2_has_second_order_with_one_factorisation(script):
    run = script("heat_hho")
    assert run.order == pytest.approx(2, abs=0.1)
    assert run.factorisations == 1


def test_the_heat_series_lists_every_step(script):
    folder = script("heat_hho").folder
    steps = list(ElementTree.parse(folder / "heat_hho.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == pytest.approx(0.05 * np.arange(1, 16))
    assert all((folder / step.get("file")).exists() for step in steps)


def test_an_earlier_solution_passes_through_the_reconstruction(script):
    """The theta step applies it to the old level, and is exact for a cubic that changes linearly in time."""
    solver = script("heat_hho").heat.Solver(hc.meshes.voronoi_square(3))
    shape, laplacian, dt = x**3 + x * y**2, 8 * x, 0.5
    oldT = oldF = shape
    for time in (1 + dt, 1 + 2 * dt, 1 + 3 * dt):
        f = shape - (time - dt / 3) * laplacian
        solution = solver.solve(f=f, g=time * shape, dt=dt, first=1, oldT=oldT, oldF=oldF, olderT=oldT)
        oldT, oldF = solution["uT"], solution["uF"]
        assert solution["u"].l2_error(time * shape) < 1e-11


def test_the_l_shape_has_the_published_eigenvalues(script):
    run = script("laplace_eigen_hho")
    assert run.values[0] == pytest.approx(9.639723844021941, rel=1e-5)
    assert run.values[2] == pytest.approx(2 * np.pi**2, rel=1e-5)
    assert (run.values < 100).sum() == 19
    assert [mode["u"].l2_error(0) for mode in run.modes] == pytest.approx(np.ones(20))


def test_smooth_eigenvalues_converge_at_twice_the_energy_rate(script):
    form, exact = script("laplace_eigen_hho").laplace, np.pi**2 * np.array([2, 5, 5, 8])
    coarse, fine = (form.Solver(hc.meshes.unit_square(n, "quad")).eigenpairs(4)[0] - exact for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx([4] * 4, abs=0.15)
