"""Forms that other packages have got wrong, each with a known answer."""

import numpy as np
import pytest
import sympy
from exact_solutions import example

import hybridc as hc
from hybridc import dF, div, dot, dS, ds, dx, grad, inner

domain = hc.Domain(2)
x, n, h = hc.SpatialCoordinate(domain), hc.FacetNormal(domain), hc.CellDiameter(domain)
cells, facets = hc.CellSpace(domain, 1), hc.FacetSpace(domain, 1)
u, v = hc.TrialFunction(cells), hc.TestFunction(cells)
POINTS = np.random.default_rng(0).uniform(0, 1, (2, 30))


@pytest.fixture
def mesh():
    mesh = hc.meshes.unit_square(4, "quad")
    mesh.tag_cells("soft", lambda x: x[0] < 0.5)
    mesh.tag_cells("hard", lambda x: x[0] > 0.5)
    mesh.tag_facets("seam", lambda x: x[0] == 0.5)
    mesh.tag_cells("no cells", [])
    mesh.tag_facets("no facets", [])
    return mesh


def diffusion(uT, uF, vT, vF, K=1, penalty=1):
    @hc.local_operator(hc.CellSpace(domain, 2))
    def R(r, w, uT, uF):
        flux = K * grad(w)
        return [dot(grad(r), flux) * dx == dot(grad(uT), flux) * dx + (uF - uT) * dot(flux, n) * dF, r * dx == uT * dx]

    def defect(uT, uF):
        return hc.project(R(uT, uF) - uF, facets) - hc.project(R(uT, uF) - uT, cells)

    a = dot(K * grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty * defect(uT, uF) * defect(vT, vF) / h * dF
    return a, R(uT, uF)


def hybrid(**more):
    U = hc.MixedSpace(uT=cells, uF=facets, **more)
    return hc.TrialFunctions(U), hc.TestFunctions(U)


def test_zero_forms_empty_sets_and_awkward_names(mesh):
    names = ["λ", "double", "w_{10}", 'a*/ "b', "self", "guess", "??/\n#error", *"pqrst"]
    V = hc.MixedSpace(**{"*/ int": cells})
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    data = [hc.Coefficient(domain, name) for name in names]
    a = u * v * dx + (u * v - v * u) * dx + 0 * u * v * dF + u * v * dx("no cells") + u * v * ds("no facets")
    L = (
        sum(i * f for i, f in enumerate(data)) * v * dx
        + data[0] * hc.avg(v) * dS("no facets")
        + 0 * hc.Constant(domain, "gone") * v * dx
    )
    outputs = {"nothing": 0 * u, "none": u * dx("no cells"), "/* 0": (u - u) * dx}
    given = {name: (lambda x, i=i: i * x[0]) for i, name in enumerate(names)}
    solution = hc.compile(hc.Problem(a == L, outputs=outputs)).Solver(mesh).solve(**given, gone=3)
    assert solution["*/ int"].l2_error(lambda x: sum(i * i for i in range(12)) * x[0]) < 1e-11
    assert solution["nothing"].l2_error(0) == solution["none"] == solution["/* 0"] == 0


def test_a_wholly_zero_form_assembles_and_is_singular(mesh):
    w, z = hc.TrialFunction(facets), hc.TestFunction(facets)
    solver = hc.compile(hc.Problem(0 * w * z * dF == z * ds, bcs=[hc.DirichletBC(w, 0, "left")])).Solver(mesh)
    assert abs(solver.assemble().matrix).sum() == 0
    with pytest.raises(hc.SolveError, match="singular"):
        solver.solve()


def test_measures_degrees_and_tagged_constants(mesh):
    c, t = hc.Constant(domain, "c"), hc.Constant(domain, "t")
    f = hc.Coefficient(domain, "f")
    forms = {
        "degrees": x[0] ** 6 * dx(degree=6) + hc.exp(x[0]) * dx(degree=14) + x[1] ** 2 * ds("left", degree=1),
        "interior": f * dS + 1 * dS("seam") + 1 * ds("seam") + 1 * dF("seam"),
        "tagged": c * dx("hard") + t * ds(("left", "top")),
        "tensor": hc.outer(x, n) * ds,
        "gradient": f.dx(0) * dx,
    }
    solver = hc.compile(hc.Problem(u * v * dx == 0, outputs=forms)).Solver(mesh)
    solution = solver.solve(f=2 * sympy.Symbol("x"), c={"hard": 6}, t={"left": 10, "top": 100})
    midpoint_rule = np.mean((np.arange(4) / 4 + 1 / 8) ** 2)
    assert solution["degrees"] == pytest.approx(1 / 7 + np.e - 1 + midpoint_rule, abs=1e-14)
    assert solution["interior"] == pytest.approx(6 + 1 + 0 + 2)
    assert solution["tagged"] == pytest.approx(113)
    assert solution["gradient"] == pytest.approx(2)
    np.testing.assert_allclose(solution["tensor"], np.eye(2), atol=1e-14)
    with pytest.raises(hc.DataError, match="unrestricted under dS"):
        solver.solve(f={"soft": 1, "hard": 2}, c=0, t=0)["interior"]
    with pytest.raises(hc.DataError, match="no facet tag 'seam'.*'left'"):
        type(solver)(hc.meshes.unit_square(1))


def test_tensor_coefficients_jumps_and_a_line_source(mesh):
    (uT, uF), (vT, vF) = hybrid()
    K, source = hc.Coefficient(domain, "K", shape=(2, 2)), hc.Coefficient(domain, "source", default=0)
    a, R = diffusion(uT, uF, vT, vF, K)
    bcs = [hc.DirichletBC(uF, 0, "left"), hc.DirichletBC(uF, hc.Constant(domain, "end"), "right")]
    solver = hc.compile(hc.Problem(a == source * vF * dS("seam"), bcs=bcs, outputs={"u": R})).Solver(mesh)

    tent = solver.solve(K=np.diag([1.0, 5.0]), source=2, end=0)  # the slope jumps by the source, counted once
    assert tent["u"].l2_error(lambda x: 0.5 - abs(x[0] - 0.5)) < 1e-13

    jumps = [{"soft": np.eye(2), "hard": 4 * np.eye(2)}]
    jumps += [
        lambda x, less=less: np.eye(2)[:, :, None] * np.where(less(x[0], 0.5), 1, 4)
        for less in (np.less, np.less_equal)
    ]
    for jump in jumps:
        layered = solver.solve(K=jump, end=2.5)
        assert layered["u"].l2_error(lambda x: np.minimum(4 * x[0], 1.5 + x[0])) < 1e-12
    assert layered.info.reused_factors

    K = np.tile(np.eye(2), (mesh.num_cells, 1, 1))
    K[9] = 0
    with pytest.raises(hc.SolveError, match="operator R is singular on cell 9"):
        solver.solve(K=K, end=0)


def test_pure_neumann_and_robin(mesh):
    (uT, uF, lam), (vT, vF, mu) = hybrid(lam=hc.GlobalSpace(domain))
    a, R = diffusion(uT, uF, vT, vF)
    exact, robin = x[0] ** 2 - x[0] * x[1] - 1 / 12, hc.Constant(domain, "robin")
    a += (lam * vT + uT * mu) * dx + robin * uF * vF * ds
    L = -2 * vT * dx + (dot(grad(exact), n) + robin * exact) * vF * ds
    solver = hc.compile(hc.Problem(a == L, outputs={"error": (R - exact) ** 2 * dx})).Solver(mesh)
    solution = solver.solve(robin=0)
    assert solution["error"] < 1e-24 and abs(solution["lam"]) < 1e-11
    assert solver.solve(robin=3)["error"] < 1e-3


def test_no_boundary_condition_and_no_stabilisation(mesh):
    (uT, uF), (vT, vF) = hybrid()
    with pytest.raises(hc.SolveError, match="singular.*DirichletBC"):
        hc.compile(hc.Problem(diffusion(uT, uF, vT, vF)[0] == vT * dx)).Solver(mesh).solve()
    a = (grad(uT)[0] * vT * dx - uT * vT * n[0] * dF + uT * grad(vT)[0] * dx) + (uF * vF + uT * vF + uF * vT) * dF
    with pytest.raises(hc.SolveError, match="'uT' is singular on cell 0.*keep"):
        hc.compile(hc.Problem(a == vT * dx)).Solver(mesh).solve()  # the cell block is zero up to rounding


def test_hdg_with_either_sign_and_any_field_order(mesh):
    U = hc.MixedSpace(uF=facets, uT=hc.CellSpace(domain, 2), p=hc.CellSpace(domain, 1, shape=(2,)))
    (uF, uT, p), (vF, vT, q) = hc.TrialFunctions(U), hc.TestFunctions(U)
    sign, f = hc.Constant(domain, "sign"), hc.Coefficient(domain, "f")
    flux = dot(p, n) + (hc.project(uT, facets) - uF) / h
    a = (dot(p, q) - uT * div(q) - dot(p, grad(vT))) * dx + (uF * dot(q, n) + flux * (vT + sign * vF)) * dF
    compiled = hc.compile(hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, 0)]))
    expected = example("poisson_hdg").Solver(mesh).solve(f=1, g=0)["u"](POINTS)
    for sign in (1, -1):
        for method in ("direct", "iterative"):
            found = compiled.Solver(mesh, linear_solver=method).solve(f=1, sign=sign)["uT"](POINTS)
            np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_block_that_needs_pivoting(mesh):
    V = hc.MixedSpace(a=cells, b=cells)
    (a, b), (p, q) = hc.TrialFunctions(V), hc.TestFunctions(V)
    tiny, f = hc.Constant(domain, "tiny"), hc.Coefficient(domain, "f")
    solver = hc.compile(hc.Problem((tiny * a * p + b * p + a * q + b * q) * dx == (f * p + x[1] * q) * dx)).Solver(mesh)
    for value in (1, 2):
        solution = solver.solve(tiny=np.where(np.arange(mesh.num_cells) % 3, 1e-15, 0), f=value)
        assert solution["a"].l2_error(lambda x, value=value: x[1] - value) < 1e-13


