"""Small forms that once gave a wrong number, a false error or a crash."""

import numpy as np
import pytest
from properties.comparison import Comparison
from properties.dense_meshes import random_mesh
from properties.random_problems import Recipe

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")

REGULAR = "terms += [u0 * v0 * dx - x[0] * v0 * dx]"
FORMS = {
    "an operator on the result of an operator": """
R = local_operator(CellSpace(D, 2))(lambda r, w, a: [r * w * dF + r * w * dx == a * w * dx])
terms += [R(R(u0)) * v0 * dx + u0 * R(R(v0)) * dF]""",
    "an integrand that is the same at every vertex": """
terms += [project(u0, CellSpace(D, 0)) * project(v0, CellSpace(D, 0)) * dV]
outputs["vertices"] = 1 * dV""",
    "a continuous trace from the second side": """
terms += [continuous_trace(FacetSpace(D, 2), v0, v0)("-") * avg(u0) * dS]
outputs["trace"] = continuous_trace(FacetSpace(D, 1), u0)("-") * dS""",
    "a bordered operator with rounding noise on its diagonal": """
@local_operator(CellSpace(D, 3))
def R(r, w, a):
    bending = inner(grad(grad(r)), grad(grad(w))) * dx == a * w * dx
    return [bending, grad(r) * dx == a * n * dF, (2 + x[0]) * r * dx == a * dx]
terms += [R(u0) * v0 * dx]""",
}


@pytest.mark.parametrize("fault", FORMS)
def test_the_form_agrees_with_the_dense_evaluation(fault):
    errors = Comparison(Recipe(2, ["CellSpace(D, 2)"], [REGULAR, FORMS[fault]]), random_mesh(2, 0)).errors()
    assert all(error < 1e-10 for error in errors.values()), errors


def test_a_cube_has_eight_vertices():
    assert hc.integrate(1 * hc.dV, hc.meshes.unit_cube(1, "hex")) == pytest.approx(8)


def test_a_small_number_does_not_hide_a_skew_part():
    domain = hc.Domain(2)
    space = hc.CellSpace(domain, 0, (2,))
    p, q, c = hc.TrialFunction(space), hc.TestFunction(space), hc.Constant(domain, "c")
    a = (2 * hc.dot(p, q) + (1 + 1e-15 * c) * p[0] * q[1] + p[1] * q[0]) * hc.dx
    solution = hc.compile(hc.Problem(a == q[0] * hc.dx)).Solver(hc.meshes.unit_square(1)).solve(c=1e15)
    assert solution["u"].integrate() == pytest.approx([1, -1])


def test_an_operator_under_a_tag_needs_no_values_elsewhere():
    domain = hc.Domain(2)
    space = hc.CellSpace(domain, 1)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    f, k = hc.Coefficient(domain, "f"), hc.Constant(domain, "k")

    @hc.local_operator(space)
    def divided(r, w, a):
        return k * r * w * hc.dx == a * w * hc.dx

    a = u * v * hc.dx + (divided(u) + hc.project(u / k, space)) * v * hc.dx("solid")
    mesh = hc.meshes.unit_square(4, "quad")
    mesh.tag_cells("solid", lambda x: x[0] < 0.5)
    mesh.tag_cells("fluid", lambda x: x[0] > 0.5)
    solver = hc.compile(hc.Problem(a == hc.project(f, space) * v * hc.dx("solid") + v * hc.dx)).Solver(mesh)
    solution = solver.solve(f={"solid": 5.0}, k={"solid": 1.0, "fluid": 0.0})
    assert solution["u"].integrate() == pytest.approx((6 / 3 + 1) / 2)


def test_a_triple_eigenvalue_is_found_three_times():
    spaces = ["CellSpace(D, 3, zero_mean=True)", "FacetSpace(D, 1, shape=(2, 2), symmetric=True)"]
    lines = [
        "terms += [(3 + x[1]) * u0 * v0 * dx + (3 + x[1]) * inner(u1, v1) * dF]",
        "mass += [(2 + sigma) * u0 * v0 * dx + (2 + sigma) * inner(u1, v1) * dF]",
    ]
    comparison = Comparison(Recipe(2, spaces, lines), random_mesh(2, 239), 239)
    assert max(comparison.eigenvalue_error(count) for count in (4, 6)) < 1e-9


def test_a_small_number_does_not_make_terms_cancel():
    form = """
weight = 1 + 1e-12 * Constant(D, "large")
@local_operator(CellSpace(D, 1))
def G(r, w, a):
    return [r * w * dx == (weight * a.dx(0) * w + a * w.dx(0)) * dx - a * w * n[0] * dF]
terms += [G(u0) * v0 * dx]"""
    comparison = Comparison(Recipe(2, ["CellSpace(D, 1)"], [REGULAR, form]), random_mesh(2, 0))
    comparison.data["large"] = 1e12
    comparison.values["large"] = {(cell, None): np.array([[1e12]]) for cell in comparison.dense.cells}
    assert comparison.errors()["residual"] < 1e-10


def test_an_operator_between_zero_mean_spaces_is_right_on_every_cell():
    spaces = [f"CellSpace(D, {degree}, shape=(2,), zero_mean=True)" for degree in (2, 3)]
    form = """
@local_operator(CellSpace(D, 2, shape=(2,), zero_mean=True))
def R(r, w, a, b):
    load = a * dot(as_vector([0.61, 0.78]), project(w, CellSpace(D, 1))) * dx
    return [h * inner(grad(r), grad(w)) * dx == load + 2 * b * dot(as_vector([1, -0.17]), w) * dF]
terms += [(3 / h * inner(u0, v0) + 3 * inner(u1, v1) + inner(x, v1)) * dx]
terms += [0.1 * inner(R(curl(u0), u1[0]), curl(x[0] * v0[0])) * dx]"""
    assert Comparison(Recipe(2, spaces, [form]), random_mesh(2, 547)).errors()["residual"] < 1e-10
