"""Calculus on curved facets and edges, unknowns on vertices and edges, and States on curved cells."""

import numpy as np
import pytest
import sympy
from shared_files import ROOT
from sympy.abc import x, y, z

import hybridc as hc
from hybridc import div, dot, ds, dx, grad

pytestmark = pytest.mark.usefixtures("quick_builds")


def cap(dim, n):
    """A piece of the shell between the radii 1 and 2, whose top is curved."""

    def to_shell(p):
        direction = np.array([*(0.8 * (p[:-1] - 0.5)), 1 + 0 * p[0]])
        return direction / np.linalg.norm(direction, axis=0) * (1 + p[-1])

    box = hc.meshes.unit_square(n) if dim == 2 else hc.meshes.unit_cube(n, "tet")
    return box.transformed(to_shell).curved("top", lambda p: sum(p**2) - 4)


def disk(refinements):
    corners = [[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * np.pi / 3]
    mesh = hc.Mesh.from_polygons([[0, 0], *corners], [[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    mesh = mesh.curved("boundary", lambda p: p[0] ** 2 + p[1] ** 2 - 1)
    for _ in range(refinements):
        mesh = hc.meshes.refine(mesh)
    return mesh


@pytest.mark.parametrize("dim", [2, 3])
def test_derivatives_along_a_sphere(dim):
    """For f = x on a sphere of radius 2, the gradient is P e and its own gradient -(n_x P + n P e) / 2."""
    domain = hc.Domain(dim)
    position, n, nu = hc.SpatialCoordinate(domain), hc.FacetNormal(domain), hc.Conormal(domain)
    P = hc.Identity(dim) - hc.outer(n, n)
    f = hc.project(position[0], hc.FacetSpace(domain, 4))
    along = hc.project(P[0], hc.FacetSpace(domain, 4, shape=(dim,), tangential=True))
    hessian = -(n[0] * P + hc.outer(n, P[0])) / 2
    gaps = [grad(f) - P[0], along - P[0], grad(grad(f)) - hessian, grad(along) - hessian, dot(along, n)]
    squares = hc.as_vector([hc.inner(gap, gap) for gap in gaps]) * ds("top")
    mesh = cap(dim, 3)
    assert np.sqrt(hc.integrate(squares, mesh)) == pytest.approx([0] * 5, abs=2e-4)
    assert np.sqrt(hc.integrate(squares, mesh.skeleton))[2:4].min() > 0.05  # so the test can tell

    # The divergence theorem on each facet, where the curvature takes the normal part.
    w = hc.project(hc.as_vector([position[i] ** 2 for i in range(dim)]), hc.FacetSpace(domain, 2))
    balance = (div(w) - div(n) * dot(w, n)) * ds("top") - dot(w, nu) * ds("top").boundary
    assert hc.integrate(balance, mesh).per_cell == pytest.approx(0, abs=1e-6)


def test_edges_follow_the_curve():
    domain, mesh = hc.Domain(3), cap(3, 2)
    position, tangent = hc.SpatialCoordinate(domain), hc.OrientedTangent(domain)
    f = hc.project(position[0] * position[2], hc.EntitySpace(domain, 1, 4))
    fundamental = dot(grad(f), tangent) * hc.dE - f * dot(hc.Conormal(domain), tangent) * hc.dE.boundary
    assert hc.integrate(fundamental, mesh).per_cell == pytest.approx(0, abs=1e-6)

    V = hc.EntitySpace(domain, 1, 4)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    field = hc.compile(hc.Problem(u * v * hc.dE == position[2] * v * hc.dE)).Solver(mesh).solve()["u"]
    assert field.l2_error(z) < 1e-5
    assert field.integrate(per_cell=True) == pytest.approx(hc.integrate(position[2] * hc.dE, mesh).per_cell)


def test_the_conormal_of_a_coarse_arc_is_the_circles_tangent():
    domain = hc.Domain(2)
    gap = dot(hc.Conormal(domain), hc.SpatialCoordinate(domain))
    assert hc.integrate(abs(gap) * ds.boundary, disk(0)) < 12 * 1e-5


def test_a_facet_field_as_data_warns_that_it_is_differentiated_along_chords():
    domain, mesh = hc.Domain(2), disk(1)
    V, g = hc.FacetSpace(domain, 3), hc.Coefficient(domain, "g")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    field = hc.compile(hc.Problem(u * v * hc.dF == g * v * hc.dF)).Solver(mesh).solve(g=x)["u"]
    assert hc.integrate(grad(hc.project(g, V)) ** 2 * ds, mesh, g=field) == pytest.approx(np.pi, rel=1e-3)
    with pytest.warns(hc.HybridcWarning, match="chords"):
        hc.integrate(grad(g) ** 2 * ds, mesh, g=field)


def test_a_third_derivative_is_refused():
    domain = hc.Domain(2)
    f = hc.project(hc.SpatialCoordinate(domain)[0], hc.FacetSpace(domain, 3))
    with pytest.raises(hc.FormError, match="third derivative"):
        hc.integrate(f.dx(0, 0, 0) * ds, disk(0))


@pytest.mark.parametrize("k", [1, 2, 3])
def test_virtual_elements_keep_their_order(k):
    u, compiled = sympy.exp(x) * sympy.sin(2 * y), hc.compile(ROOT / "examples/poisson_vem.py", dim=2, k=k)
    coarse, fine = (compiled.Solver(disk(n)).solve(f=3 * u, g=u)["u"].l2_error(u) for n in (2, 3))
    assert np.log2(coarse / fine) == pytest.approx(k + 1, abs=0.25)


def test_a_state_remembers_each_point_of_a_curved_cell(tmp_path):
    domain, mesh = hc.Domain(2), disk(1)
    V, f, peak = hc.CellSpace(domain, 1), hc.Coefficient(domain, "f"), hc.State(domain, "peak")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    problem = hc.Problem(u * v * dx == peak * v * dx, updates={peak: peak + f}, outputs={"gap": (peak - f) ** 2 * dx})
    solver, rough = hc.compile(problem).Solver(mesh), sympy.sin(40 * x * y)
    solver.solve(f=rough + 1, peak=x)["peak"].write(tmp_path / "peak.vtu")
    solver.solve(f=rough, peak=x).save(tmp_path / "first.npz")
    state = hc.load(tmp_path / "first.npz")["peak"]
    assert solver.solve(f=rough + x, peak=state)["gap"] < 1e-25 and state.l2_error(rough + x) < 1e-12
    assert solver.solve(f=x**2)["peak"].integrate() == pytest.approx(np.pi / 4)
    assert solver.solve(f=x + 2 * y)["peak"]([0.99 * np.cos(0.26), 0.99 * np.sin(0.26)]) == pytest.approx(1.4657, 1e-3)


def test_a_state_of_the_same_cells_with_other_curves_is_refused():
    domain = hc.Domain(2)
    V, peak = hc.CellSpace(domain, 0), hc.State(domain, "peak")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    compiled = hc.compile(hc.Problem(u * v * dx == peak * v * dx, updates={peak: peak}))
    flat = hc.meshes.unit_square(1, "quad")
    low, high = (flat.curved("top", y - 1 - rise * x * (1 - x)) for rise in (0.2, 0.4))
    state = compiled.Solver(low).solve(peak=y)["peak"]
    for other in (high, low.skeleton):
        with pytest.raises(hc.DataError, match="curved differently"):
            compiled.Solver(other).solve(peak=state)
    assert compiled.Solver(high).solve(peak=state.fitted())["peak"].l2_error(y) < 1e-12


def test_the_thick_cylinder_has_its_limit_pressure_on_a_coarse_mesh():
    ring = hc.meshes.unit_square(3, "quad")
    for tag, side in {"loaded": "left", "outer": "right", "left": "top"}.items():
        ring.tag_facets(tag, ring.facets_tagged(side))
    ring = ring.transformed(lambda p: (1 + p[0]) * np.array([np.cos(np.pi / 2 * p[1]), np.sin(np.pi / 2 * p[1])]))
    ring = ring.curved("loaded", x**2 + y**2 - 1).curved("outer", x**2 + y**2 - 4)
    solver = hc.compile(ROOT / "examples/plasticity_hho.py", dim=2, k=2).Solver(ring, newton_iterations=25)
    limit, material = 2 * np.log(2) / np.sqrt(3), {"mu": 300, "bulk": 700, "sigma_y": 1, "H": 1e-3}
    last = solver.solve(pressure=0.5 * limit, **material)
    shifts = []
    for share in (0.8, 0.95, 0.995, 1.005):
        last = solver.solve(last, pressure=share * limit, plastic=last["plastic"], p=last["p"], **material)
        shifts.append(last["u"]([1.01, 0.01])[0])
    assert shifts[2] < 0.02 and shifts[3] > 1  # beyond the limit, only the slight hardening holds the wall


def test_the_de_rham_complex_keeps_its_order():
    """The disk's first resonance is the square of the first zero of the slope of Bessel's J1."""
    compiled = hc.compile(ROOT / "examples/maxwell_eigen_ddr.py", dim=2, k=1)
    coarse, fine = (abs(compiled.Solver(disk(n)).eigenpairs(1)[0][0] - 1.8411837813406593**2) for n in (1, 2))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("is_curved", [True, False])
def test_whatever_holds_a_rough_state_is_measured_at_its_points(is_curved, tmp_path):
    domain = hc.Domain(2)
    V, s = hc.CellSpace(domain, 2), hc.State(domain, "s")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    outputs = {"mass": s * dx, "square": s * s * dx}
    form = hc.compile(hc.Problem(u * v * dx == s * v * dx, updates={s: hc.Coefficient(domain, "f")}, outputs=outputs))
    solver = form.Solver(disk(1) if is_curved else hc.meshes.unit_square(2, "quad"))
    state = solver.solve(f=lambda p: 1.0 * (p[0] + 0.3 * p[1] > 0.2))["s"]
    right = solver.solve(f=0, s=state)
    zero, deep = 0 * right["u"], state
    for _ in range(30):
        deep = (deep + state) / 2
    for field in zero + state, (zero + 2 * state) / 2, deep:
        assert (field.integrate(), field.l2_error(0) ** 2) == pytest.approx((right["mass"], right["square"]))
        assert zero.l2_error(field) ** 2 == pytest.approx(right["square"])

    passing = hc.compile(hc.Problem(u * v * dx == 0, outputs={"f": hc.max_value(hc.Coefficient(domain, "f"), 0)}))
    passed = {"f": state}
    for _ in range(16):
        passed = passing.Solver(solver.mesh).solve(f=passed["f"])
    passed.save(tmp_path / "deep.npz")
    assert hc.load(tmp_path / "deep.npz")["f"].integrate() == pytest.approx(right["mass"])


def test_a_coarse_state_leaves_a_finer_field_its_own_rule():
    domain, mesh = hc.Domain(2), hc.meshes.unit_square(2)
    s, f = hc.State(domain, "s"), hc.Coefficient(domain, "f")

    def solved(degree, load, data, **options):
        V = hc.CellSpace(domain, degree)
        u, v = hc.TrialFunction(V), hc.TestFunction(V)
        return hc.compile(hc.Problem(u * v * dx == load * v * dx, **options)).Solver(mesh).solve(f=data)

    zero, cubic = solved(1, s, 0, updates={s: f})["s"], solved(3, f, (2 * x - 1) ** 3)["u"]
    norms = cubic.l2_error(zero), zero.l2_error(cubic), (cubic + zero).l2_error(0), (zero + cubic).l2_error(0)
    assert norms == pytest.approx([7**-0.5] * 4)

    V, g = hc.CellSpace(domain, 1), hc.Coefficient(domain, "g")
    u, v, position = hc.TrialFunction(V), hc.TestFunction(V), hc.SpatialCoordinate(domain)
    outputs = {"data": f * (1 + g), "field": u**6 * (1 + g), "x": position[0] ** 6 * (1 + g)}
    others = {"square": u * u + g, "plain": f + 0 * u}
    form = hc.compile(hc.Problem(u * v * dx == position[0] * v * dx, outputs=outputs | others))
    solution = form.Solver(mesh).solve(f=x**6, g=zero)
    assert [solution[name].integrate() for name in outputs] == pytest.approx([1 / 7] * 3)
    assert solution["square"].l2_error(0) == pytest.approx(5**-0.5)
    assert (solution["plain"] + zero).integrate() == pytest.approx(1 / 7)
