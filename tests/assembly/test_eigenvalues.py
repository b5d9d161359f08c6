"""Eigenvalues against a dense solver, wherever the shift lies."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad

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
    points = np.concatenate([SQUARES.points + [2 * i, 0] for i in range(7)])
    loops = [loop + i * len(SQUARES.points) for i in range(7) for loop in SQUARES.faces(2, 0)]
    values, modes = compiled().Solver(hc.Mesh.from_polygons(points, loops)).eigenpairs(22)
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
    monkeypatch.setattr("hybridc_runtime.problems.eigen._BASIS_BYTES", 0)
    mesh = hc.meshes.unit_square(8, "quad")
    values = compiled().Solver(mesh).eigenpairs(30, -500)[0]
    assert values == pytest.approx(nearest(dense(mesh), 30), abs=1e-8)
