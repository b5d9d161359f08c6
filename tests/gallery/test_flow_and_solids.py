"""The gallery's flows and solids, against published values and exact solutions."""

import numpy as np
import pytest
import sympy
from exact_solutions import VELOCITY, gradient, manufactured, x, y

import hybridc as hc


def test_kovasznay_flow_converges_at_the_optimal_rates(script):
    assert script("navier_stokes_hho").rates == pytest.approx([3, 2, 2], abs=0.1)


def test_cylinder_is_inside_the_bands_of_schafer_and_turek(script):
    run = script("navier_stokes_hho")
    assert 5.57 < run.drag < 5.59
    assert 0.0104 < run.lift < 0.0110
    assert 0.1172 < run.pressure_difference < 0.1176


def test_navier_stokes_converges_to_a_manufactured_solution(script):
    u, form = VELOCITY[2], script("navier_stokes_hho").enclosed
    data = manufactured("navier_stokes_hho", u, x * y**2, nu=0.5)
    coarse, fine = (form.Solver(hc.meshes.voronoi_square(n)).solve(**data)["u"].l2_error(u) for n in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.25)


def test_cooks_membrane_has_the_published_deflections(script):
    deflections = script("cook_membrane").deflections
    assert deflections["plane stress"] == pytest.approx(23.97, abs=0.01)
    assert deflections["plane strain"] == pytest.approx(16.43, rel=0.005)


def test_newton_converges_quadratically_on_the_neo_hookean_energy(script):
    run = script("neo_hookean_hho")
    assert run.residuals[-1] < 1e-11 * run.residuals[0] and len(run.residuals) <= 7
    history = run.solver.solve(f=0, g=run.shaft_turned(15), lam=10).info.residual_history
    residuals = np.array(history[1:-1])  # the first has the boundary's jump, and the last is rounding error
    assert len(residuals) >= 3 and residuals[-1] < 1e-6
    assert (residuals[1:] < residuals[:-1] ** 2).all()


def test_a_slightly_turned_bush_stores_the_energy_of_linear_elasticity(script):
    run = script("neo_hookean_hho")
    energy = run.solver.solve(f=0, g=run.shaft_turned(1), lam=10)["energy"]
    assert energy == pytest.approx(2 * np.pi * np.radians(1) ** 2 * 0.4**2 / (1 - 0.4**2), rel=0.005)


def test_neo_hookean_elasticity_converges_at_the_optimal_rates(script):
    u = sympy.Matrix([sympy.sin(x + 2 * y), sympy.cos(2 * x - y)]) / 5
    form, data = script("neo_hookean_hho").rubber, manufactured("neo_hookean_hho", u, lam=2)
    fields = [form.Solver(hc.meshes.voronoi_square(n)).solve(**data)["u"] for n in (8, 16)]
    coarse, fine = np.array([[field.l2_error(u), field.h1_error(gradient(u, 2))] for field in fields])
    assert np.log2(coarse / fine) == pytest.approx([3, 2], abs=0.15)


def test_fluxes_balance_in_a_faulted_reservoir(script):
    run = script("reservoir_hho")
    assert run.imbalance < 1e-10 and run.injected == pytest.approx(run.produced, rel=1e-10)
    assert run.injected == pytest.approx(749.5, rel=1e-3)
    layers = run.data["K"][run.mesh.facet_cells[run.mesh.facet_cells[:, 1] >= 0]]
    assert abs(layers[:, 0] - layers[:, 1]).max() > 2  # only the fault joins layers so far apart
