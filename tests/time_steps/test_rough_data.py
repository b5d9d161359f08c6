"""Properties of time stepping with data that is rough in time, and with States."""

from functools import cache

import numpy as np
import pytest
import sympy
from sympy.abc import t
from time_forms import MESH, PLANE, flow, flow_case, heat, last

import hybridc as hc
from hybridc import Dt, dx

BDF, DIRK, IMEX, RK = hc.schemes.BDF, hc.schemes.DIRK, hc.schemes.IMEX, hc.schemes.RK
ONE_CELL = hc.meshes.unit_square(1, "quad")
IMPLICIT = [(BDF, 1), (BDF, 2), (BDF, 3), (DIRK, 2), (DIRK, 3), (DIRK, 4)]
EXPLICIT = [(RK, 2), (RK, 3), (RK, 4)]
FAMILIES = [(BDF, 2), (BDF, 3), (IMEX, 2), (DIRK, 2), (RK, 3)]
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("quick_builds")]

V = hc.CellSpace(PLANE, 0)
u, v = hc.TrialFunction(V), hc.TestFunction(V)
k, f = hc.Coefficient(PLANE, "k", default=0), hc.Coefficient(PLANE, "f", default=0)


def solver_of(F, **options):
    return hc.compile(hc.Problem(F * v * dx == 0, **options)).Solver(ONE_CELL, threads=1)


@cache
def decay():
    return solver_of(Dt(u) + k * u - f)


def final(run):
    return last(run)["u"].integrate()


def staircase(jumps, levels):
    return lambda x, t: levels[np.searchsorted(jumps, t)]


@pytest.mark.parametrize(("kind", "order"), IMPLICIT)
def test_a_decay_with_a_rough_rate_stays_within_its_bound(kind, order):
    random = np.random.default_rng(order)
    for _ in range(12):
        rates = 10 ** random.uniform(-1, 7, 13) * (random.random(13) < 0.25)
        run = decay().steps(
            {"u": 1}, range(5), kind(order, dt=1), k=staircase(np.sort(random.uniform(0, 4, 12)), rates)
        )
        sizes = np.abs([1, *(each["u"].integrate() for each in run)])
        if kind is BDF and order > 1:  # these remember earlier values
            assert sizes.max() < 1 + 1e-6
        else:
            assert (sizes[1:] <= sizes[:-1] * (2.001 if order == 4 else 1 + 1e-6)).all()


@pytest.mark.parametrize(("kind", "order"), IMPLICIT + EXPLICIT)
def test_the_error_from_a_load_with_jumps_falls_with_the_step(kind, order):
    random = np.random.default_rng(order)
    jumps, levels = np.sort([0, *random.random(2)]), random.random(4)
    exact = np.diff([*jumps, 1]) @ levels[1:]
    for dt in (1 / 5, 1 / 40):
        found = final(decay().steps({"u": 0}, [0, 1], kind(order, dt=dt), f=staircase(jumps, levels)))
        assert abs(found - exact) < dt * abs(np.diff(levels[1:])).sum()


@pytest.mark.parametrize(("kind", "order"), IMPLICIT + EXPLICIT)
def test_data_before_the_start_has_no_effect(kind, order):
    data = {"k": sympy.Piecewise((1e4, t <= 1), (0, True)), "f": sympy.Heaviside(t - 1)}
    assert final(decay().steps({"u": 1}, [1, 2], kind(order, dt=0.25), **data)) == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("scheme", [BDF(2, dt=1e-4), DIRK(3, dt=1e-4), RK(3, dt=1e-4)])
def test_a_wall_that_is_switched_on_heats_like_one_that_is_on(scheme):
    runs = (heat().Solver(MESH).steps({}, [0, 1e-4], scheme, f=0, g=g, nu=0.01) for g in (1, sympy.Heaviside(t)))
    plain, switched = (last(run)["total"] for run in runs)
    assert switched == pytest.approx(plain, rel=1e-12) and plain > 0


@pytest.mark.parametrize(("kind", "order"), IMPLICIT + EXPLICIT)
def test_nearly_equal_times_change_nothing(kind, order):
    times, scheme = np.arange(6) / 5, kind(order, dt=0.1)
    twins = times[1:] * (1 + 10 ** np.random.default_rng(order).uniform(-15.5, -12.5, 5))
    plain, doubled = (
        list(decay().steps({"u": 1}, each, scheme, k=1, f=sympy.cos(t))) for each in (times, np.union1d(times, twins))
    )
    assert len(doubled) == 10 and doubled[-1].t == twins[-1] and doubled[-1].info.factorisations <= 1
    assert final(doubled) == pytest.approx(final(plain), rel=1e-13)


def test_nearly_equal_times_share_a_pressure():
    velocity, data = flow_case()
    first, second = flow().Solver(MESH).steps({"uT": velocity}, [0, 0.3, 3 * 0.1], DIRK(2, dt=0.1), **data)
    assert second["p"].l2_error(first["p"]) < 1e-12


