"""Each mistake is a FormError that shows the user's own line and says what to change."""

import math

import numpy as np
import pytest
import sympy

import hybridc as hc
from hybridc import dF, dot, dS, ds, dx, grad, inner
from hybridc.codegen import generate

domain = hc.Domain(2)
cells, facets = hc.CellSpace(domain, 1), hc.FacetSpace(domain, 1)
U = hc.MixedSpace(uT=cells, uF=facets)
(uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
n, f = hc.FacetNormal(domain), hc.Coefficient(domain, "f")
a = uT * vT * dx + uF * vF * dF
x, state, c = hc.SpatialCoordinate(domain), hc.State(domain, "state"), hc.Constant(domain, "c")
z, w = (make(hc.CellSpace(hc.Domain(2, complex), 1)) for make in (hc.TrialFunction, hc.TestFunction))

MISTAKES = {
    "must have one shape": lambda: grad(uT) + uT,
    "inner needs two operands of one shape": lambda: inner(grad(uT), vT),
    "Use inner, dot or outer": lambda: grad(uT) * grad(vT),
    "must be a scalar": lambda: hc.Problem(grad(uT) * vT * dx == 0),
    "cannot stand in sin": lambda: hc.sin(vT),
    "both factors of a product": lambda: vT * vF,
    "a denominator": lambda: uT / vT,
    "each term must hold one test function": lambda: hc.Problem(a == (vT + 1) * dx),
    "Write F == 0": lambda: hc.Problem(a + uT**2 * vT * dx == f * vT * dx),
    "exists only on facets": lambda: uF * vT * dx,
    "no value under dx": lambda: dot(grad(uT), n) * vT * dx,
    "projection onto each cell": lambda: hc.project(uF, cells),
    "Restrict it with": lambda: uT * vF * dS,
    "belong under dS": lambda: hc.jump(uT) * vT * ds,
    "restricted to a side already": lambda: uT("+")("-"),
    "has no gradient": lambda: grad(hc.TrialFunction(hc.EntitySpace(domain, 0))),
    "No equation determines the field 'uF'": lambda: hc.Problem(uT * vT * dx == f * vF * dF),
    "One is missing here": lambda: a + f * vT,
    "integrated twice": lambda: a * dx + a,
    "The measure comes last": lambda: dx * f,
    "no truth value": lambda: max(uT, 0),
    "Use hc.sin": lambda: math.sin(uT),
    "hc.from_sympy": lambda: uT * sympy.Symbol("x"),
    "knows the symbols x, y, t, not z": lambda: hc.from_sympy(sympy.Symbol("z"), domain),
    "Wrap the SymPy part": lambda: sympy.Symbol("x") * vT,
    "np.sin works on numbers": lambda: np.sin(uT),
    "use NumPy's function": lambda: hc.sin(np.ones(3)),
    "as **, not ^": lambda: uT ^ 2,
    "does not fit an expression of shape": lambda: n[2],
    "2D and a 3D domain": lambda: uT * hc.Constant(hc.Domain(3), "c"),
    "different spaces": lambda: hc.Problem(a + hc.TrialFunction(cells) * vT * dx == 0),
    "Two different data are named 'f'": lambda: hc.Problem(a == (f + hc.Constant(domain, "f")) * vT * dx),
    "is a cell field": lambda: hc.DirichletBC(uT, 0),
    "takes a trial function": lambda: hc.DirichletBC(vF, 0),
    "boundary value has shape": lambda: hc.DirichletBC(uF, n),
    "Did you mean 'uT'": lambda: hc.Problem(a == 0, keep=["uTT"]),
    "holds a test function": lambda: hc.Problem(a == 0, outputs={"v": vT}),
    "takes an equation": lambda: hc.Problem(a),
    "divides by zero": lambda: uT / 0,
    "must be finite": lambda: uT * math.nan,
    "beyond the limit of 12": lambda: hc.CellSpace(domain, 13),
    "beyond the limit of 60": lambda: dx(degree=61),
    "must be 2 or 3": lambda: hc.Domain(4),
    "whole number": lambda: hc.FacetSpace(domain, 1.5),
    "hc.conditional(condition, a, b)": lambda: np.where(f > 0, 1, 2),
    "hc.max_value or hc.min_value": lambda: np.maximum(f, 0),
    "// is not defined": lambda: f // 2,
    "% is not defined": lambda: 3 % f,
    "int() is not defined": lambda: int(f),
    "a domain and a name": lambda: hc.Constant(1.0),
    "It is spelt hc.ln": lambda: hc.log(f),
    "dtype=complex": lambda: 1j * uT,
    "cannot stand in a real form": lambda: 1j * a,
    "compare scalars": lambda: hc.conditional(n == 0, 1, 2),
    "must be linear in its argument": lambda: hc.Span(cells, lambda q: q**2),
    "must give polynomials": lambda: hc.Span(cells, lambda q: hc.sin(x[0]) * q),
    "no data or other function": lambda: hc.Span(cells, lambda q: f * q),
    "the same from every cell": lambda: hc.Span(facets, lambda q: (n[0] + 1) * q),
    "needs the same kind": lambda: cells + facets,
    "A conormal exists only": lambda: hc.Conormal(domain)[0] * vT * dx,
    "dV has no boundary": lambda: hc.dV.boundary,
    "on= is empty": lambda: hc.CellSpace(domain, 1, on=()),
    "only a facet has two sides": lambda: hc.EntitySpace(domain, 0, split="crack"),
    "a split function": lambda: hc.TestFunction(hc.FacetSpace(domain, 0, split="crack")) * dS,
    "with shape=(2,)": lambda: hc.FacetSpace(domain, 1, tangential=True),
    "must be conjugated": lambda: hc.Problem(z * w * dx == inner(1, w) * dx),
    "have no order": lambda: hc.max_value(z, 0),
    "real, or analytic": lambda: hc.derivative(1j * abs(z) ** 2 * dx, z),
    "cannot be nested": lambda: hc.Dt(hc.Dt(uT)),
    "with a time derivative": lambda: hc.Problem(a + hc.explicit(f * vT * dx) == 0),
    "holds a Dt": lambda: hc.Problem(a == 0, outputs={"rate": hc.Dt(uT)}),
    "points of dx only": lambda: state * vT * dF,
    "values at points only": lambda: grad(state),
    "are whole States": lambda: hc.Problem(a == 0, updates={f: uT}),
    "but its update (2,)": lambda: hc.Problem(a == 0, updates={state: grad(uT)}),
    "its function gives shape": lambda: hc.root(lambda r: r * x, 0),
    "must hold its unknown": lambda: hc.root(lambda r: uT, 0),
    "a value at one point": lambda: hc.root(lambda r: hc.project(r * uT, cells), 0),
    "takes Constants": lambda: hc.Problem(a == f * vT * dx, controls=[f]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(hc.FormError) as caught:
        MISTAKES[message]()
    text = str(caught.value)
    assert message in text.splitlines()[0]
    assert "test_form_errors.py" in text and f'"{message}": lambda' in text


TRUTH_TESTS = [
    lambda: c == 1,
    lambda: c != 0,
    lambda: c == f,
    lambda: uT == uF,
    lambda: vT == 0,
    lambda: n == [1, 0],
    lambda: c in (1, 2),
    lambda: np.float64(1) == c,
    lambda: c,
    lambda: c > 0,
]


@pytest.mark.parametrize("condition", TRUTH_TESTS)
def test_python_cannot_branch_on_an_expression(condition):
    with pytest.raises(hc.FormError, match="conditional"):
        bool(condition())


def test_an_unknown_name_is_still_no_attribute():
    assert not hasattr(hc, "log")


def stiffness(r, w, u):
    return inner(grad(r), grad(w)) * dx == inner(grad(u), grad(w)) * dx


def rigid(r, w, u):
    return [inner(hc.sym(grad(r)), grad(w)) * dx == u * hc.div(w) * dx, r * dx == 0]


OPERATORS = {
    "lacks 1 constraint": (cells, lambda r, w, u: [stiffness(r, w, u)]),
    "1 constraint too many": (cells, lambda r, w, u: [r * w * dx == u * w * dx, r * dx == u * dx]),
    "too many: its equation leaves 1": (
        cells,
        lambda r, w, u: [stiffness(r, w, u), r * dx == u * dx, r * dF == u * dF],
    ),
    "contradict each other": (cells, lambda r, w, u: [stiffness(r, w, u), r * dx == u * dx, r * dx == 2 * u * dx]),
    "it lacks 1 constraint for": (hc.CellSpace(domain, 2, shape=(2,)), rigid),
    "is singular": (cells, lambda r, w, u: [stiffness(r, w, u), r.dx(0) * dx == u * dx]),
    "linear in its result": (cells, lambda r, w, u: r**2 * w * dx == u * w * dx),
    "linear in its test function": (cells, lambda r, w, u: r * w * dx == u * dx),
    "does not hold its result": (cells, lambda r, w, u: [r * w * dx == u * w * dx, u * dx == 0]),
    "must return an equation": (cells, lambda r, w, u: r * w * dx),
    "cannot integrate over dx": (facets, lambda r, w, u: r * w * dF == u * hc.project(f, cells) * dx + u * w * dF),
    "does not fit the local operator": (cells, lambda r, w: r * w * dx == w * dx),
}


@pytest.mark.parametrize("message", OPERATORS)
def test_ill_posed_local_operator(message):
    space, definition = OPERATORS[message]
    with pytest.raises(hc.FormError, match=message) as caught:
        result = hc.local_operator(space)(definition)(uT)
        generate(hc.Problem(a + (result[0] if result.shape else result) * vT * dF == 0))
    assert "test_form_errors.py" in str(caught.value)


def test_large_numbers_do_not_look_like_a_missing_constraint():
    @hc.local_operator(hc.CellSpace(domain, 2, shape=(2,)))
    def R(r, w, u):
        stress = 1e-3 * hc.sym(grad(r)) + 1e6 * hc.div(r) * hc.Identity(2)
        return [inner(stress, grad(w)) * dx == u * hc.div(w) * dx, r * dx == 0, hc.skew(grad(r)) * dx == 0]

    assert "hc_factor(15" in generate(hc.Problem(a + R(uT)[0] * vT * dx == 0)).sources["routines.c"]


def test_deep_expressions_work_up_to_the_limit():
    deep = f
    for _ in range(600):
        deep = hc.sin(deep) + 1
    assert generate(hc.Problem(a == deep * vT * dx)).sources["kernels.c"].count("hc_sin(") >= 600
    with pytest.raises(hc.FormError, match="nested more than 2000"):
        for _ in range(2000):
            deep = hc.sin(deep)
