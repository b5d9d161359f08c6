"""What "auto" chooses, what a callable must do, and bad input."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from solvers.systems import elasticity, poisson, stokes, stretched

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.solvers import check_method, costs, prepare

square = meshes.unit_square


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setattr(costs, "is_free", lambda size: False)


def route(case):
    return case.solve("auto")[1]["linear_solver"]


def test_auto_chooses_from_size_and_definiteness():
    assert route(poisson(square(8))) == "direct (multifrontal LDL)"
    assert route(poisson(meshes.unit_cube(9))) == "iterative (CG, multilevel)"
    assert route(poisson(meshes.unit_cube(9), wind=1.0)) == "direct (multifrontal LU)"


def test_auto_iterates_when_factors_do_not_fit(no_memory):
    assert route(stokes(square(8))) == "iterative (GMRES, block multilevel)"
    assert route(poisson(square(8), wind=1.0)) == "iterative (GMRES, multilevel)"


def test_auto_falls_back_on_factors(monkeypatch):
    monkeypatch.setattr(costs, "STARTUP", -1.0)  # as for a large system
    assert route(elasticity(square(16), lam=1e6)).startswith("direct")
    solver = (case := elasticity(stretched(square(16), 1, 1e-2))).prepare("auto")
    assert solver._route.name.startswith("iterative")
    assert np.abs(solver.solve(case.matrix @ case.exact) - case.exact).max() < 1e-6
    assert solver.info["linear_solver"].startswith("direct")


def test_a_stall_without_room_for_factors_raises(no_memory):
    case = poisson(square(6))
    keep = sp.identity(case.matrix.shape[0], format="lil")
    keep[7, 7:9] = 0, 1
    with pytest.raises(hc.SolveError, match="stalled.* GB"):
        case.with_matrix(keep.T @ case.matrix @ keep).solve("auto")


def test_many_loads_switch_auto_to_factors_but_not_iterative():
    case = poisson(meshes.unit_cube(9))
    for method, last in (("auto", "direct"), ("iterative", "iterative")):
        solver, names = case.prepare(method), []
        for _ in range(15):
            assert np.abs(solver.solve(case.matrix @ case.exact) - case.exact).max() < 1e-11
            names.append(solver.info["linear_solver"].split()[0])
        assert names[:2] == ["iterative", "iterative"] and names[-1] == last


def test_auto_tells_its_route_and_each_change(caplog, monkeypatch):
    def told(case, loads=1, method="auto"):
        caplog.clear()
        solver = case.prepare(method)
        for _ in range(loads):
            solver.solve(case.matrix @ case.exact)
        return [record.getMessage() for record in caplog.records if "linear_solver" in record.getMessage()]

    caplog.set_level(logging.INFO, "hybridc")
    (choice,) = told(poisson(square(8)))
    assert "takes the direct route for 352 unknowns: factors are expected to be faster" in choice
    assert not told(poisson(square(8)), method="direct")
    choice, change = told(poisson(meshes.unit_cube(9)), loads=15)
    assert "takes the iterative route" in choice and "changes to the direct route" in change and "paid" in change
    monkeypatch.setattr(costs, "STARTUP", -1.0)  # as for a large system
    assert "stalled" in told(elasticity(stretched(square(16), 1, 1e-2)))[1]


def test_a_callable_may_overwrite_its_arguments():
    def careless(matrix, rhs):
        x = spsolve(matrix, rhs)
        matrix.data[:] = rhs[:] = 0
        return x

    error, info = poisson(square(6)).solve(careless)
    assert error < 1e-12 and info["linear_solver"] == "callable" and 0 < info["residual"] < 1e-13


@pytest.mark.parametrize(
    ("function", "error", "text"),
    [
        (lambda matrix, rhs: rhs, hc.SolveError, "residual"),
        (lambda matrix, rhs: np.nan * rhs, hc.SolveError, "residual of nan"),
        (lambda matrix, rhs: (rhs, 0), hc.DataError, "only x.*tuple"),
        (lambda matrix, rhs: rhs[1:], hc.DataError, "shape"),
        (lambda matrix, rhs: None, hc.DataError, "NoneType"),
        (lambda matrix, rhs: 1 / 0, ZeroDivisionError, "zero"),
    ],
)
def test_a_callable_is_checked(function, error, text):
    with pytest.raises(error, match=text):
        poisson(square(4)).solve(function)


def test_a_loose_callable_warns():
    with pytest.warns(HybridcWarning, match="residual of 1.0e-05"):
        poisson(square(4)).solve(lambda matrix, rhs: (1 + 1e-5) * spsolve(matrix, rhs))


@pytest.mark.parametrize("method", ["Direct", None, 3, np.zeros(2)])
def test_unknown_methods(method):
    with pytest.raises(hc.DataError, match="'auto', 'direct', 'iterative', 'petsc' or a callable"):
        check_method(method)


@pytest.mark.parametrize("method", ["auto", "direct", "iterative", spsolve])
def test_an_empty_system(method):
    solver = prepare(sp.csr_matrix((0, 0)), poisson(square(1)).structure, method, 1)
    assert solver.solve(np.zeros(0)).shape == (0,) and solver.info["residual"] == 0


def test_bad_numbers(method):
    case = poisson(square(4))
    solver = case.prepare(method)
    with pytest.raises(hc.DataError, match="shape"):
        solver.solve(case.exact[1:])
    with pytest.raises(hc.DataError, match="tolerance"):
        solver.solve(case.exact, tolerance=0)
    with pytest.raises(hc.SolveError, match="NaN"):
        solver.solve(np.inf * case.exact)
    case.matrix.data[5] = np.inf
    with pytest.raises(hc.SolveError, match="NaN"):
        case.prepare(method)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_complex_vector_field_is_solved_or_found_singular(method):
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(u=hc.CellSpace(domain, 0, shape=(2,)), uF=hc.FacetSpace(domain, 0, shape=(2,)))
    (u, uF), (v, vF), r = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(domain, "r")
    a = hc.inner(u - uF, v - vF) * hc.dF + r * hc.inner(u, v) * hc.dx
    form = hc.compile(hc.Problem(a == r * hc.inner(hc.as_vector([1, 2j]), v) * hc.dx))
    solver = form.Solver(hc.meshes.unit_square(3), method)
    assert solver.solve(r=1 + 1j)["u"].integrate() == pytest.approx([1, 2j])
    with pytest.raises(hc.SolveError, match="singular"):
        solver.solve(r=0)