def test_symmetric_reconstruction_with_rigid_body_modes():
    for dim, mesh in ((2, hc.meshes.voronoi_square(2)), (3, hc.meshes.random_voronoi(4, 3, seed=0))):
        domain = hc.Domain(dim)
        y, n = hc.SpatialCoordinate(domain), hc.FacetNormal(domain)

        @hc.local_operator(hc.CellSpace(domain, 2, shape=(dim,)))
        def R(r, w, uT, uF, n=n):
            strain = hc.sym(grad(w))
            return [
                inner(hc.sym(grad(r)), strain) * dx == inner(grad(uT), strain) * dx + dot(uF - uT, strain * n) * dF,
                r * dx == uT * dx,
                hc.skew(grad(r)) * dx == hc.skew(hc.outer(uF, n)) * dF,
            ]

        exact = hc.as_vector([y[0] * y[1] - 3 * y[1], y[0] ** 2 + 1, y[-1] * y[0] + y[1]][:dim])
        result = R(hc.project(exact, hc.CellSpace(domain, 1)), hc.project(exact, hc.FacetSpace(domain, 1)))
        assert hc.integrate((result - exact) ** 2 * dx, mesh) < 1e-25


def test_guarded_jacobian_at_zero_and_newton_failure(mesh):
    f = hc.Coefficient(domain, "f")
    sinc = hc.conditional(hc.eq(u, 0), 1, hc.sin(u) / u)
    solver = hc.compile(hc.Problem((hc.tanh(u) + sinc / 10 - f) * v * dx == 0)).Solver(mesh)
    solution = solver.solve(f=np.tanh(0.5) + np.sin(0.5) / 5)
    assert solution["u"].l2_error(0.5) < 1e-13 and solution.info.iterations <= 5
    assert solver.solve(solution, f=np.tanh(0.5) + np.sin(0.5) / 5).info.iterations == 1
    for guess in (2.2, 2.45):  # a full step from here diverges
        assert solver.solve({"u": guess}, f=0.1)["u"].l2_error(0) < 1e-12
    with pytest.raises(hc.SolveError, match=r"Residual history: \d"):
        solver.solve(f=2)


