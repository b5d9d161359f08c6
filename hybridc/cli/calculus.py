"""Tensor calculus for formulas from the command line, with bounds on the work that one can ask for.

A value is a NumPy array of SymPy expressions; a scalar has shape (). The names mean what they do in a form.
"""

from __future__ import annotations

import cmath
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

COORDINATES = sympy.symbols("x y z", real=True)
_MAX_NODES = 20_000
_MAX_ENTRIES = 1_000
_MAX_EXACT_INTEGER = 1_000  # larger numbers become floats, so no power can have millions of digits


class Meaningless(ValueError):
    """A formula is well formed but has no value."""


def tensor(value: Any) -> np.ndarray:
    return np.array(value, dtype=object)


def entrywise(function: Callable[..., Any], *values: np.ndarray) -> np.ndarray:
    """Scalars combine with tensors; unlike in NumPy, tensors combine only with their own shape."""
    if len(shapes := {value.shape for value in values} - {()}) > 1:
        raise Meaningless(f"the shapes {' and '.join(map(str, sorted(shapes)))} do not match")
    with np.errstate(all="ignore"):
        return tensor(np.frompyfunc(function, len(values), 1)(*values))


def _count_nodes(expr: sympy.Basic, counted: dict[sympy.Basic, int]) -> int:
    if expr not in counted:
        if isinstance(expr, sympy.Expr) and expr.is_number:
            _check_number(expr)
        counted[expr] = 1 + sum(_count_nodes(argument, counted) for argument in expr.args)
    return counted[expr]


def _check_number(number: sympy.Expr) -> None:
    value = complex(number)
    if not cmath.isfinite(value):
        raise Meaningless("a number in it is undefined or too large")
    if value.imag:
        raise Meaningless("a number in it is complex")


def bounded(value: np.ndarray) -> np.ndarray:
    """The value, in a form that the next operation can take at a bounded cost."""
    counted: dict[sympy.Basic, int] = {}
    value = entrywise(lambda entry: sympy.sympify(entry, strict=True), value)
    if value.size > _MAX_ENTRIES or sum(_count_nodes(entry, counted) for entry in value.flat) > _MAX_NODES:
        raise Meaningless("it grows too large; give such data from a script")
    floats = {n: sympy.Float(n, 17) for n in counted if n.is_Rational and max(abs(n.p), n.q) > _MAX_EXACT_INTEGER}
    return entrywise(lambda entry: entry.xreplace(floats), value) if floats else value


def _require(condition: bool, name: str, what: str, *values: np.ndarray) -> None:
    if not condition:
        found = " and ".join(f"shape {value.shape}" if value.shape else "a scalar" for value in values)
        raise Meaningless(f"{name} takes {what}, not {found}")


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(a.shape == b.shape, "a sum", "terms of one shape", a, b)
    return entrywise(sympy.Add, a, b)


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.ndim and b.ndim:
        _require(a.ndim == 2, "*", "a scalar or a matrix first (use dot or outer)", a, b)
        return dot(a, b)
    return entrywise(sympy.Mul, a, b)


def power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(a.ndim == b.ndim == 0, "a power", "scalars", a, b)
    return entrywise(sympy.Pow, a, b)


def divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(b.ndim == 0, "a division", "a scalar divisor", b)
    return entrywise(lambda p, q: p / q, a, b)


def _contract(a: np.ndarray, b: np.ndarray, axes: int) -> np.ndarray:
    if a.size * b.size > 10 * _MAX_ENTRIES or a.ndim + b.ndim > 8:
        raise Meaningless("its tensors are too large")
    return tensor(np.tensordot(a, b, axes))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(a.shape[-1:] == b.shape[:1], "dot", "tensors whose facing axes match", a, b)
    return _contract(a, b, min(a.ndim, 1))


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(a.shape == b.shape, "inner", "tensors of one shape", a, b)
    return _contract(a, b, a.ndim)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require(a.shape == b.shape == (3,), "cross", "two vectors in 3D", a, b)
    return tensor([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def transpose(a: np.ndarray) -> np.ndarray:
    _require(a.ndim == 2, "transpose", "a matrix", a)
    return a.T


def _square(name: str, function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    def apply(a: np.ndarray) -> np.ndarray:
        _require(a.ndim == 2 and a.shape[0] == a.shape[1], name, "a square matrix", a)
        return tensor(function(a))

    return apply


def identity(size: int) -> np.ndarray:
    return tensor(sympy.eye(size).tolist())


class _Derivatives:
    def __init__(self, dim: int) -> None:
        self._dim = dim

    def diff(self, a: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        if coordinate.ndim or coordinate.item() not in COORDINATES:
            raise Meaningless("diff takes an expression and one of x, y, z")
        return bounded(entrywise(sympy.diff, a, coordinate))

    def grad(self, a: np.ndarray) -> np.ndarray:
        return np.stack([self.diff(a, tensor(x)) for x in COORDINATES[: self._dim]], axis=-1)

    def div(self, a: np.ndarray) -> np.ndarray:
        _require(a.shape[-1:] == (self._dim,), "div", f"a tensor whose last axis has length {self._dim}", a)
        return tensor(sum(self.diff(a[..., i], tensor(COORDINATES[i])) for i in range(self._dim)))

    def curl(self, a: np.ndarray) -> np.ndarray:
        is_plane_scalar = self._dim == 2 and a.ndim == 0
        _require(is_plane_scalar or a.shape == (self._dim,), "curl", f"a vector of length {self._dim}", a)
        g = self.grad(a)
        if self._dim == 3:
            return tensor([g[i - 1, i - 2] - g[i - 2, i - 1] for i in range(3)])
        return tensor([g[1], -g[0]] if is_plane_scalar else g[1, 0] - g[0, 1])

    def laplacian(self, a: np.ndarray) -> np.ndarray:
        return self.div(self.grad(a))


def _elementary(function: Callable[..., Any], arguments: int) -> Callable[..., np.ndarray]:
    if arguments == 1:
        return lambda a: entrywise(function, a)
    return lambda a, b: entrywise(function, a, b)


def _bessel(order: np.ndarray, a: np.ndarray) -> np.ndarray:
    if order.ndim or not order.item().is_number or abs(order.item()) > _MAX_EXACT_INTEGER:
        raise Meaningless(f"besselj takes an order of at most {_MAX_EXACT_INTEGER} first")
    return entrywise(sympy.besselj, order, a)


def functions(dim: int) -> dict[str, Callable[..., np.ndarray]]:
    derivatives = _Derivatives(dim)
    same_name = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt sign erf"
    unary = {name: getattr(sympy, name) for name in same_name.split()} | {"ln": sympy.log, "abs": sympy.Abs}
    binary = {"atan2": sympy.atan2, "min": sympy.Min, "max": sympy.Max}
    of_matrices: dict[str, Callable[[np.ndarray], Any]] = {
        "tr": np.trace,
        "sym": lambda a: (a + a.T) / 2,
        "skew": lambda a: (a - a.T) / 2,
        "dev": lambda a: a - identity(len(a)) * (np.trace(a) / len(a)),
    }
    return {
        **{name: _elementary(function, 1) for name, function in unary.items()},
        **{name: _elementary(function, 2) for name, function in binary.items()},
        **{name: _square(name, function) for name, function in of_matrices.items()},
        **{function.__name__: function for function in (dot, inner, cross, transpose)},
        **{name: getattr(derivatives, name) for name in ("diff", "grad", "div", "curl", "laplacian")},
        "besselj": _bessel,
        "outer": lambda a, b: _contract(a, b, 0),
    }
