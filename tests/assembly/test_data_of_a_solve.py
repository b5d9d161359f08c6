"""Each result belongs to the data of its own solve, and data that cannot serve is refused by name."""

import pickle
from functools import cache

import numpy as np
import pytest
import sympy
from sympy.abc import t, x

import hybridc as hc
from hybridc import dS, dx

pytestmark = [pytest.mark.usefixtures("quick_builds"), pytest.mark.filterwarnings("error::hybridc.HybridcWarning")]
PLANE = hc.Domain(2)
SPACE = hc.CellSpace(PLANE, 0)
u, v, f = hc.TrialFunction(SPACE), hc.TestFunction(SPACE), hc.Coefficient(PLANE, "f")


def halves():
    mesh = hc.meshes.unit_square(2, "quad")
    mesh.tag_cells("west", lambda p: p[0] < 0.5)
    mesh.tag_cells("east", lambda p: p[0] > 0.5)
    mesh.tag_cells("all", range(4))
    return mesh


@cache
def projection():
    k = hc.Constant(PLANE, "k", default=1)
    outputs = {"sum": u + f, "total": f * dx, "J": u * dx}
    return hc.compile(hc.Problem(u * v * dx == k * f * v * dx, outputs=outputs, controls=[k]))


@pytest.mark.parametrize("by_tag", [False, True])
def test_an_output_warns_when_its_function_has_changed(by_tag):
    amplitude = np.full(1, 1e-9)

    def load(p):
        return amplitude + 0 * p[0]

    solution = projection().Solver(halves()).solve(f={"west": load, "east": 1e-9} if by_tag else load)
    amplitude *= 1 + 1e-13
    assert solution["sum"].integrate() == pytest.approx(2e-9, rel=1e-9, abs=0)
    with pytest.warns(hc.HybridcWarning, match="cannot be stored"):
        stored = pickle.loads(pickle.dumps(solution))
    amplitude *= 1 + 1e-9
    with pytest.warns(hc.HybridcWarning, match="function given for 'f' has changed since the solve"):
        solution["sum"].integrate()
    amplitude *= 2
    assert (solution["total"], stored["sum"].integrate()) == pytest.approx((1e-9, 2e-9), rel=1e-9, abs=0)


def test_a_function_under_a_tag_must_agree_across_a_facet():
    with pytest.raises(hc.DataError, match="'f' differs between cells"):
        hc.integrate(f * dS, halves(), f={"west": lambda p: 1 + 0 * p[0], "east": 5})
    assert hc.integrate(f * dS, halves(), f={"west": lambda p: p[0], "east": x}) == pytest.approx(1)


def test_one_field_under_overlapping_tags_on_patches():
    mesh = halves()
    field = projection().Solver(mesh).solve(f=lambda p: p[0])["sum"]
    solver = hc.PatchSolver(projection(), hc.Patches(mesh, [[0, 1], [2, 3]]))
    assert solver.solve(f={"west": field, "all": field}).numbers("J").sum() == pytest.approx(1)


def test_a_recovered_solution_has_its_time():
    system = hc.compile(hc.Problem(u * v * dx == hc.Time(PLANE) * v * dx)).Solver(halves()).assemble(t=2)
    assert system.recover(np.zeros(0)).t == 2


def test_refusals_name_their_cause():
    solver = projection().Solver(halves())
    for value, cause in ((sympy.Sum(x**t, (t, 0, sympy.oo)), "cannot evaluate"), (sympy.nan, "is NaN")):
        with pytest.raises(hc.DataError, match=cause):
            solver.solve(f=value)
    with pytest.raises(hc.DataError, match="no scalar integral"):
        solver.solve(f=1).gradient(["J"], "k")


def test_a_missing_axis_is_found_in_a_function_that_only_an_output_holds():
    solver = hc.compile(hc.Problem(u * v * dx == v * dx, outputs={"sum": u + f})).Solver(halves())
    with pytest.raises(hc.DataError, match="axis=0"):
        solver.solve(f=lambda p: p[0] * np.linalg.norm(p))["sum"].integrate()


def test_a_run_keeps_the_tags_of_its_start():
    mesh = halves()
    solver = hc.compile(hc.Problem((hc.Dt(u) - f) * v * dx == 0)).Solver(mesh)
    run = solver.steps({"u": 0}, [0, 1, 2], hc.schemes.BDF(1, dt=1), f={"west": t, "east": 0})
    next(run)
    mesh.tag_cells("west", range(4))
    mesh.tag_cells("east", [])
    assert next(run)["u"].integrate() == pytest.approx((1 + 2) / 2)