def test_an_energy_that_is_nonlinear_inside_a_projection(mesh):
    mean = hc.project(u**2, hc.CellSpace(domain, 0))
    energy = (u**2 / 2 + mean**2 / 4 - 10 * u) * dx
    solution = hc.compile(hc.Problem(hc.derivative(energy, u, v) == 0)).Solver(mesh).solve()
    assert solution["u"].l2_error(2) < 1e-12
    history = [r for r in solution.info.residual_history if r > 1e-11]
    assert history[-1] < 10 * history[-2] ** 2


def test_nan_in_a_form_names_the_cell(mesh):
    with pytest.raises(hc.SolveError, match="NaN or infinite on cell 0"):
        hc.integrate(hc.sqrt(x[0] - 0.1) * dx, mesh)


def test_an_operator_under_a_tagged_measure_needs_data_there_alone(mesh):
    k, c, f = hc.Coefficient(domain, "k"), hc.Constant(domain, "c"), hc.Coefficient(domain, "f")

    @hc.local_operator(cells)
    def R(r, w, a):
        return [k * dot(grad(r), grad(w)) * dx == k * a * dot(grad(w), n) * dF, c * r * dx == c * a * dx]

    F = (u - 1) * v * dx + (R(u) + hc.project(u / c - f, cells)) * v * dx("hard")
    solver = hc.compile(hc.Problem(F == 0)).Solver(mesh)
    for c in ({"hard": 0.5}, {"hard": 0.5, "soft": 0}):
        solution = solver.solve(k={"hard": 3}, c=c, f=lambda x: np.where(x[0] > 0.5, 7, np.nan))
        assert solution["u"].l2_error({"soft": 1, "hard": 2}) < 1e-13


