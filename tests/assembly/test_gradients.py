"""Gradients against central differences."""

import copy
import gc
from functools import cache

import numpy as np
import pytest

import hybridc as hc
from hybridc import avg, dF, dot, dS, ds, dx, grad, jump

PLANE = hc.Domain(2)
MESH = hc.meshes.voronoi_square(3)
MESH.tag_cells("west", lambda x: x[0] < 0.5)
MESH.tag_cells("east", lambda x: x[0] >= 0.5)
RANDOM = np.random.default_rng(0)
DATA = {
    "K": RANDOM.uniform(1, 2, MESH.num_cells),
    "b": np.array([1.0, -2.0]),
    "g": {"left": 1.0, "bottom": -0.5},
    "s": {"west": 2.0, "east": RANDOM.uniform(1, 2, MESH.num_cells)},
}


@cache
def compiled(nonlinear):
    """Not symmetric, with controls in a local operator, in two conditions, in the load and in the outputs."""
    cells, facets = hc.CellSpace(PLANE, 1), hc.FacetSpace(PLANE, 1)
    U = hc.MixedSpace(uT=cells, uF=facets, mean=hc.GlobalSpace(PLANE))
    (uT, uF, mean), (vT, vF, other) = hc.TrialFunctions(U), hc.TestFunctions(U)
    K, g, s = (hc.Constant(PLANE, name) for name in "Kgs")
    b, n, x = hc.Constant(PLANE, "b", shape=(2,)), hc.FacetNormal(PLANE), hc.SpatialCoordinate(PLANE)

    @hc.local_operator(hc.CellSpace(PLANE, 0, shape=(2,)))
    def flux(q, w, uT, uF):
        return dot(q, w) / (K + x[0]) * dx == uF * dot(w, n) * dF

    F = dot(flux(uT, uF), flux(vT, vF)) * dx + 5 * (uT - uF) * (vT - vF) * dF
    F += (dot(b, grad(uT)) - s**2 + mean + (K * uT**3 if nonlinear else 0)) * vT * dx + (2 * mean - uT) * other * dx
    bcs = [hc.DirichletBC(uF, g**2 * x[0] + g, ("left", "bottom")), hc.DirichletBC(uF, K * b[0] * x[1], "left")]
    outputs = {
        "inside": (s * uT**2 + mean + dot(flux(uT, uF), b)) * dx,
        "facets": K * uF**2 * ds + avg(K) * jump(uT) ** 2 * dS,
        "u": uT,
    }
    return hc.compile(hc.Problem(F == 0, bcs=bcs, outputs=outputs, controls=[K, b, g, s]))


def along(value, direction, step):
    if isinstance(value, dict):
        return {tag: along(value[tag], direction[tag], step) for tag in value}
    return value + step * direction


def pairing(gradient, direction):
    if isinstance(gradient, dict):
        return sum(pairing(gradient[tag], direction[tag]) for tag in direction)
    assert np.shape(gradient) == np.shape(direction)
    return np.sum(gradient * direction)


def like(value):
    return (
        {tag: like(v) for tag, v in value.items()} if isinstance(value, dict) else RANDOM.normal(size=np.shape(value))
    )


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("control", "value"), [*DATA.items(), ("K", 1.5), ("g", 0.7), ("b", RANDOM.random((16, 2)))])
def test_gradients_have_the_form_of_the_value(control, value, nonlinear):
    solver, data, direction = compiled(nonlinear).Solver(MESH), {**DATA, control: value}, like(value)
    solution = solver.solve(**data)
    gradients = {output: solution.gradient(output, control) for output in ("inside", "facets")}
    ahead, behind = (solver.solve(**{**data, control: along(value, direction, step)}) for step in (1e-5, -1e-5))
    for output, gradient in gradients.items():
        assert pairing(gradient, direction) == pytest.approx((ahead[output] - behind[output]) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"condense": False}, {"linear_solver": "iterative"}])
def test_a_solution_outlives_its_factors(options):
    solver = compiled(False).Solver(MESH, **options)
    right, later = solver.solve(**DATA).gradient("inside", "K"), solver.solve(**DATA)
    solver.solve(**{**DATA, "K": 7})
    gc.collect()
    np.testing.assert_allclose(later.gradient("inside", "K"), right, rtol=1e-9)
    np.testing.assert_allclose(compiled(False).Solver(MESH).solve(**DATA).gradient("inside", "K"), right, rtol=1e-8)


