"""Small forms that once gave a wrong number, a false error or a crash."""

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
