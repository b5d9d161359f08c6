"""Eigenvalues against a dense solver, wherever the shift lies."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad
from hybridc_runtime.problems import eigen, nearest_pairs

pytestmark = pytest.mark.filterwarnings("error")
PLANE = hc.Domain(2)
SQUARES = hc.meshes.unit_square(6, "quad")


@cache
def compiled(eigen=True):
    """Diffusion K and drift b, with a spring c inside and `wall` on the boundary, and a density rho."""
    U = hc.MixedSpace(uT=hc.CellSpace(PLANE, 1), uF=hc.FacetSpace(PLANE, 1))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    defaults = {"K": 1, "b": 0, "c": 0, "wall": 0, "rho": 1}
    K, b, c, wall, rho = (hc.Constant(PLANE, name, default=value) for name, value in defaults.items())
    n, h = hc.FacetNormal(PLANE), hc.FacetDiameter(PLANE)
    consistency = dot(grad(uT), n) * (vF - vT) + dot(grad(vT), n) * (uF - uT)
    a = K * (dot(grad(uT), grad(vT)) * dx + (consistency + 10 / h * (uT - uF) * (vT - vF)) * dF)
    a += (b * grad(uT)[0] + c * uT) * vT * dx + wall * uF * vF * ds
    m = rho * uT * vT * dx
    return hc.compile(hc.Eigenproblem(a, m) if eigen else hc.Problem(a + m == 0))


def dense(mesh, rho=1.0, **data):
    solver = compiled(eigen=False).Solver(mesh, condense=False)
    a = solver.assemble(rho=0, **data).matrix.toarray()
    values = scipy.linalg.eigvals(a, solver.assemble(K=0, rho=rho).matrix.toarray())
    return values[np.isfinite(values)].real


def nearest(values, count, shift=0.0):
    return np.sort(values[np.argsort(abs(values - shift))[:count]])


def pieces(mesh, sizes):
    points = np.concatenate([size * mesh.points + [3 * i, 0] for i, size in enumerate(sizes)])
    loops = [loop + i * len(mesh.points) for i in range(len(sizes)) for loop in mesh.faces(2, 0)]
    return hc.Mesh.from_polygons(points, loops)


@pytest.mark.parametrize("data", [{}, {"wall": 50}, {"c": 1e-10}, {"b": 1, "wall": 1}, {"c": -30}])
@pytest.mark.parametrize("count", [1, 3, 16])
def test_the_lowest_eigenvalues_with_all_their_copies(data, count):
    values, modes = compiled().Solver(SQUARES).eigenpairs(count, **data)
    assert values == pytest.approx(nearest(dense(SQUARES, **data), count), rel=1e-9, abs=1e-10)
    assert [mode["uT"].l2_error(0) for mode in modes] == pytest.approx([1] * count)


@pytest.mark.parametrize("offset", [0, 1e-14, 1e-12, 1e-9, 1e-5])
@pytest.mark.parametrize("index", [0, 1, 7])
def test_a_shift_may_be_an_eigenvalue(index, offset):
    right = np.sort(dense(SQUARES, wall=50))
    shift = right[index] * (1 + offset)
    assert compiled().Solver(SQUARES).eigenpairs(5, shift, wall=50)[0] == pytest.approx(nearest(right, 5, shift), 1e-9)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("K", [1e-7, 1e-11, 1e-20])
def test_a_shift_of_minus_one_suits_a_diffusivity_in_any_units(K, count):
    values = compiled().Solver(SQUARES).eigenpairs(count, -1.0, K=K)[0] / K
    assert values == pytest.approx(nearest(dense(SQUARES), count), abs=1e-8)


@pytest.mark.parametrize(("K", "rho"), [(1e11, 1e-9), (1e-20, 1e6)])
def test_units_do_not_matter(K, rho):
    values = compiled().Solver(SQUARES).eigenpairs(6, K=K, rho=rho)[0] * rho / K
    assert values == pytest.approx(nearest(dense(SQUARES), 6), abs=1e-9)


def test_a_contrast_costs_few_solves():
    mesh = hc.meshes.unit_square(12, "quad")
    K = np.where(mesh.cell_centroids[:, 0] < 0.5, 1e8, 1)
    values, modes = compiled().Solver(mesh).eigenpairs(6, K=K)
    assert values == pytest.approx(compiled().Solver(mesh).eigenpairs(6, -1, K=np.minimum(K, 1e6))[0], 1e-4, 1e-4)
    assert modes[0].info.iterations < 120
    with pytest.warns(hc.HybridcWarning, match="Rounding may have moved"):
        compiled().Solver(mesh).eigenpairs(6, K=K**1.5)


def test_modes_of_one_eigenvalue_are_orthogonal():
    """Seven separate squares all have the same spectrum."""
    values, modes = compiled().Solver(pieces(SQUARES, np.ones(7))).eigenpairs(22)
    assert values == pytest.approx(np.repeat(nearest(dense(SQUARES), 4), 7)[:22], abs=1e-9)
    u, v = modes[8]["uT"], modes[9]["uT"]
    assert (u + v).l2_error(0) == pytest.approx(np.sqrt(2))


def test_a_mass_of_both_signs():
    rho = np.where(SQUARES.cell_centroids[:, 0] < 0.4, -1.0, 1.0)
    values = compiled().Solver(SQUARES).eigenpairs(7, rho=rho, wall=50)[0]
    assert values == pytest.approx(nearest(dense(SQUARES, rho, wall=50), 7), 1e-9)


def test_all_eigenvalues_and_no_more():
    mesh = hc.meshes.unit_square(2, "quad")
    assert compiled().Solver(mesh).eigenpairs(12)[0] == pytest.approx(np.sort(dense(mesh)), abs=1e-8)
    with pytest.raises(hc.DataError, match="only 12 on this mesh"):
        compiled().Solver(mesh).eigenpairs(13)


def test_a_restarted_basis_gives_the_same(monkeypatch):
    monkeypatch.setattr(nearest_pairs, "_BASIS_BYTES", 0)
    mesh = hc.meshes.unit_square(8, "quad")
    values = compiled().Solver(mesh).eigenpairs(30, -500)[0]
    assert values == pytest.approx(nearest(dense(mesh), 30), abs=1e-8)


MULTIPLE = {
    "torus": lambda: hc.meshes.unit_square(4, "quad").periodic("left", "right").periodic("bottom", "top"),
    "equal pieces": lambda: pieces(hc.meshes.unit_square(2, "quad"), np.ones(7)),
    "many pieces": lambda: pieces(hc.meshes.unit_square(1, "quad"), np.linspace(0.5, 2, 30)),
}


@pytest.mark.parametrize("name", MULTIPLE)
def test_shifts_at_multiple_eigenvalues_in_any_units(name):
    mesh, random = MULTIPLE[name](), np.random.default_rng(0)
    solver, right = compiled().Solver(mesh), np.sort(dense(mesh))
    for trial in range(18):
        count = int(random.choice([1, 2, 3, 5, 8, 33]))
        shift = random.choice(right) * (1 + random.choice([0, 1e-13, 1e-11, 1e-8])) if trial % 3 else 0.0
        K, rho = random.choice([(1, 1), (1e11, 1e-9), (1e-20, 1e6)])
        values, modes = solver.eigenpairs(count, shift * K / rho, K=K, rho=rho)
        distances = np.sort(abs(values * rho / K - shift))
        assert distances == pytest.approx(np.sort(abs(right - shift))[:count], abs=1e-7)
        assert sum(mode["uT"] for mode in modes).l2_error(0) ** 2 * rho == pytest.approx(count)
        assert max(mode.info.residual for mode in modes) <= 1e-7


def test_a_moved_shift_misses_nothing_on_the_far_side():
    """The shift moves down from the middle value, and the copies above it are only just nearer than those below."""
    mesh = pieces(hc.meshes.unit_square(1, "quad"), np.ones(12))
    c = np.array([1.0] * 4 + [2.0] + [2.99] * 7)
    assert compiled().Solver(mesh).eigenpairs(8, 2.0, c=c)[0] == pytest.approx(c[4:], abs=1e-9)


def test_a_shift_that_was_moved_too_far_comes_back(monkeypatch):
    mesh = pieces(hc.meshes.unit_square(1, "quad"), np.ones(40))
    c, shifts = np.concatenate([np.linspace(0.9, 1.1, 30), np.linspace(1.8, 1.98, 6), [2.0] * 4]), []

    def misadvised(pencil, *arguments):
        shifts.append(pencil.shift.real)
        if len(shifts) == 1:
            raise nearest_pairs.BadShift(1.0)
        return nearest_pairs.nearest_pairs(pencil, *arguments)

    monkeypatch.setattr(eigen, "nearest_pairs", misadvised)
    assert compiled().Solver(mesh).eigenpairs(5, 2.001, c=c)[0] == pytest.approx(c[-5:], abs=1e-9)
    assert shifts[-1] > 1.9


@pytest.mark.parametrize("offset", [0, 1e-15, 1e-13, 1e-10])
@pytest.mark.parametrize(("K", "rho"), [(1, 1), (1e-20, 1e6)])
def test_a_shift_may_be_an_eigenvalue_of_the_condensed_blocks(K, rho, offset):
    """On a unit square, a constant in the cell with zero on the facets has the quotient 4 times the penalty 10."""
    mesh = pieces(hc.meshes.unit_square(1, "quad"), np.ones(12))
    values = compiled().Solver(mesh).eigenpairs(2, 40 * (1 + offset) * K / rho, K=K, rho=rho)[0]
    assert values * rho / K == pytest.approx(nearest(dense(mesh), 2, 40), abs=1e-6)


def spoil_candidates(monkeypatch, spoil):
    def spoilt(*arguments):
        candidates = nearest_pairs.nearest_pairs(*arguments)
        spoil(candidates)
        return candidates

    monkeypatch.setattr(eigen, "nearest_pairs", spoilt)


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
def test_a_value_that_is_slightly_wrong_is_not_returned(units, monkeypatch):
    spoil_candidates(monkeypatch, lambda found: np.multiply.at(found.values, -1, 1 + 3e-6))
    with pytest.raises(hc.SolveError, match="keep a relative residual"):
        compiled().Solver(SQUARES).eigenpairs(1, K=units, wall=50 * units)


def test_a_mode_that_was_found_twice_is_not_returned(monkeypatch):
    spoil_candidates(monkeypatch, lambda found: np.copyto(found.vectors[2], found.vectors[1]))
    with pytest.raises(hc.SolveError, match="keep a relative residual"):
        compiled().Solver(SQUARES).eigenpairs(3, wall=50)


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(nearest_pairs, "_SEARCH_STEPS", (1, 1))
    with pytest.warns(hc.HybridcWarning, match="one may be missing"):
        compiled().Solver(SQUARES).eigenpairs(4, wall=50)


@pytest.mark.parametrize("contrast", [1e16, 1e22])
@pytest.mark.parametrize("count", [1, 6])
def test_a_spectrum_that_drowns_in_rounding_warns(contrast, count):
    with pytest.warns(hc.HybridcWarning, match="Rounding may have moved"):
        compiled().Solver(SQUARES).eigenpairs(count, K=np.where(SQUARES.cell_centroids[:, 0] < 0.5, contrast, 1))


@pytest.mark.parametrize("place", ["a", "m", "output"])
def test_time_is_refused_by_name(place):
    V = hc.CellSpace(PLANE, 0)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    a, m, output = (1 + hc.Time(PLANE) if name == place else 1 for name in ("a", "m", "output"))
    with pytest.raises(hc.FormError, match="no Time"):
        hc.Eigenproblem(a * u * v * dx, m * u * v * dx, outputs={"mean": output * u * dx})


@pytest.mark.parametrize(("rounding", "is_accepted"), [(1e-5, True), (3e-8, False)])
def test_rounding_excuses_only_a_residual_of_its_own_size(rounding, is_accepted):
    assert (next_distance(1e-4, rounding) is None) == is_accepted


def test_rounding_does_not_excuse_a_pair_with_one_digit():
    assert next_distance(0.1, 1.0) is not None


@pytest.mark.parametrize(("residual", "is_accepted"), [(1e-5, True), (1e-3, False)])
def test_inexact_solves_excuse_a_residual_near_their_tolerance(residual, is_accepted):
    assert (next_distance(residual, 0.0, tolerance=1e-6) is None) == is_accepted


def next_distance(residual, rounding, tolerance=None):
    """What is made of the eigenvalue 1, found with the shift 0."""
    pencil = SimpleNamespace(backend=SimpleNamespace(tolerance=tolerance), shift=0j, is_complex=False)
    candidates = nearest_pairs.Candidates(np.ones(1), None, np.array([2.0]), True, True)
    pairs = eigen.Pairs(np.ones(1), None, np.array([residual]), rounding, 2.0, True)
    return eigen._better_distance(pencil, candidates, pairs, 0.0)


def test_rounding_that_shows_in_the_fourth_digit_warns():
    pencil = SimpleNamespace(shift=0j, softest_range=lambda mode: np.inf)
    with pytest.warns(hc.HybridcWarning, match="Rounding may have moved"):
        eigen._warn_of_doubts(pencil, eigen.Pairs(np.ones(1), np.ones((1, 1)), np.zeros(1), 2e-4, 2.0, True), 0j)
