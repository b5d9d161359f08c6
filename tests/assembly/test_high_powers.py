"""High powers of a ratio hold in any units."""

import math

import pytest
import sympy

import hybridc as hc
from hybridc import dx

pytestmark = pytest.mark.usefixtures("quick_builds")
PLANE = hc.Domain(2)
s, s0 = hc.Constant(PLANE, "s"), hc.Constant(PLANE, "s0")
square = hc.meshes.unit_square(1, "quad")


@pytest.mark.parametrize("unit", [2e8, 3e-12])
def test_however_the_power_is_written(unit):
    ratio = s / s0
    powers = [ratio**48, (s / unit) ** 48, (s0 / s) ** -48, (((ratio**2) ** 2) ** 4) ** 3, math.prod([ratio] * 48)]
    powers += [(hc.sqrt(s * s) / unit) ** 48, (-ratio) ** 48, s**48 / s0**48, 1 / (unit / s) ** 48]
    assert hc.integrate(hc.as_vector(powers) * dx, square, s=1.02 * unit, s0=unit) == pytest.approx(1.02**48, rel=1e-13)


def test_in_a_nonlinear_law_with_its_jacobian_and_an_output():
    V = hc.CellSpace(PLANE, 1)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    F = (u / s0 + (u / s0) ** 50 + (u / 2e8) ** 50 - 0.99 - 2 * 0.99**50) * v * dx(degree=4)
    solution = hc.compile(hc.Problem(F == 0, outputs={"rate": (u / s0) ** 50})).Solver(square).solve(s0=2e8)
    assert solution["rate"]([0.3, 0.4]) == pytest.approx(0.99**50, rel=1e-8)


def test_a_whole_power_still_cancels():
    """Norton's law as textbooks write it is 0 / 0 at the start, unless the norm cancels."""
    V = hc.CellSpace(PLANE, 0, shape=(2,))
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    q = hc.sqrt(hc.dot(u, u))
    F = hc.dot((q / s0) ** 45 * u / q - hc.as_vector([2, 0]), v) * dx + hc.derivative((q / s0) ** 2 * s0 / 2 * dx, u)
    assert hc.compile(hc.Problem(F == 0)).Solver(square).solve(s0=2e8)["u"].integrate() == pytest.approx([2e8, 0])
    repeated = math.prod([hc.sqrt(s * s + 1) / s0] * 48)
    values = hc.as_vector([repeated, ((s - s0) / s0) ** 5 / (s - s0)])
    assert hc.integrate(values * dx, square, s=2e8, s0=2e8) == pytest.approx([1, 0])


def test_a_squared_norm_is_smooth_at_zero_however_it_is_written():
    x = hc.SpatialCoordinate(hc.Domain(2, complex))[0]
    norms = hc.sqrt(2 * x * x), abs(x + 1j * x)
    squares = [*(q * q for q in norms), *((2 * q) ** 2 / 4 for q in norms)]
    power = ((1 + 1j) * x) ** hc.Constant(hc.Domain(2, complex), "p", default=2)
    found = hc.integrate(hc.as_vector([*squares, power]).dx(0, 0) * hc.ds("left"), square)
    assert found == pytest.approx([4, 4, 4, 4, 4j])


def test_numbers_that_underflow_are_refused():
    with pytest.raises(hc.FormError, match="underflow"):
        math.prod([s / 2e8] * 50)


def test_a_complex_ratio():
    z, z0 = (hc.Constant(hc.Domain(2, complex), name) for name in ("z", "z0"))
    powers = hc.as_vector([(z / z0) ** 50, (z / 2e8) ** -50, (1j * hc.real(z) / 2e8) ** 50])
    expected = [(1 + 0.1j) ** 50, (1 + 0.1j) ** -50, -1]
    assert hc.integrate(powers * dx, square, z=2e8 + 2e7j, z0=2e8) == pytest.approx(expected, rel=1e-12)


X, Y = sympy.symbols("x y", positive=True)


@pytest.mark.parametrize(
    "formula, exact",
    [
        ((X / 2e8) ** 50, 1.02**50),
        ((X / 200_000_000) ** 50, 1.02**50),
        (-3 * (X / 2e8) ** 50.5, -3 * 1.02**50.5),
        ((2e8 / X) ** 50 + 1, 1.02**-50 + 1),
        ((X / Y) ** 50, 1.02**50),
        ((X / Y) ** 50.5, 1.02**50.5),
        ((X / Y) ** 50 / Y * 2e8, 1.02**50),
        ((sympy.Symbol("x") / 2e8) ** 20.5 * (sympy.Symbol("y") / 2e8) ** 20.5, 1.02**20.5),
        ((X / 2e8) ** 12 * sympy.exp((2e8 - Y) / 1e5), 1.02**12),
        (sympy.exp(X / 1e5 - 2040.0) * sympy.exp(2000.0 - Y / 1e5), 1),
        (sympy.exp((X - 204_000_000) / 1e5), 1),
    ],
)
def test_sympy_multiplies_out_powers_but_data_still_holds(formula, exact):
    far = square.transformed(lambda x: [2.04e8 + x[0] - 0.5, 2e8 + x[1] - 0.5])
    f = hc.Coefficient(PLANE, "f")
    found = hc.integrate(hc.as_vector([f, hc.from_sympy(formula, PLANE)]) * dx(degree=2), far, f=formula)
    assert found == pytest.approx([exact, exact], rel=1e-6)
