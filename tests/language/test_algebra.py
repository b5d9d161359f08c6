"""UFL's meanings, checked on numbers and by structural equality."""

import numpy as np
import pytest
import sympy

import hybridc as hc
from hybridc import ds, dx

domain = hc.Domain(3)
x = hc.SpatialCoordinate(domain)
A, B = np.random.default_rng(0).uniform(-1, 1, (2, 3, 3))
p, q = A[0], B[0]


def numbers(expr):
    return np.reshape([entry.value for entry in expr.entries], expr.shape)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (hc.inner(A, B), (A * B).sum()),
        (hc.dot(A, p), A @ p),
        (hc.dot(p, A), p @ A),
        (hc.as_matrix(A) * B, A @ B),
        (hc.outer(p, q), np.outer(p, q)),
        (hc.cross(p, q), np.cross(p, q)),
        (hc.det(A), np.linalg.det(A)),
        (hc.inv(A), np.linalg.inv(A)),
        (hc.dev(A), A - np.trace(A) / 3 * np.eye(3)),
        (hc.sym(A) - hc.skew(A), A.T),
        (hc.as_vector(p) ** 2, p @ p),
        (hc.as_matrix(A)[1:, 0], A[1:, 0]),
        (hc.grad(hc.dot(A, x)), A),
        (hc.div(hc.outer(p, x)), 3 * p),
        (hc.curl(hc.cross(p, x)), 2 * p),
        (hc.grad(hc.grad(hc.dot(x, hc.dot(A, x)))), A + A.T),
    ],
)
def test_value(found, expected):
    np.testing.assert_allclose(numbers(found), expected, atol=1e-13)


def test_curl_in_2d():
    y = hc.SpatialCoordinate(hc.Domain(2))
    assert numbers(hc.curl(hc.as_vector([-y[1], y[0]]))) == 2
    assert numbers(hc.curl(2 * y[0] + 3 * y[1])).tolist() == [3, -2]


def test_from_sympy_builds_the_same_expression():
    s = sympy.symbols("x y z")
    given = sympy.Matrix([sympy.sin(s[0]) / s[1], sympy.Piecewise((s[2], s[0] < 1), (2, True))])
    expected = hc.as_vector([hc.sin(x[0]) / x[1], hc.conditional(x[0] < 1, x[2], 2)])
    assert hc.from_sympy(given, domain).entries == expected.entries


def test_lhs_rhs_and_derivative():
    V = hc.CellSpace(domain, 1)
    u, v, f = hc.TrialFunction(V), hc.TestFunction(V), hc.Coefficient(domain, "f")
    F = (u - f) * v * dx + v * ds
    assert hc.lhs(F).entries == (u * v * dx).entries
    assert hc.rhs(F).entries == (f * v * dx - v * ds).entries
    assert hc.derivative((u**3 / 3 - f * u) * dx, u, v).entries == ((u**2 * v - f * v) * dx).entries


def test_signature_follows_structure_not_identity():
    def signature(penalty):
        V = hc.CellSpace(hc.Domain(2), 1)
        return hc.Problem(penalty * hc.TrialFunction(V) * hc.TestFunction(V) * dx == 0).signature

    assert signature(2) == signature(2.0) != signature(3)


def test_python_operators_build_conditions():
    assert (x[0] == 1).entries == hc.eq(x[0], 1).entries and (x[0] != x[1]).entries == hc.ne(x[0], x[1]).entries
    assert (~((x[0] < 1) & (np.float64(2) < x[1]))).entries == hc.Not(hc.And(hc.lt(x[0], 1), hc.lt(2, x[1]))).entries
    assert {x[0]: "a"}[x[0]] == "a" and x[1] not in [x[0], x]
    assert (A @ x).entries == (A * x).entries == hc.dot(A, x).entries


def test_every_positional_argument_of_a_measure_is_a_tag():
    assert dx(4, 5) == dx((4, 5)) != dx(4, degree=5)
