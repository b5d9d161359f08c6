"""What kernels compute at a point: high powers, derivatives at zero, complex functions, roots and States."""

import numpy as np
import pytest

import hybridc as hc
from hybridc import avg, conditional, dF, dot, dS, dx, grad, inner

pytestmark = pytest.mark.usefixtures("quick_builds")
PLANE = hc.Domain(2)
x, n = hc.SpatialCoordinate(PLANE), hc.FacetNormal(PLANE)
square = hc.meshes.unit_square


@pytest.mark.parametrize(
    "power", [lambda: x[0] ** 1025, lambda: x[0] ** 1e10, lambda: abs(x[0]) ** 80.5 * hc.sin(x[1])]
)
def test_a_power_beyond_every_rule_is_refused(power):
    with pytest.raises(hc.FormError, match="beyond the limit"):
        hc.integrate(power() * dx, square(1))


def test_a_high_power_keeps_its_rule_beside_what_is_no_polynomial():
    f = hc.Coefficient(PLANE, "f")
    integrals = hc.integrate(hc.as_vector([x[0] ** 40 * f, x[0] ** 30.5]) * dx, square(1), f=lambda x: 1 + 0 * x[0])
    assert integrals == pytest.approx([1 / 41, 1 / 31.5], rel=1e-9)


def test_power_laws_have_a_derivative_at_zero():
    V, p = hc.CellSpace(PLANE, 0, shape=(5,)), hc.Constant(PLANE, "p", default=0.5)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    laws = [abs(u[0]) ** 0.5 * u[0], hc.max_value(u[1], 0) ** 0.5 * u[1], (u[2] ** 2) ** p * u[2]]
    F = dot(u[:3] + hc.as_vector(laws) - hc.as_vector([2, 2, 2]), v[:3]) * dx
    size = hc.sqrt(dot(u[3:], u[3:]))
    F += hc.derivative((size**2 / 2 + size**3 / 3 - 2 * u[3]) * dx, u)
    assert hc.compile(hc.Problem(F == 0)).Solver(square(1)).solve()["u"].integrate() == pytest.approx([1, 1, 1, 1, 0])


def test_a_slope_that_is_truly_infinite_is_not_taken_for_zero():
    c = hc.Constant(PLANE, "c")
    with pytest.raises(hc.SolveError, match="NaN or infinite"):
        hc.integrate(hc.derivative(hc.sqrt(c) * dx, c, 1), square(1), c=0)


def test_a_derivative_with_respect_to_data_passes_through_an_operator():
    """The test function as the direction gives the L2 gradient of a functional."""
    V, k = hc.CellSpace(PLANE, 1), hc.Coefficient(PLANE, "k")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)

    @hc.local_operator(hc.CellSpace(PLANE, 2))
    def smoothed(r, w, f):
        return k * r * w * dx == f * w * dx

    cost = (smoothed(k * x[0] ** 2) + k**2 * x[1]) * dx  # the operator gives x^2 whatever k is
    solution = hc.compile(hc.Problem(u * v * dx == hc.derivative(cost, k, v))).Solver(square(2)).solve(k=3)
    assert solution["u"].l2_error(lambda x: 6 * x[1]) < 1e-12


def test_each_side_of_a_seam_has_its_own_position():
    ring, laminate = square(4, "quad").periodic("left", "right"), conditional(x[0] < 0.5, 1, 9)
    inside = hc.local_operator(hc.FacetSpace(PLANE, 0))(lambda r, w: r * w * dF == x[0] * w * dF)()
    offset = dot(x - hc.CellCentroid(PLANE), n)
    values = [avg(laminate), avg(x[0]), avg(inside), avg(hc.FacetCentroid(PLANE)[0]), offset("+"), offset("-")]
    assert hc.integrate(hc.as_vector(values) * dS("left"), ring) == pytest.approx([5, 0.5, 0.5, 0.5, 0.125, 0.125])


def test_facets_face_the_same_way_on_both_sides_of_a_seam():
    space = hc.Domain(3)
    torus = hc.meshes.unit_cube(2).periodic("left", "right").periodic("front", "back").periodic("bottom", "top")
    outward = dot(hc.OrientedNormal(space), hc.FacetNormal(space))
    assert hc.integrate(outward * dF, torus) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("count", [3, 6])
def test_a_gram_matrix_on_a_facet_is_not_singular(count):
    powers = hc.as_vector([(x[0] * n[1] - x[1] * n[0]) ** j for j in range(count)])

    @hc.local_operator(hc.FacetSpace(PLANE, 0, shape=(count,)))
    def fit(c, w, f):
        return dot(c, powers) * dot(w, powers) * dF == f * dot(w, powers) * dF

    assert hc.integrate((dot(fit(x[0]), powers) - x[0]) ** 2 * dF, square(1)) < 1e-16


