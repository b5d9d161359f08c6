"""Latent heat makes Newton's steps cycle over a narrow ramp. From afar that looks linear, as rounding errors do."""

import pytest
from time_forms import PLANE, viscous

import hybridc as hc
from hybridc import Dt, dx


def test_steps_that_cycle_over_a_melting_range_are_no_solution(quick_builds):
    U = hc.MixedSpace(uT=hc.CellSpace(PLANE, 1), uF=hc.FacetSpace(PLANE, 1))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f = hc.Coefficient(PLANE, "f", default=0)
    k, latent = hc.Constant(PLANE, "k", default=1), hc.Constant(PLANE, "L", default=0)
    enthalpy = uT + latent * hc.min_value(1, hc.max_value(0, (uT - 273) / 0.01))
    F = (Dt(enthalpy) - f) * vT * dx + k * viscous(uT, uF, vT, vF)
    solver = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(2))

    def temperature(scheme):
        *_, solution = solver.steps({"uT": 263}, [0, 0.1, 0.2], scheme, L=80, f=100)
        return solution["uT"].integrate()

    exact = pytest.approx(273 + 10 / 8001, abs=1e-5)
    assert temperature(hc.schemes.DIRK(3, tolerance=1e-5)) == exact
    try:
        assert temperature(hc.schemes.DIRK(4, dt=0.1)) == exact
    except hc.SolveError as error:
        assert "Newton's method" in str(error)
