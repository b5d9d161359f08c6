"""Beside the values that a wild step or guess reaches, any solution looks like zero."""

import numpy as np
import pytest
from time_forms import PLANE

import hybridc as hc
from hybridc import dF, dx


def test_a_solution_far_below_the_largest_iterate_is_not_zero(quick_builds):
    U = hc.MixedSpace(uT=hc.CellSpace(PLANE, 0), uF=hc.FacetSpace(PLANE, 0))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (uT + hc.max_value(uT, 0) - hc.Constant(PLANE, "f")) * vT * dx + (uT - uF) * (vT - vF) * dF
    solver = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(2))
    for guess in np.geomspace(1e20, 1e60, 9):
        for f in (0.0, 2.0):
            solution = solver.solve({"uT": guess, "uF": guess / 3}, f=f)
            assert solution["uT"].integrate() == pytest.approx(f / 2)


def test_short_steps_do_not_skip_a_jump_in_the_stored_heat(quick_builds):
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0))
    (u,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (hc.Dt(u + 10 * hc.sign(u - 273)) - hc.Constant(PLANE, "f")) * v * dx
    solver = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(1))
    with pytest.raises(hc.SolveError):  # no temperature holds the heat that is there at the end
        list(solver.steps({"u": 272}, [0, 1], hc.schemes.DIRK(3, tolerance=1e-4), f=5))
