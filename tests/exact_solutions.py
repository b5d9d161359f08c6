"""The polynomial solutions behind the reference errors, and the examples' compiled solvers."""

import runpy
from functools import cache

import sympy
from shared_files import ROOT

import hybridc as hc

x, y, z = X = sympy.symbols("x y z")
SCALAR = {2: x**4 * y**2 - 2 * x * y**5 + x**3 + y, 3: x**4 * y * z - 2 * y**3 * z**3 + x**3 + y}
DISPLACEMENT = {
    2: sympy.Matrix([x**4 * y**2 + y**3, x * y**5 - x**2 * y]),
    3: sympy.Matrix([x**4 * y * z + y**3, x * y**5 - z**2, x**2 * z**4 + y]),
}
VELOCITY = {
    2: sympy.Matrix([3 * x**4 * y**2 + y**5, -4 * x**3 * y**3 + x**2]),
    3: sympy.Matrix([3 * x**4 * y**2 + z**5, -4 * x**3 * y**3 + x**2, x**3 * y**3]),
}
PRESSURE = {2: x**5 - x**2 * y**3, 3: x**5 - y**2 * z**3}


def gradient(u, dim):
    return u.jacobian(X[:dim]) if isinstance(u, sympy.MatrixBase) else [u.diff(axis) for axis in X[:dim]]


def example(name, **parameters):
    return hc.compile(ROOT / "examples" / f"{name}.py", **parameters)


@cache
def _namespace(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def manufactured(name, *exact, **constants):
    return _namespace(name)["manufactured"](*exact, **constants)