def test_complex_functions_take_their_principal_values():
    z = hc.Constant(hc.Domain(2, complex), "z")
    names = ["sqrt", "exp", "ln", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
    theirs = [np.log if name == "ln" else getattr(np, name.replace("a", "arc", name[0] == "a")) for name in names]
    ours = hc.as_vector([*(getattr(hc, name)(z) for name in names), z**1.5, z**-3, 2**z, abs(z), 1 / hc.conj(z)])
    for value in (0.3 + 0.8j, -2 - 0.1j, -0.5 + 0j, 1e-9j - 4):
        expected = [*(f(value) for f in theirs), value**1.5, value**-3, 2**value, abs(value), 1 / value.conjugate()]
        assert np.asarray(hc.integrate(ours * dx, square(1), z=value)) == pytest.approx(expected, rel=1e-12)


def test_newton_solves_a_complex_equation_that_is_not_analytic():
    V = hc.CellSpace(hc.Domain(2, complex), 1)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    F = inner(u + 1j * abs(u) ** 2 * u + 0.5 * hc.conj(u) - (-0.5 + 2.5j), v) * dx
    assert hc.compile(hc.Problem(F == 0)).Solver(square(2)).solve()["u"]([0.3, 0.4]) == pytest.approx(1 + 1j)


@pytest.mark.parametrize("is_real", [True, False])
def test_a_complex_energy_gives_its_residual(is_real):
    V = hc.CellSpace(hc.Domain(2, complex), 1)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    if is_real:
        F = hc.derivative((abs(u) ** 4 / 4 + inner(u, u) / 2 - hc.real(inner(3 + 3j, u))) * dx, u)
    else:
        F = hc.derivative((u**2 / 2 + 1j * u**3 / 30) * dx, u, v) - inner(0.8 + 1j, v) * dx
    assert hc.compile(hc.Problem(F == 0)).Solver(square(2)).solve()["u"]([0.3, 0.4]) == pytest.approx(1 + 1j)


def test_a_root_has_derivatives_in_any_units():
    """A system with a badly placed pivot, a root inside another, and a first step that overshoots."""
    V, unit = hc.CellSpace(PLANE, 1), hc.Constant(PLANE, "unit")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    pair = hc.root(lambda z: [z[1] / unit - u, 1e9 * (z[0] + z[0] ** 3 - z[1] / unit)], [0, 0])
    undone = hc.root(lambda y: hc.root(lambda z: hc.atan(z - y), 3) - pair[0], 0)
    exact = 1 + x[0]
    F = (undone + undone**3 + u - 2 * exact) * v * dx
    outputs = {"root": pair[0] + pair[0] ** 3, "slope": grad(pair[0])[0] * (1 + 3 * pair[0] ** 2) * dx}
    solver = hc.compile(hc.Problem(F == 0, outputs=outputs)).Solver(square(2))
    for size in (1e-12, 1e9):
        solution = solver.solve(unit=size)
        assert solution["root"].l2_error(lambda x: 1 + x[0]) < 1e-12 and solution["slope"] == pytest.approx(1)
        assert solution.info.newton_iterations <= 2  # the equation is linear, if the tangent is right


def test_a_root_that_fails_names_its_cell_unless_it_is_unused():
    c, used = hc.Constant(PLANE, "c"), hc.Constant(PLANE, "used")
    z = hc.root(lambda z: z**2 - c * (1 + 0 * x[0]), 1)
    form, mesh, values = conditional(used > 0, conditional(z > 1, 5, 7), 0) * dx, square(2, "quad"), [4, 4, -1, 4]
    assert hc.integrate(form, mesh, c=values, used=values) == pytest.approx(3.75)
    with pytest.raises(hc.SolveError, match="root.*cell 2"):
        hc.integrate(form, mesh, c=values, used=1)


def test_a_state_remembers_each_point():
    V, f = hc.CellSpace(PLANE, 1), hc.Coefficient(PLANE, "f")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    peak, tensor = hc.State(PLANE, "peak"), hc.State(PLANE, "tensor", (2, 2), symmetric=True, default=np.eye(2))
    updates = {peak: hc.max_value(peak, f), tensor: tensor + hc.outer(x, [1, 0])}
    problem = hc.Problem(u * v * dx == peak * v * dx, updates=updates, outputs={"gap": (peak - f) ** 2 * dx})
    mesh = hc.meshes.voronoi_square(3)
    solver, states = hc.compile(problem).Solver(mesh), {}
    for load in (lambda x: np.sin(9 * x[0]), lambda x: np.cos(7 * x[1])):
        solution = solver.solve(f=load, **states)
        states = {name: solution[name] for name in ("peak", "tensor")}
    assert solver.solve(f=lambda x: np.maximum(np.sin(9 * x[0]), np.cos(7 * x[1])).clip(0), **states)["gap"] < 1e-28
    assert states["tensor"].integrate() == pytest.approx(np.array([[2, 0.5], [0.5, 1]]))
    with pytest.raises(hc.DataError, match="mesh"):
        hc.compile(problem).Solver(square(3)).solve(f=0, **states)
    with pytest.raises(hc.DataError, match="rule"):
        hc.compile(problem).Solver(mesh, quadrature_degree=7).solve(f=0, **states)


def test_a_mode_that_only_a_multiplier_determines_is_recovered():
    """Its diagonal entry is rounding error, which must not serve as a pivot."""
    cells = hc.CellSpace(PLANE, 0, shape=(2,)) + hc.Span(
        hc.CellSpace(PLANE, 0), lambda q: (x - hc.CellCentroid(PLANE)) * q
    )
    U, shift = hc.MixedSpace(u=cells, p=hc.CellSpace(PLANE, 0)), hc.Constant(PLANE, "shift")
    (u, p), (v, q) = hc.TrialFunctions(U), hc.TestFunctions(U)
    mean = hc.CellSpace(PLANE, 0)
    a = dot(hc.project(u, mean), hc.project(v, mean)) + shift * dot(u, v) + p * hc.div(v) + q * hc.div(u)
    solver = hc.compile(hc.Problem(a * dx == (dot(x, v) + 2 * q) * dx)).Solver(hc.meshes.voronoi_square(3))
    assert solver.solve(shift=0)["u"].l2_error(lambda x: x) < 1e-12


def test_kept_tables_change_no_result():
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 2), uF=hc.FacetSpace(PLANE, 1, on="left"))
    (u, uF), (v, vF), c = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(PLANE, "c")
    F = (dot(grad(u), grad(v)) + (u + u**3 - c * x[0]) * v) * dx + hc.jump(u) * hc.jump(v) * dS + (uF - u) * vF * dF
    solver = hc.compile(hc.Problem(F == 0, outputs={"size": u**2 * dx})).Solver(hc.meshes.voronoi_square(5))
    sizes = [float(solver.solve(c=3)["size"]) for _ in range(6)]
    assert sizes == [sizes[0]] * 6 and solver._backend.assembler._tables._tables


