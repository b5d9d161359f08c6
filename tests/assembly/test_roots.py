"""`root` on steep laws, from poor guesses, and where there is no root."""

import numpy as np
import pytest

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
PLANE = hc.Domain(2)
c, guess = hc.Constant(PLANE, "c"), hc.Constant(PLANE, "guess")


def roots(function, values, start=0.0, part=None):
    """One cell for each value, so that the lanes of a vector take different courses."""
    mesh = hc.meshes.unit_square(4, "quad")
    z = hc.root(function, guess) if part is None else hc.root(function, [guess, guess])[part]
    by_cell = hc.integrate(z * hc.dx, mesh, c=np.resize(values, 16).astype(float), guess=start).per_cell
    return 16 * by_cell[: len(values)]


SIZES = np.array([1e-200, 1e-9, 0.5, 707, 5650, 1e6, 1e30, 1e100, 1e250])
LAWS = {
    "exp": (lambda z: hc.exp(z) - c, SIZES, 0, np.log),
    "exp from far above": (lambda z: hc.exp(z) - c, SIZES, 2000, np.log),
    "sinh": (lambda z: hc.sinh(z) - c, np.append(SIZES, -SIZES[3:]), 0, np.arcsinh),
    "a flat start": (lambda z: z**3 - c, np.append(SIZES, [0, -8]), 0, np.cbrt),
    "a triple root": (lambda z: z**3 - c, [0], 1, np.cbrt),
    "a high power": (lambda z: (z / 2e8) ** 50 - c, SIZES, 1e9, lambda c: 2e8 * c**0.02),
    "an infinite slope": (lambda z: 3e8 * z**0.125 - c, [0, 1, 1e8, 1e10], 0, lambda c: (c / 3e8) ** 8),
    "ln": (lambda z: hc.ln(z) - c, [-600, -3, 2, 600], 1, np.exp),
    "tanh": (lambda z: hc.tanh(z) - c, [-0.9, 0, 0.5], 30, np.arctanh),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_monotone_law_is_solved_from_any_guess(name):
    function, values, start, inverse = LAWS[name]
    expected = inverse(np.array(values, float))
    assert roots(function, values, start) == pytest.approx(expected, rel=1e-12, abs=1e-100 * (expected == 0).any())


def test_a_steep_system_is_solved():
    values = np.array([10, 300, 600])
    found = roots(lambda z: [z[0] - 1e-6 * hc.sinh(z[1]), z[0] + z[1] - c], values, part=1)
    assert found + 1e-6 * np.sinh(found) == pytest.approx(values, rel=1e-12)
    assert roots(lambda z: [hc.exp(z[0]) - c, z[1] - z[0]], SIZES, part=1) == pytest.approx(np.log(SIZES), rel=1e-12)


@pytest.mark.parametrize(
    "function, value, start",
    [
        (lambda z: hc.cos(z) - c, 2, np.pi),
        (lambda z: hc.sin(z) - c, 1.001, np.pi / 2),
        (lambda z: hc.exp(z) - c, 0, 0),
        (lambda z: hc.sqrt(z**2 + 1) - z - c, -1, 0),
        (lambda z: hc.tanh(1e13 * (z - 1)) - c, 2, 1),
        (lambda z: z + hc.sign(z - 1) - c, 1.5, 0),
        (lambda z: 1 / z - c, 0, 1),
    ],
    ids=["cos", "sin", "underflow", "asymptote", "steep step", "jump", "pole"],
)
def test_an_equation_without_a_root_is_refused(function, value, start):
    with pytest.raises(hc.SolveError, match="root"):
        roots(function, [value], start)


def test_the_last_step_does_not_leave_a_double_root():
    assert roots(lambda z: z * z - 2 * z + c, [1 + 4e-16], 1 + 2e-16) == pytest.approx(1, abs=1e-6)


def test_a_local_minimum_of_the_residual_is_left():
    assert roots(lambda z: z**3 - 2 * z + c, [2]) == pytest.approx(-1.7692923542386314, rel=1e-13)