@pytest.mark.parametrize("declare", [hc.Constant, hc.Coefficient])
def test_a_penalty_that_is_zero_at_run_time(mesh, declare):
    (uT, uF), (vT, vF) = hybrid()
    a, _ = diffusion(uT, uF, vT, vF, declare(domain, "K"), hc.Constant(domain, "penalty"))
    solver = hc.compile(hc.Problem(a == vT * dx, bcs=[hc.DirichletBC(uF, 0)])).Solver(mesh)
    assert solver.solve(K=1, penalty=1)["uT"].integrate() == pytest.approx(0.0351, abs=1e-3)
    with pytest.raises(hc.SolveError, match="'uT' is singular on cell 5"):
        solver.solve(K=1, penalty=np.arange(mesh.num_cells) != 5)


def test_a_diagonal_that_vanishes_by_symmetry_is_no_singularity():
    """On a square, xy has mean zero on every side, so only the other field determines that mode of a."""
    V = hc.MixedSpace(a=hc.CellSpace(domain, 2), b=hc.CellSpace(domain, 2))
    (a, b), (p, q) = hc.TrialFunctions(V), hc.TestFunctions(V)
    F = hc.project(a, hc.FacetSpace(domain, 0)) * p * dF + (b * p + (a - x[0] * x[1]) * q) * dx
    solution = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(7, "quad")).solve()
    assert solution["a"].l2_error(lambda x: x[0] * x[1]) < 1e-13


def test_rounding_errors_on_the_diagonal_of_a_pressure():
    """With a Coefficient in it, the compiler cannot know that the mean pressure does not meet the cell velocity."""
    means, sides = hc.CellSpace(domain, 0), hc.FacetSpace(domain, 1, shape=(2,))
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1, shape=(2,)), uF=sides, p=means, lam=hc.GlobalSpace(domain))
    (uT, uF, p, lam), (vT, vF, q, mu) = hc.TrialFunctions(U), hc.TestFunctions(U)
    c = hc.Coefficient(domain, "c")

    def divergence(p, vT, vF):
        return c * p * div(vT) * dx + c * p * dot(vF - vT, n) * dF

    a = dot(uT, vT) * dx + dot(uT - uF, vT - vF) / h * dF - divergence(p, vT, vF) - divergence(q, uT, uF)
    a += (lam * q + p * mu) * dx
    problem = hc.Problem(a == vT[0] * dx, bcs=[hc.DirichletBC(uF, (1, 0))], keep=["p"])
    for method in ("direct", "iterative"):
        solution = hc.compile(problem).Solver(hc.meshes.voronoi_square(6), linear_solver=method).solve(c=1)
        assert solution["uT"].l2_error((1, 0)) + solution["p"].l2_error(0) < 1e-9