@pytest.mark.parametrize("gap", [1e-15, 1e-10, 1e-7])
def test_a_very_short_step_is_taken_and_leaves_no_noise(gap):
    early, end = decay().steps({"u": 0}, [0, gap, 1], DIRK(4, dt=0.05), k=1, f=1)
    assert final([early]) == pytest.approx(gap, rel=1e-6, abs=0) and final([end]) == pytest.approx(1 - 1 / np.e, 1e-8)


def test_a_short_gap_after_a_late_origin_is_a_step():
    run = decay().steps({"u": 0}, 1e7 + np.arange(3) * 2.0**-20, DIRK(2, dt=1), f=2.0**20)
    assert final(run) == pytest.approx(2)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_tolerance_finds_a_ramp_at_the_start_and_a_jump_anywhere(order):
    jump = np.random.default_rng(order).random()
    load = sympy.Min(t / 1e-3, 1) + sympy.Piecewise((0, t < jump), (1, True))
    found = final(decay().steps({"u": 0}, [0, 1], DIRK(order, tolerance=1e-6), f=load))
    assert found == pytest.approx(2 - jump - 5e-4, abs=2e-5)


@pytest.mark.parametrize(("order", "rate"), [(2, 85), (3, 23), (3, 80), (4, 39), (4, 85), (4, 95)])
def test_a_rejected_attempt_does_not_loosen_the_tolerance(order, rate):
    end = last(decay().steps({"u": 0}, [0, 0.1], DIRK(order, dt=0.1, tolerance=1e-6), k=-rate, f=1))
    assert final([end]) == pytest.approx(np.expm1(rate / 10) / rate, rel=3e-6 * end.info.steps)


@pytest.mark.parametrize("start", [0, 4.3e5])
@pytest.mark.parametrize("order", [2, 4])
def test_growth_is_not_stepped_over(order, start):
    solver, rate = solver_of(Dt(u) - k * u * (1 - u)), sympy.Piecewise((0, t < start), (1, True))
    assert final(solver.steps({"u": 1e-3}, [0, 1e6], DIRK(order, tolerance=1e-3), k=rate)) == pytest.approx(1, abs=0.01)


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(hc.DataError, match="rounding"):
        decay().steps({"u": 1}, [0, 1], DIRK(4, tolerance=1e-14), k=1)
    assert final(decay().steps({"u": 1}, [0, 0.1], DIRK(4, tolerance=1e-13), k=1)) == pytest.approx(np.exp(-0.1), 1e-12)


@pytest.mark.parametrize(("tolerance", "load"), [(1e-6, 0.5)])
def test_friction_that_sticks_ends_the_run(tolerance, load):
    with pytest.raises(hc.SolveError, match=r"from t = (0\.99|1).*sign\(u\)"):
        last(solver_of(Dt(u) + hc.sign(u) - f).steps({"u": 1 - load}, [0, 3], DIRK(3, tolerance=tolerance), f=load))


@pytest.mark.parametrize("scheme", [RK(4, dt=0.02), BDF(3, dt=0.02)])
def test_a_pulse_is_no_instability(scheme):
    s = (t - 1) / 0.1
    gauss = sympy.exp(-(s**2))
    for end in (0.7, 1, 2):
        for pulse in (s * gauss, gauss.diff(t) / 10) + ((sympy.sin(4 * s) * gauss,) if end == 2 else ()):
            found = final(decay().steps({"u": 0}, [0, end], scheme, f=pulse.diff(t)))
            assert found == pytest.approx(float(pulse.subs(t, end)), abs=0.03)


@pytest.mark.parametrize(("kind", "order"), FAMILIES)
@pytest.mark.parametrize("stored", ["u", "data", "nonlinear"])
def test_a_state_that_multiplies_dt_is_not_differenced(kind, order, stored):
    """With m = u or u + u^3, H dm/dt = 1 and H = 1 + m give m(1.5) = 1."""
    H = hc.State(PLANE, "H", default=1.0)
    m = {"u": u, "data": hc.Constant(PLANE, "c", default=1) * u, "nonlinear": u + u**3}[stored]
    solver = solver_of(H * Dt(m) - 1, updates={H: 1 + m})
    assert last(solver.steps({}, [0, 1.5], kind(order, dt=0.05)))["H"].integrate() == pytest.approx(2, abs=0.025)


@pytest.mark.parametrize(("kind", "order"), [(BDF, 1), (DIRK, 2), (RK, 2)])
def test_nor_is_a_function_that_changes_between_solutions(kind, order):
    capacity = [1.0]
    solver = solver_of(k * Dt(hc.Constant(PLANE, "c", default=1) * u) - 1)
    run = solver.steps({}, [0, 1, 2], kind(order, dt=0.5), k=lambda x: capacity[0])
    next(run)
    capacity[0] = 4.0
    assert final(run) == pytest.approx(1.25)


