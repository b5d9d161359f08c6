"""What a run does besides converging: its steps, its failures, restarts and memory."""

import gc
import sys
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
import sympy
from sympy.abc import t, x
from time_forms import MESH, PLANE, cells, flow, flow_case, heat, heat_case, last

import hybridc as hc
from hybridc import Dt, dx

BDF, DIRK, IMEX, RK = hc.schemes.BDF, hc.schemes.DIRK, hc.schemes.IMEX, hc.schemes.RK
ONE_CELL = hc.meshes.unit_square(1, "quad")
pytestmark = pytest.mark.filterwarnings("error")


def ode(initial, times, scheme, **data):
    return last(cells().Solver(ONE_CELL).steps(initial, times, scheme, **data))


@pytest.mark.parametrize("origin", [0, 1e7])
def test_steps_land_on_the_times_with_one_factorisation(origin):
    times = origin + np.linspace(0, 0.7, 8)
    run = list(heat().Solver(MESH).steps({}, times, BDF(2, dt=0.03), f=1, g=0, b=0))
    assert [each.t for each in run] == list(times[1:]) and [each.info.steps for each in run] == list(range(4, 29, 4))
    assert [each.info.reused_factors for each in run] == [False] + [True] * 6


def test_every_kind_of_value_may_depend_on_time():
    solver, u = heat().Solver(MESH), t * x**2 + 1
    sides = {("left", "top"): u, ("right", "bottom"): lambda x, t: t * x[0] ** 2 + 1}
    source = lambda x, t: x[0] ** 2 - 2 * t * (1 + t) + 2 * t**2 * x[0]  # noqa: E731
    end = last(solver.steps({"uT": u}, [1, 2], BDF(1, dt=0.25), f=source, g=sides, nu=1 + t, b=t))
    assert end["u"].l2_error(u.subs(t, 2)) < 1e-12 and end.info.factorisations == 4


def test_a_function_of_x_is_read_again_after_each_solution():
    scale = [0.0]
    run = heat().Solver(MESH).steps({}, [0, 9, 18], BDF(1, dt=1), f=0, g=lambda x, unused=0: scale[0])
    assert next(run)["total"] == 0
    scale[0] = 2.0
    assert next(run)["total"] == pytest.approx(2)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_error_follows_the_tolerance(order):
    (u, data), solver = heat_case(), heat().Solver(MESH, threads=1)
    for tolerance in (1e-3, 1e-6):
        end = last(solver.steps({"uT": u}, [0, 1], DIRK(order, tolerance=tolerance), **data))
        assert end["u"].l2_error(u.subs(t, 1)) < 10 * tolerance and end.info.steps < 200
        assert end.info.factorisations < 15


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_tolerance_holds_for_a_small_field_beside_a_large_one(unit):
    end = ode({"u": unit, "w": 1}, [0, 1], DIRK(3, tolerance=1e-6), f=unit * 5 * sympy.cos(5 * t), c=-1)
    assert end["u"].integrate() / unit == pytest.approx(1 + np.sin(5), abs=1e-5)
    assert end["w"].integrate() == pytest.approx(np.exp(-1), abs=1e-5)


def test_a_tolerance_copes_with_zeros_a_slow_start_and_a_jump():
    assert ode({}, [0, 1], DIRK(2, tolerance=1e-6), f=9 * t**8)["u"].integrate() == pytest.approx(1, abs=1e-3)
    end = last(flow().Solver(MESH).steps({}, [0, 1], DIRK(2, tolerance=1e-3), f=0, g=[1, 0]))
    assert end["uT"].l2_error([1, 0]) < 1e-3 and end.info.steps < 60


def test_a_step_whose_newton_iteration_fails_is_tried_again():
    """u' = u^2 has no implicit step longer than about 1 / (4 gamma u)."""
    end = ode({"u": 1}, [0, 0.99], DIRK(4, tolerance=1e-6), b=1)
    assert end["u"].integrate() == pytest.approx(100, rel=3e-3)
    solver = cells().Solver(ONE_CELL, newton_iterations=3)
    end = last(solver.steps({"u": 100}, [0, 100], DIRK(2, tolerance=1e-2), b=-1))
    assert end.info.rejected_steps and end["u"].integrate() == pytest.approx(0.01, abs=0.01)


@pytest.mark.parametrize(
    ("scheme", "data", "message"),
    [
        (DIRK(3, tolerance=1e-3), {"b": 1}, r"from t = (0\.99|1\.00).*blows up"),
        (BDF(2, dt=0.1), {"b": 1}, r"from t = 0\.\d.*Lower dt"),
        (RK(3, dt=0.1), {"a": -1e4}, r"limit of stability"),
        (RK(2, dt=0.1), {"b": 1}, r"from t = 1.*limit of stability"),
    ],
)
def test_a_run_that_blows_up_says_when_and_why(scheme, data, message):
    with pytest.raises(hc.SolveError, match=message):
        ode({"u": 1}, [0, 8], scheme, **data)


@pytest.mark.parametrize(
    ("scheme", "rate"), [(RK(4, dt=0.1), -30), (RK(3, dt=2.7), -100), (RK(2, dt=0.1), -22), (IMEX(2, dt=0.1), -20)]
)
def test_an_unstable_run_that_stays_finite_warns(scheme, rate):
    with pytest.warns(hc.HybridcWarning, match="unstable.*limit of stability"):
        ode({"u": 1}, [0, 8], scheme, a=rate)


