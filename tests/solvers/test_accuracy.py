"""No field hides behind another's units, and a solution that rounding spoils says so, on every route."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg, spsolve
from solvers.systems import chequered, elasticity, poisson, stokes

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning

pytestmark = pytest.mark.filterwarnings("error")
square = meshes.unit_square


def two_species(first_on_second, second_on_first):
    """The components of elasticity, as two diffusion problems with couplings of any size."""
    case = elasticity(square(12))
    is_second = case.structure.unknowns().component == 1
    first, second, matrix = sp.diags(1.0 * ~is_second), sp.diags(1.0 * is_second), case.matrix
    coupling = first_on_second * second @ matrix @ first + second_on_first * first @ matrix @ second
    return case.with_matrix(first @ matrix @ first + second @ matrix @ second + coupling), is_second


@pytest.mark.parametrize("tolerance", [None, 1e-10])
@pytest.mark.parametrize("small", [1e-11, 1e-30])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_small_field_is_as_accurate_as_a_large_one(coupled, small, tolerance, method):
    case, is_second = two_species(coupled * small, 0)
    units = np.where(is_second, small, 1)
    exact = units * np.where(is_second, case.exact, 1.0 * (case.structure.unknowns().degree == 0))
    x = case.prepare(method).solve(case.matrix @ exact, tolerance)
    assert abs((x - exact) / units).max() < 1e4 * (tolerance or 1e-14)


@pytest.mark.parametrize("back", [0, 0.5])
@pytest.mark.parametrize("large", [1e11, 1e20])
def test_a_huge_coupling_is_only_a_matter_of_units(large, back, method):
    case, is_second = two_species(large, back / large)
    units = np.where(is_second, large, 1)
    assert case.prepare(method).solve(case.matrix @ (units * case.exact)) / units == pytest.approx(case.exact, abs=1e-9)


def test_a_callable_that_neglects_a_small_field_warns():
    case, is_second = two_species(0, 0)
    exact = np.where(is_second, 1e-14, 1) * case.exact
    with pytest.warns(HybridcWarning, match="small beside the others"):
        case.prepare(lambda matrix, rhs: cg(matrix, rhs * ~is_second, rtol=1e-12)[0]).solve(case.matrix @ exact)


@pytest.mark.parametrize("field", [1, 2])
def test_a_field_may_be_zero(field, method):
    case = stokes(square(8))
    exact = case.exact * (case.structure.unknowns().field == field)
    assert case.prepare(method).solve(case.matrix @ exact) == pytest.approx(exact, abs=1e-9)


def sand_in_shale(thickness, contrast=1e8):
    """A layer whose sand only the shale holds, with a pressure of 20 MPa that varies by 0.1 MPa."""
    cube = meshes.unit_cube(6, "hex")
    kappa = np.where(abs(cube.cell_centroids[:, 0] - 0.5) < 1 / 6, 1e-12, 1e-12 / contrast)
    case = poisson(cube.transformed(lambda x: [1e3 * x[0], 1e3 * x[1], thickness * x[2]]), "left", kappa=kappa)
    linear = case.structure.linear_functions()
    return case, case.matrix @ (2e7 * linear[:, 0] + 100 * linear[:, 1])


@pytest.mark.parametrize("route", ["auto", "direct", "iterative", spsolve])
def test_rounding_at_high_contrast_warns(route, monkeypatch):
    monkeypatch.setattr("hybridc_runtime.solvers.singularity.PROBED_ENTRIES", 0)  # as for a large system
    monkeypatch.setattr("hybridc_runtime.solvers.linear_solver.UNNOTICED_SECONDS", 0)
    case, rhs = sand_in_shale(30)
    with pytest.warns(HybridcWarning, match="Rounding may have changed 'uF'|nearly singular"):
        case.prepare(route).solve(rhs)


@pytest.mark.parametrize(
    "make", [lambda: poisson(square(24), kappa=chequered(square(24), 1e8)), lambda: elasticity(square(32), lam=1e8)]
)
def test_harmless_ill_conditioning_is_silent(make):
    assert make().solve("direct")[0] < 1e-4


def test_a_condition_number_of_4e13_only_warns(method):
    case = poisson(square(24, "quad"), fixed=[], c=3e-10)
    with pytest.warns(HybridcWarning) as caught:
        solver = case.prepare(method)
        x = solver.solve(poisson(square(24, "quad"), fixed=[], c=1e-3).matrix @ (case.structure.unknowns().degree == 0))
    assert "nearly singular" in str(caught[0].message)
    assert x.max() * 3e-7 == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("route", ["direct", "iterative", spsolve])
@pytest.mark.parametrize("make", [lambda: poisson(square(8), wind=5.0), lambda: stokes(square(6))])
def test_transposed_solves_and_blocks_of_loads(make, route):
    case = make()
    exact = np.column_stack([case.exact, 1e100 * case.exact**2, 0 * case.exact])
    solver = case.prepare(route)
    for transposed, matrix in ((True, case.matrix.T), (False, case.matrix)):
        assert abs((solver.solve(matrix @ exact, transposed=transposed) - exact) / [1, 1e100, 1]).max() < 1e-9


@pytest.mark.parametrize(("kind", "name"), [("symmetric", "LDL"), ("hermitian", "LU"), ("saddle point", "LU")])
def test_complex_systems(kind, name):
    case = stokes(square(6)) if kind == "saddle point" else poisson(square(8), c=-100.0)
    phases = sp.diags(np.exp(1j * np.arange(case.matrix.shape[0])))
    case = case.with_matrix(phases @ case.matrix @ (phases if kind == "symmetric" else phases.conj()))
    solver, exact = case.prepare("auto"), case.exact * (1 + 2j) + 1j
    assert solver.solve(case.matrix @ exact) == pytest.approx(exact, abs=1e-9)
    assert solver.solve(case.matrix.T @ exact, transposed=True) == pytest.approx(exact, abs=1e-9)
    assert solver.info["linear_solver"] == f"direct (multifrontal {name})"
    with pytest.raises(hc.DataError, match="complex"):
        case.prepare("iterative")


def test_a_singular_complex_system_is_refused():
    case = poisson(square(8), fixed=[], k=3)
    with pytest.raises(hc.SolveError, match="singular"):
        case.with_matrix((1 + 1j) * case.matrix).solve("auto")
