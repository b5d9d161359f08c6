"""Unchanged forms keep their order on curved meshes, and their solutions follow the curve."""

import numpy as np
import pytest
import sympy
from exact_solutions import X, gradient

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad

pytestmark = pytest.mark.filterwarnings("error::hybridc.HybridcWarning", "ignore:the mesh was repaired")
U = sympy.exp(X[0] / 2 + X[1] / 3) * sympy.sin(X[0] - X[1])


def mixed_conditions(dim, k):
    """Dirichlet on the outer wall and the plane sides, Neumann and Robin on the two halves of the inner wall."""
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    space = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(space), hc.TestFunctions(space)
    n, h = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g, flux = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g"), hc.Coefficient(domain, "flux", shape=(dim,))

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            dot(grad(r), grad(w)) * dx == dot(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    a = dot(grad(R(uT, uF)), grad(R(vT, vF))) * dx + uF * vF * ds("robin")
    a += (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF) / h * dF
    load = f * vT * dx + dot(flux, n) * vF * ds("left") + g * vF * ds("robin")
    outputs = {"u": R(uT, uF), "moment": g * n[0] * ds("left")}
    return hc.compile(hc.Problem(a == load, bcs=[hc.DirichletBC(uF, g, "fixed")], outputs=outputs))


def shell(box):
    """A quarter of a ring, or in 3D a piece of a spherical shell, between the radii 1 and 2."""

    def bend(x):
        if len(x) == 2:
            return (1 + x[0]) * np.array([np.cos(np.pi / 2 * x[1]), np.sin(np.pi / 2 * x[1])])
        return (1 + x[0]) * np.array([1 + 0 * x[0], *x[1:]]) / np.sqrt(1 + x[1] ** 2 + x[2] ** 2)

    box.tag_facets("robin", lambda x: (x[0] < 1e-9) & (x[1] > 0.5))
    box.tag_facets("fixed", np.setdiff1d(box.facets_tagged("boundary"), box.facets_tagged("left")))
    mesh = box.transformed(bend).curved("left", lambda x: (x**2).sum(axis=0) - 1)
    return mesh.curved("right", lambda x: (x**2).sum(axis=0) - 4)


def solved(compiled, mesh):
    f = -sum(U.diff(axis, 2) for axis in X)
    return compiled.Solver(mesh).solve(f=f, g=U, flux=gradient(U, mesh.dim))


def rates(compiled, boxes):
    fields = [solved(compiled, shell(box))["u"] for box in boxes]
    return np.log2(np.divide(*([u.l2_error(U), u.h1_error(gradient(U, u.mesh.dim))] for u in fields)))


@pytest.fixture(scope="module")
def plane():
    return mixed_conditions(2, 3)


@pytest.mark.parametrize("generator", [hc.meshes.unit_square, hc.meshes.voronoi_square])
def test_full_order_in_2d(plane, generator):
    assert (rates(plane, map(generator, (8, 16))) > [4.75, 3.8]).all()


def test_full_order_in_3d():
    assert (rates(mixed_conditions(3, 1), map(hc.meshes.unit_cube, (3, 6))) > [2.8, 1.85]).all()


def test_integrals_values_and_files_follow_the_curve(plane, tmp_path):
    from scipy.integrate import quad

    mesh = hc.meshes.refine(hc.meshes.agglomerate(shell(hc.meshes.unit_square(8)), 40), lambda x: x[0] > x[1])
    mesh.cell_data["K"] = mesh.cell_volumes
    solution, exact = solved(plane, mesh), sympy.lambdify(X[:2], U)
    moment = quad(lambda t: -exact(np.cos(t), np.sin(t)) * np.cos(t), 0, np.pi / 2)[0]
    assert solution["moment"] == pytest.approx(moment, abs=1e-10)
    solution.save(tmp_path / "u.npz")
    loaded = hc.load(tmp_path / "u.npz")
    assert np.array_equal(loaded.mesh.cell_data["K"], mesh.cell_volumes)
    x = 2 * np.array([np.cos(np.arange(15) / 10), np.sin(np.arange(15) / 10)])
    for u in (solution["u"], loaded["u"]):
        assert u(x) == pytest.approx(exact(*x), abs=2e-3)
        assert (0 * u + u).l2_error(u) < 1e-12 and u.l2_error(U) < 1e-4
    with pytest.raises(hc.DataError, match="outside"):
        solution["u"](0.999 * x[:, 3] / 2)
    pytest.importorskip("pyvista")
    for subdivisions in (0, 8):
        grid = solution.to_pyvista(subdivisions)
        assert grid.triangulate().area == pytest.approx(0.75 * np.pi, rel=2e-4)
        assert grid["u"] == pytest.approx(exact(*grid.points.T[:2]), abs=2e-3)
    for axes in (solution["u"].plot(), mesh.plot()):
        assert axes.dataLim.max == pytest.approx([2, 2])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_normal_turns_along_a_curved_wall(dim, quick_builds):
    """On a sphere of radius 2, grad(n) is half the projector on the wall. On its skeleton it is zero."""
    domain = hc.Domain(dim)
    n, x = hc.FacetNormal(domain), hc.SpatialCoordinate(domain)
    box = hc.meshes.unit_square(4) if dim == 2 else hc.meshes.unit_cube(2, "tet")

    def to_sphere(x):
        direction = np.array([*(0.6 * (x[:-1] - 0.5)), 1 + 0 * x[0]])
        return direction / np.linalg.norm(direction, axis=0) * (1 + x[-1])

    mesh = box.transformed(to_sphere).curved("top", lambda x: sum(x**2) - 4)
    gap = hc.grad(n) - (hc.Identity(dim) - hc.outer(n, n)) / 2
    tangential_part = hc.grad(hc.dot(x, n))  # x.n is 2 on the wall, and grows as the distance along the normal
    values = hc.as_vector([hc.inner(gap, gap), (tangential_part - n) ** 2, hc.div(n), hc.div(hc.Conormal(domain)), 1])
    error, other_error, curvature, again, area = hc.integrate(values * hc.ds("top"), mesh)
    assert max(error, other_error) < 1e-7 and (curvature, again) == pytest.approx([(dim - 1) / 2 * area] * 2, rel=1e-4)
    assert hc.integrate(1 / hc.div(n) * hc.ds("top"), mesh) == pytest.approx(area**2 / curvature)
    assert hc.integrate(hc.div(n) * hc.ds("top"), mesh.skeleton) == 0