@pytest.mark.parametrize("scheme", [RK(3, dt=0.01), IMEX(3, dt=0.01), BDF(3, dt=0.01)])
def test_true_growth_is_no_blow_up(scheme):
    assert ode({"u": 1}, [0, 4], scheme, a=5)["u"].integrate() == pytest.approx(np.exp(20), rel=0.01)
    assert ode({}, [0, 1], scheme, f=9 * t**8)["u"].integrate() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("scheme", "gap"), [(DIRK(4, dt=0.05), 1e-9), (BDF(3, dt=0.01), 1e-5)])
def test_a_restart_from_a_file_goes_on_like_the_unbroken_run(scheme, gap, tmp_path):
    u, data = flow_case()
    half, whole = flow().Solver(MESH).steps({"uT": u}, [0, 0.1, 0.2], scheme, **data)
    half.save(tmp_path / "half.npz")
    loaded = hc.load(tmp_path / "half.npz")
    (end,) = flow().Solver(loaded.mesh).steps(loaded, [loaded.t, 0.2], scheme, **data)
    assert end["uT"].l2_error(whole["uT"]) < gap


@cache
def ratchet(with_rate):
    """u follows sin(t), at once or with a lag, and the state remembers its largest value."""
    V, peak = hc.CellSpace(PLANE, 0), hc.State(PLANE, "peak")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    F = ((Dt(u) - hc.cos(hc.Time(PLANE))) if with_rate else (u - hc.sin(hc.Time(PLANE)))) * v * dx
    return hc.compile(hc.Problem(F == 0, updates={peak: hc.max_value(peak, u)})).Solver(MESH)


@pytest.mark.parametrize("with_rate", [False, True])
def test_a_tolerance_says_that_it_does_not_control_states(with_rate):
    with pytest.warns(hc.HybridcWarning, match="tolerance does not control.*'peak'"):
        ratchet(with_rate).steps({}, [0, 1], DIRK(2, tolerance=1e-3))


@pytest.mark.parametrize("with_rate", [False, True])
@pytest.mark.parametrize("scheme", [BDF(3, dt=0.05), RK(4, dt=0.05), DIRK(4, dt=0.05, tolerance=1e-6)])
def test_states_pass_from_step_to_step_and_through_a_file(scheme, with_rate, tmp_path):
    warnings.filterwarnings("ignore", "The tolerance does not control")
    last(ratchet(with_rate).steps({}, [0, 2], scheme)).save(tmp_path / "two.npz")
    end = last(ratchet(with_rate).steps(hc.load(tmp_path / "two.npz"), [2, 3], scheme))
    assert end["peak"].integrate() == pytest.approx(1, abs=1e-3)
    assert end["u"].integrate() == pytest.approx(np.sin(3), abs=1e-3)


def test_a_form_with_time_and_no_rate_can_be_solved_at_one_time():
    solution = ratchet(False).solve(t=0.5)
    assert solution.t == 0.5 and solution["u"].integrate() == pytest.approx(np.sin(0.5))
    with pytest.raises(hc.DataError, match=r"solve\(t=0.5\)"):
        ratchet(False).solve()


def test_rk_refuses_what_it_cannot_step():
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0), p=hc.CellSpace(PLANE, 0))
    (u, p), (v, q) = hc.TrialFunctions(U), hc.TestFunctions(U)
    solver = hc.compile(hc.Problem((Dt(u) + p) * v * dx + (u - hc.Time(PLANE)) * q * dx == 0)).Solver(ONE_CELL)
    assert last(solver.steps({}, [0, 1], DIRK(2, dt=0.5)))["p"].integrate() == pytest.approx(-1)
    with pytest.raises(hc.DataError, match="a pressure"):
        solver.steps({}, [0, 1], RK(2, dt=1))


def test_memory_stays_flat():
    run, used = ratchet(True).steps({}, np.arange(301.0), BDF(2, dt=1)), []
    tracemalloc.start()
    for solution in run:
        if solution.t in (100, 300):
            gc.collect()
            sys._clear_type_cache()  # it holds up to 4,096 names of attributes
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] < used[0] + 20_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.solve(f=0, g=0), "Call steps"),
        (lambda s: s.steps({}, [0], BDF(1, dt=1), f=0, g=0), "two or more increasing"),
        (lambda s: s.steps({}, [0, 1, 1], BDF(1, dt=1), f=0, g=0), "two or more increasing"),
        (lambda s: s.steps({}, [0, 1], "bdf", f=0, g=0), "takes a scheme"),
        (lambda s: s.steps({"ut": 0}, [0, 1], BDF(1, dt=1), f=0, g=0), "Did you mean 'uT'"),
        (lambda s: s.steps(1.0, [0, 1], BDF(1, dt=1), f=0, g=0), "initial values are"),
        (lambda s: s.steps({}, [0, 1], BDF(1, dt=1), f=0), "Missing data: 'g'"),
        (lambda s: BDF(4, dt=1), "from 1 to 3"),
        (lambda s: RK(2), "needs a step"),
        (lambda s: IMEX(2, dt=-1), "positive"),
        (lambda s: DIRK(2, tolerance=2), "between 0 and 1"),
        (lambda s: hc.PatchSolver(flow(), hc.Patches(MESH, [[0]])), "steady problems"),
    ],
)
def test_slips(call, message):
    with pytest.raises(hc.DataError, match=message):
        call(flow().Solver(MESH))