def test_what_has_no_gradient_is_refused():
    solution = compiled(False).Solver(MESH).solve(**DATA)
    with pytest.raises(hc.DataError, match="no scalar integral .* named 'u'"):
        solution.gradient("u", "K")
    with pytest.raises(hc.DataError, match="Did you mean 'K'"):
        solution.gradient("inside", "k")
    with pytest.raises(hc.DataError, match="not a loaded or copied one"):
        copy.deepcopy(solution).gradient("inside", "K")


@cache
def loaded(nonlinear):
    space = hc.CellSpace(PLANE, 0)
    u, v, k = hc.TrialFunction(space), hc.TestFunction(space), hc.Constant(PLANE, "k")
    a, f, w = (hc.Coefficient(PLANE, name, default=1) for name in "afw")
    F = (a * (u**3 if nonlinear else u) - k * f) * v * dx
    return hc.compile(hc.Problem(F == 0, outputs={"J": w * u * dx}, controls=[k]))


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("name", "afw")
def test_gradients_see_the_functions_of_their_own_solve(name, nonlinear, quick_builds):
    solver, guess = loaded(nonlinear).Solver(MESH), {"u": 1} if nonlinear else None
    amplitude, solutions = np.zeros(1), []
    for amplitude[0] in (1, 2, 3):
        solutions.append(solver.solve(guess, k=1, **{name: {("west", "east"): lambda x: amplitude + 0 * x[0]}}))
    amplitude[0] = 7
    for solution in solutions:
        assert solution.gradient("J", "k") == pytest.approx(solution["J"] / (3 if nonlinear else 1))


@pytest.mark.parametrize("f", [1, lambda x: 1 + 0 * x[0]])
def test_gradients_see_the_tags_of_their_own_solve(f, quick_builds):
    mesh = hc.meshes.unit_square(4, "quad")
    for tag, rule in {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5, "low": lambda x: x[1] < 0.25}.items():
        mesh.tag_cells(tag, rule)
    mesh.tag_cells("high", lambda x: x[1] > 0.25)
    solution = loaded(False).Solver(mesh).solve(k={"a": 1, "b": {"low": 2, "high": 3}}, f=f)
    mesh.tag_cells("a", [0])
    mesh.tag_cells("low", [])
    solution.gradient("J", "k").clear()
    gradient = solution.gradient("J", "k")
    assert gradient["a"] == pytest.approx(0.5) and gradient["b"] == pytest.approx({"low": 0.125, "high": 0.375})


def test_a_global_unknown_counts_on_its_own_cells_only(quick_builds):
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0), mean=hc.GlobalSpace(PLANE, on="west"))
    (u, mean), (v, other), k = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(PLANE, "k")
    F = (u - k + mean) * v * dx + (k * mean - 2 * u) * other * dx
    solver = hc.compile(hc.Problem(F == 0, outputs={"J": (u + 3 * mean) * dx}, controls=[k])).Solver(MESH)
    difference = (solver.solve(k=1.3 + 1e-5)["J"] - solver.solve(k=1.3 - 1e-5)["J"]) / 2e-5
    assert solver.solve(k=1.3).gradient("J", "k") == pytest.approx(difference)


@pytest.mark.filterwarnings("error::hybridc.HybridcWarning")
def test_a_rule_that_is_too_low_for_the_gradient_warns(quick_builds):
    space, k, f = hc.CellSpace(PLANE, 1), hc.Constant(PLANE, "k"), hc.Coefficient(PLANE, "f", default=1)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)

    def solver(measure, degree):
        problem = hc.Problem((u + u**3 - k * f) * v * measure == 0, outputs={"J": (u - f) ** 2 * measure}, controls=[k])
        return hc.compile(problem).Solver(MESH, quadrature_degree=degree)

    with pytest.warns(hc.HybridcWarning, match="quadrature_degree=2.*Give 12 or more"):
        solver(dx, 2).solve(k=1).gradient("J", "k")
    for each in (solver(dx, 12), solver(dx(degree=2), 2)):
        low, middle, high = (each.solve(k=1 + step, f=lambda x: np.exp(3 * x[0])) for step in (-1e-5, 0, 1e-5))
        assert middle.gradient("J", "k") == pytest.approx((high["J"] - low["J"]) / 2e-5, rel=1e-7)