@pytest.mark.parametrize("drift", [0, 3], ids=["symmetric", "not symmetric"])
def test_large_local_matrices_and_their_kept_tables(drift):
    """With 156 unknowns in a cell, products and the elimination go in several blocks."""
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 11, shape=(2,)), uF=hc.FacetSpace(PLANE, 11, shape=(2,)))
    (u, uF), (v, vF), c = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(PLANE, "c")
    exact = hc.as_vector([x[0] ** 5 * x[1] ** 6, 1 + x[1] ** 3])
    error = u - c * exact
    F = ((1 + x[0]) * dot(error, v) + 1e-3 * hc.inner(grad(error), grad(v)) + drift * error[0] * v[1]) * dx
    F += dot(u - uF, v - vF) * dF
    solver = hc.compile(hc.Problem(F == 0, outputs={"gap": dot(error, error) * dx})).Solver(square(2))
    gaps = [float(solver.solve(c=2)["gap"]) for _ in range(12)]
    assert gaps == [gaps[0]] * 12 and gaps[0] < 1e-18 and solver._backend.assembler._tables._tables


def test_integrate_takes_data_that_drops_out_but_no_misspelt_name():
    domain = hc.Domain(2)
    c, s = hc.Constant(domain, "c"), hc.State(domain, "s")
    assert hc.integrate((c + 0 * s + grad(hc.Constant(domain, "k"))[0]) * dx, square(1), c=2, s=1, k=3) == 2
    with pytest.raises(hc.DataError, match="'cc'"):
        hc.integrate(c * dx, square(1), c=2, cc=1)


def test_moments_of_the_mesh_and_of_data_share_a_rule():
    """An operator weighted by x is a table that can be kept, while the load beside it is not."""
    V, f = hc.CellSpace(PLANE, 1), hc.Coefficient(PLANE, "f")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    mean = hc.local_operator(V)(lambda r, w, u: (1 + x[0]) * r * w * dx == (1 + x[0]) * u * w * dx)
    solver = hc.compile(hc.Problem((1 + x[0]) * (mean(u) + u**3 - f) * v * dx == 0)).Solver(square(2))
    assert [solver.solve(f=u + u**3)["u"].integrate() for u in range(1, 5)] == pytest.approx([1, 2, 3, 4])


def test_a_fault_of_the_compiler_is_named_as_one(monkeypatch):
    monkeypatch.setattr("hybridc.codegen.generate", lambda *_: {}["missing"])
    with pytest.raises(hc.CompileError, match=r"(?s)KeyError.*fault of hybridc.*test_pointwise"):
        hc.integrate(hc.Constant(PLANE, "in no cache") * dx, square(1))