@pytest.mark.parametrize("scheme", [DIRK(3, dt=1), RK(3, dt=1)])
def test_all_stages_see_the_states_of_their_step_and_a_restart_changes_nothing(scheme):
    U, H = hc.MixedSpace(u=V, w=V), hc.State(PLANE, "H", default=1.0)
    (u, w), (v, z) = hc.TrialFunctions(U), hc.TestFunctions(U)
    problem = hc.Problem((Dt(u) - w) * v * dx + (w - H) * z * dx == 0, updates={H: H + 1})
    solver = hc.compile(problem).Solver(ONE_CELL)
    run = list(solver.steps({}, [0, 1, 2, 3], scheme))
    assert (final(run), final(solver.steps(run[1], [2, 3], scheme))) == pytest.approx((6, 6))
    assert final(solver.steps(run[1], [2, 3], scheme, H=10)) == pytest.approx(13)
    with pytest.raises(hc.DataError, match="'H' is given twice"):
        solver.steps({"H": 1}, [0, 1], scheme, H=2)


def test_an_array_under_a_tag_is_read_once():
    mesh, array = hc.meshes.unit_square(2, "quad"), np.ones(4)
    mesh.tag_cells("a", lambda x: x[0] < 0.5)
    mesh.tag_cells("b", lambda x: x[0] > 0.5)
    run = type(decay())(mesh).steps({}, [0, 2], BDF(1, dt=1), f={"a": array, "b": lambda x, t: 0})
    array *= 100
    assert final(run) == pytest.approx(1)


def test_an_output_is_not_taken_for_the_unknown_of_its_name(tmp_path):
    scheme = RK(4, dt=0.1)
    same, shifted = (solver_of(Dt(u) + u, outputs={"u": output}) for output in (u, u + 273))
    half, whole = same.steps({"u": 1}, [0, 0.5, 1], scheme)
    assert final(same.steps(half, [0.5, 1], scheme)) == pytest.approx(final([whole]))
    (half,) = shifted.steps({"u": 1}, [0, 0.5], scheme)
    half.save(tmp_path / "half.npz")
    for start in (half, hc.load(tmp_path / "half.npz")):
        with pytest.raises(hc.DataError, match="'u' is an output"):
            shifted.steps(start, [0.5, 1], scheme)
    steady = solver_of(u + u**3 - 2, outputs={"u": 2 * u})
    with pytest.warns(hc.HybridcWarning, match="'u' is an output"):
        steady.solve(steady.solve())


@pytest.mark.parametrize("scheme", [RK(3, dt=0.01), BDF(3, dt=0.01)])
def test_a_front_that_arrives_is_no_instability(scheme):
    """w feels u only at the far end, where the front's precursor grows by many powers of ten."""
    U = hc.MixedSpace(u=V, w=V)
    (u, w), (v, z) = hc.TrialFunctions(U), hc.TestFunctions(U)
    flux = hc.avg(u) * hc.FacetNormal(PLANE)("+")[0] + hc.jump(u) / 2
    F = Dt(u) * v * dx + flux * hc.jump(v) * hc.dS + (Dt(w) - k * u) * z * dx
    solver = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(20, "quad"), threads=1)
    for end in (0.2, 0.6):
        solution = last(
            solver.steps({"u": lambda x: 1.0 * (x[0] < 0.1)}, [0, end], scheme, k=lambda x: 1.0 * (x[0] > 0.9))
        )
        assert 0 < abs(solution["w"].integrate()) < 0.01


def test_an_instability_that_ends_before_the_run_is_remembered():
    with pytest.warns(hc.HybridcWarning, match="unstable"):
        final(decay().steps({"u": 1}, [0, 0.7], RK(3, dt=0.01), k=sympy.Piecewise((401, t < 0.5), (1, True))))


def test_bdf3_warns_of_its_instability_for_a_wave():
    U = hc.MixedSpace(u=V, w=V)
    (u, w), (v, z) = hc.TrialFunctions(U), hc.TestFunctions(U)
    solver = hc.compile(hc.Problem((Dt(u) - w) * v * dx + (Dt(w) + u) * z * dx == 0)).Solver(ONE_CELL)
    with pytest.warns(hc.HybridcWarning, match="unstable for undamped waves"):
        last(solver.steps({"u": 1}, [0, 300], BDF(3, dt=1)))


@pytest.mark.parametrize("end", [3e7, 3e8])
def test_a_tolerance_follows_a_load_that_fades_within_the_first_step(end):
    run = decay().steps({"u": 0}, [0, end], DIRK(4, tolerance=1e-5), f=lambda x, t: np.exp(-t))
    assert final(run) == pytest.approx(1, abs=1e-4)


def test_steps_grow_again_after_a_jump_at_a_listed_time():
    calls = iter(range(5000))

    def load(x, t):
        assert next(calls, None) is not None, "the steps stay short"
        return np.heaviside(t - 0.5, 0.5)

    assert final(decay().steps({"u": 0}, [0, 0.5, 1], DIRK(4, tolerance=1e-5), f=load)) == pytest.approx(0.5, abs=1e-4)
