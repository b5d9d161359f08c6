"""A wave on a straight line looks like rounding errors from afar, and Newton's steps wander over it."""

import numpy as np
import pytest
from time_forms import PLANE

import hybridc as hc
from hybridc import Dt, dx


def test_steps_that_wander_over_a_periodic_law_are_no_solution(quick_builds):
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0))
    (u,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    a, f = hc.Constant(PLANE, "a"), hc.Constant(PLANE, "f")
    solver = hc.compile(hc.Problem((Dt(u + a * hc.cos(u)) - f) * v * dx == 0)).Solver(hc.meshes.unit_square(1))
    solved = 0
    for height in np.geomspace(0.5, 2e4, 16):
        try:
            (solution,) = solver.steps({"u": 0}, [0, 1], hc.schemes.BDF(1, dt=0.25), a=height, f=-height / 2)
        except hc.SolveError as error:
            assert "Newton's method" in str(error)
            continue
        value = solution["u"].integrate()
        assert value + height * np.cos(value) == pytest.approx(height / 2, rel=1e-4)
        solved += 1
    assert solved
