"""Every scheme shows its order."""

import numpy as np
import pytest
from sympy.abc import t
from time_forms import MESH, cells, flow, flow_case, heat, heat_case, last, rate

import hybridc as hc

BDF, DIRK, IMEX, RK = hc.schemes.BDF, hc.schemes.DIRK, hc.schemes.IMEX, hc.schemes.RK
IMPLICIT = [(BDF, 1), (BDF, 2), (BDF, 3), (DIRK, 2), (DIRK, 3), (DIRK, 4), (IMEX, 2), (IMEX, 3)]
# The orders that the manual gives for a stiff problem, where DIRK loses some. It keeps them all in the last test.
STIFF_DIRK = {2: 1.8, 3: 2.3, 4: 2.9}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("kind", "order"), IMPLICIT)
def test_with_facet_unknowns_and_dirichlet_values_that_change(kind, order, nonlinear):
    (u, data), solver = heat_case(nonlinear), heat(nonlinear).Solver(MESH, threads=1, newton_tolerance=1e-12)
    count = 8 if kind is DIRK else 16
    ends = [last(solver.steps({"uT": u}, [0, 0.5], kind(order, dt=0.5 / n), **data)) for n in (count, 2 * count)]
    errors = [end["u"].l2_error(u.subs(t, 0.5)) for end in ends]
    expected = STIFF_DIRK[order] if kind is DIRK else order
    assert expected - (0.6 if nonlinear else 0.1) < rate(errors) < order + 0.5
    assert ends[1].info.steps == 2 * count and (nonlinear or ends[1].info.factorisations == 1)


@pytest.mark.parametrize(("kind", "order"), IMPLICIT)
def test_with_a_pressure(kind, order):
    (u, data), solver = flow_case(), flow().Solver(MESH, threads=1, newton_tolerance=1e-12)
    steps = (1 / 16, 1 / 32) if kind is DIRK else (1 / 32, 1 / 64)
    ends = [last(solver.steps({"uT": u}, [0, 0.5], kind(order, dt=dt), **data)) for dt in steps]
    errors = np.array([[end["uT"].l2_error(u.subs(t, 0.5)), end["p"].l2_error(0)] for end in ends])
    expected = {2: 1.2, 3: 3, 4: 2.4}[order] if kind is DIRK else order
    assert (rate(errors) > expected - 0.25).all()
    assert ends[1].info.factorisations <= (1 if kind is IMEX else 8)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("order", [2, 3, 4])
def test_explicit_steps_with_facet_unknowns(order, nonlinear):
    (u, data), solver = heat_case(nonlinear, 1e-3), heat(nonlinear).Solver(MESH, threads=1, newton_tolerance=1e-12)
    ends = [last(solver.steps({"uT": u}, [0, 0.25], RK(order, dt=dt), **data)) for dt in (1 / 32, 1 / 64)]
    errors = [end["uF"].l2_error(u.subs(t, 0.25)) for end in ends]
    assert rate(errors) == pytest.approx(order, abs=0.25)
    assert nonlinear or ends[1].info.factorisations == 1


@pytest.mark.parametrize(("kind", "order"), [*IMPLICIT, (RK, 2), (RK, 3), (RK, 4)])
def test_on_uneven_times(kind, order):
    """u' = -u^2, and w' = 2 t from a late origin."""
    solver = cells().Solver(hc.meshes.unit_square(1), newton_tolerance=1e-13)
    times, errors = 100 + np.array([0, 0.13, 0.131, 0.5, 0.77, 1]), []
    for dt in (1 / 40, 1 / 80):
        run = list(solver.steps({"u": 1}, times, kind(order, dt=dt), b=-1, d=2))
        assert [each.t for each in run] == list(times[1:])
        errors.append(run[-1]["u"].l2_error(0.5))
    assert rate(errors) == pytest.approx(order, abs=0.45)
    assert order == 1 or run[-1]["w"].l2_error(101**2 - 100**2) < 1e-9
    assert kind is not RK or run[-1].info.factorisations == 0
