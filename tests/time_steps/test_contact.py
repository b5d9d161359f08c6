"""A step that is short because the Jacobian is too stiff is no convergence."""

from functools import cache

import numpy as np
import pytest
import sympy
from time_forms import PLANE, last

import hybridc as hc
from hybridc import Dt, dx

MESH = hc.meshes.unit_square(3, "quad")
PENALTIES = [(1e10, 1e-10), (1e12, 1e-10), (1e6, 1e-6), (1e12, 1e-13), (1e4, 1e-3)]
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("quick_builds")]


@cache
def obstacle(moves):
    """In units of L, and with the equation scaled by `row`."""
    V = hc.CellSpace(PLANE, 0)
    P, L, row, f = (hc.Constant(PLANE, name, default=1) for name in ("P", "L", "row", "f"))
    u = hc.TrialFunction(V)
    F = (Dt(u) if moves else u) / L + P * hc.max_value(u / L - 1, 0) - f
    return hc.compile(hc.Problem(row * F * hc.TestFunction(V) * dx == 0))


@pytest.mark.parametrize(("L", "row"), [(1, 1), (1e-9, 1e7), (1e8, 1e-11)])
@pytest.mark.parametrize(("penalty", "tolerance"), PENALTIES)
@pytest.mark.parametrize("pressed", [2, 1000])
def test_steady_contact_is_released_in_one_cell_or_in_all(pressed, penalty, tolerance, L, row):
    solver, data = obstacle(False).Solver(MESH, newton_tolerance=tolerance), {"P": penalty, "L": L, "row": row}
    for start in (solver.solve(f=pressed, **data), {"u": 2 * L}):
        for f in (np.full(9, 0.5), np.array([0.9, *[3 * pressed] * 8])):
            found = solver.solve(start, f=f, **data)["u"].integrate(per_cell=True) * 9 / L
            assert found == pytest.approx(np.minimum(f, (f + penalty) / (1 + penalty)), rel=10 * tolerance)


@pytest.mark.parametrize(("penalty", "tolerance"), PENALTIES[:3])
@pytest.mark.parametrize("scheme", [hc.schemes.BDF(2, dt=0.1), hc.schemes.DIRK(2, dt=0.1)])
def test_contact_is_released_in_a_run(scheme, penalty, tolerance):
    solver = obstacle(True).Solver(MESH, newton_tolerance=tolerance)
    end = last(solver.steps({"u": 0.9}, [0, np.pi], scheme, P=penalty, f=sympy.cos(sympy.Symbol("t"))))
    assert end["u"].integrate() == pytest.approx(0, abs=0.04)
