"""The gallery's examples with Dt or controls, against exact solutions and published values."""

import numpy as np
import pytest
from shared_files import ROOT

import hybridc as hc


def test_one_heat_form_serves_every_scheme(script):
    run = script("transient_heat_hho")
    assert run.orders == pytest.approx({"BDF(2)": 2, "BDF(3)": 3, "DIRK(4)": 3.2}, abs=0.3)
    assert run.error < 1e-4


def test_waves_converge_by_explicit_and_implicit_steps(script):
    run = script("waves_hho")
    assert run.rates == pytest.approx({"explicit": 3, "implicit": 3}, abs=0.15)
    energies = [solution["energy"] for solution in run.solutions]
    assert energies == sorted(energies, reverse=True) and energies[-1] > 0.98 * energies[0]


def test_terzaghis_pressure_is_met_without_oscillation(script):
    run = script("biot_hho")
    assert max(error for time, error in run.errors.items() if time >= 1e5) < 0.005
    for pressure in run.profiles.values():
        by_depth = pressure[np.argsort(run.depths)] / run.undrained
        assert by_depth.min() > 0 and by_depth.max() < 1 + 1e-6 and np.diff(by_depth).min() > -1e-6


def test_a_coarse_run_past_the_cylinder_has_about_the_published_forces(script):
    run = script("unsteady_flow_hho")
    assert run.drag.max() == pytest.approx(2.950921575, rel=0.01) and run.lift.max() == pytest.approx(0.47795, rel=0.15)
    assert run.times[run.drag.argmax()] == pytest.approx(3.93625, abs=0.04)


def test_explicit_steps_with_a_pressure_are_refused():
    mesh = hc.meshes.voronoi_square(4)
    for tag in ("inlet", "walls", "obstacle", "outlet"):
        mesh.tag_facets(tag, lambda x: x[0] < 0.5)
    solver = hc.compile(ROOT / "examples" / "unsteady_flow_hho.py").Solver(mesh)
    for initial in ({}, {"uT": [1, 1], "uF": [1, 1], "p_mean": 10}):
        with pytest.raises(hc.SolveError, match="pressure.*use IMEX"):
            list(solver.steps(initial, [0, 1e-5], hc.schemes.RK(2, dt=1e-5), g=[0.01, 0.01]))


def test_the_cantilever_stiffens_within_its_budget(script):
    run = script("topology_optimisation")
    density = run.weights @ run.design
    assert run.history[-1] < run.history[0] / 5 and density @ run.volumes == pytest.approx(0.4 * run.volumes.sum())
    assert np.mean((density < 0.1) | (density > 0.9)) > 0.6
