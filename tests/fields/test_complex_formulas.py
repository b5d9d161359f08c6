"""Complex SymPy data against NumPy and SciPy, on the whole plane and on the branch cuts."""

import pickle

import numpy as np
import pytest
import scipy.special
import sympy
from numpy.testing import assert_allclose
from sympy import I
from sympy.abc import t, x, y

import hybridc as hc
from hybridc_runtime.fields import bind, real_pairs

MESH = hc.meshes.unit_square(1, "quad")
GRID = np.array(np.meshgrid([-2.5, -0.7, 0, 0.4, 3], [-1.5, -0.3, 0, 0.6, 2])).reshape(2, -1)
GRID = GRID[:, GRID.any(axis=0)]
ELEMENTARY = {name: getattr(np, name) for name in ("sqrt", "log", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
INVERSES = {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTIONS = [
    *((getattr(sympy, name), function) for name, function in (ELEMENTARY | INVERSES).items()),
    (sympy.erf, scipy.special.erf),
    (lambda z: sympy.besselj(0.5, z), lambda z: scipy.special.jv(0.5, z)),
    (lambda z: sympy.hankel1(0, z), lambda z: scipy.special.hankel1(0, z)),
    (lambda z: sympy.Abs(sympy.log(z)), lambda z: abs(np.log(z))),
    (lambda z: sympy.sqrt(sympy.sqrt(z) - 3), lambda z: np.sqrt(np.sqrt(z) - 3)),
    (lambda z: z ** sympy.Rational(-1, 3), lambda z: z ** (-1 / 3)),
    (lambda z: z ** (1 + 2 * I), lambda z: z ** (1 + 2j)),
    (lambda z: z**0.3,) * 2,
    (lambda z: (-2) ** z,) * 2,
    (lambda z: z**5 / (z - 7) ** 3,) * 2,
]


def evaluated(formula, points=GRID, derivative=()):
    data = bind("f", real_pairs("f", formula, ()), (2,), MESH, varying=True)
    real, imaginary = pickle.loads(pickle.dumps(data)).at(points, np.zeros(1, int), derivative=derivative)
    return real + 1j * imaginary


@pytest.mark.parametrize(("symbolic", "numeric"), FUNCTIONS)
def test_values_on_the_whole_plane(symbolic, numeric):
    expected = numeric(GRID[0] + 1j * GRID[1])
    assert_allclose(evaluated(symbolic(x + I * y)), expected, rtol=1e-12)
    assert_allclose(evaluated(symbolic(x - I * y), GRID * [[1], [-1]]), expected, rtol=1e-12)
    on_axis = GRID[1] == 0
    assert_allclose(evaluated(symbolic(x), GRID[:, on_axis]), expected[on_axis], rtol=1e-12)


@pytest.mark.parametrize(("symbolic", "numeric"), FUNCTIONS)
def test_derivatives_keep_to_the_side_of_the_values(symbolic, numeric):
    for argument, points in ((x, GRID[:, GRID[1] == 0]), (x + I * y, GRID[:, GRID.all(axis=0)])):
        z = points[0] + 1j * points[1]
        slope = (numeric(z + 1e-6) - numeric(z - 1e-6)) / 2e-6
        assert_allclose(evaluated(symbolic(argument), points, (0,)), slope, rtol=1e-7, atol=1e-8)


def test_constants_pieces_and_extreme_sizes():
    z = GRID[0] + 1j * GRID[1]
    assert_allclose(evaluated(sympy.asin(2)), np.arcsin(2 + 0j))
    assert_allclose(evaluated(x * sympy.asin(2) + sympy.erf(I)), GRID[0] * np.arcsin(2 + 0j) + scipy.special.erf(1j))
    pieces = sympy.Piecewise((sympy.log(x - 9), sympy.Abs(x + I * y) < 1), (I * y, True))
    assert_allclose(evaluated(pieces), np.where(abs(z) < 1, np.log(z.real - 9 + 0j), 1j * z.imag))
    assert_allclose(evaluated(sympy.tanh(1000 * x + I)), np.tanh(1000 * z.real + 1j), atol=1e-14)
    assert_allclose(evaluated(1 / sympy.sqrt(1e200 * x + 1e200 * I * y)), 1e-100 / np.sqrt(z))
    assert_allclose(evaluated(I * sympy.exp((x - 3) / 0.001)), 1j * (z.real == 3), atol=1e-12)
    with pytest.raises(hc.DataError, match="cannot evaluate"):
        evaluated(sympy.Function("unknown")(x + I))


def test_in_kernels_in_time_and_in_files(quick_builds, tmp_path):
    domain = hc.Domain(2, dtype=complex)
    space, f = hc.CellSpace(domain, 0), hc.Coefficient(domain, "f")
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    problem = hc.Problem(hc.inner(u - f * hc.Time(domain), v) * hc.dx == 0, outputs={"f": f, "total": f * hc.dx})
    solver = hc.compile(problem).Solver(MESH)
    solution = solver.solve(t=2, f=(x - 1 - t) ** 0.3 + sympy.log(y - 2 - I))
    numeric = solver.solve(t=2, f=lambda p: (p[0] - 3 + 0j) ** 0.3 + np.log(p[1] - 2 - 1j))
    assert solution["total"] == pytest.approx(numeric["total"], rel=1e-13)
    solution.save(tmp_path / "f.npz")
    assert hc.load(tmp_path / "f.npz")["f"].l2_error(numeric["f"]) < 1e-13
    assert solver.solve(t=2, f=sympy.erf(t + I))["total"] == pytest.approx(scipy.special.erf(2 + 1j))
