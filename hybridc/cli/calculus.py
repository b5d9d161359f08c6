"""The operations in formulas from the command line, with bounds on the work that one can ask for.

A value is a NumPy array of SymPy expressions; a scalar has shape (). Tensor calculus is the form language's.
"""

from __future__ import annotations

import cmath
from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import sympy

from hybridc import language
from hybridc.language.expression import Expr
from hybridc.language.node import fold
from hybridc.language.scalars import Number, Product, Scalar, Sum
from hybridc.language.terminals import DataLeaf
from hybridc_runtime.errors import FormError

COORDINATES = sympy.symbols("x y z", real=True)
TIME = sympy.Symbol("t", real=True)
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
        if isinstance(expr, sympy.Expr) and expr.is_number and not cmath.isfinite(complex(expr)):
            raise Meaningless("a number in it is undefined or too large")
        counted[expr] = 1 + sum(_count_nodes(argument, counted) for argument in expr.args)
    return counted[expr]


def bounded(value: np.ndarray) -> np.ndarray:
    """The value, in a form that the next operation can take at a bounded cost."""
    counted: dict[sympy.Basic, int] = {}
    value = entrywise(lambda entry: sympy.sympify(entry, strict=True), value)
    if value.size > _MAX_ENTRIES or sum(_count_nodes(entry, counted) for entry in value.flat) > _MAX_NODES:
        raise Meaningless("it grows too large; give such data from a script")
    floats = {n: sympy.Float(n, 17) for n in counted if n.is_Rational and max(abs(n.p), n.q) > _MAX_EXACT_INTEGER}
    return entrywise(lambda entry: entry.xreplace(floats), value) if floats else value


def from_language(operation: Callable[..., Expr], dim: int, *values: np.ndarray) -> np.ndarray:
    """An operation of the form language on SymPy values. It runs on stand-ins, for which the values then go in."""
    if prod(value.size for value in values) > 10 * _MAX_ENTRIES or sum(value.ndim for value in values) > 8:
        raise Meaningless("its tensors are too large")
    domain, leaves = language.Domain(dim), {}
    try:
        stand_ins = []
        for which, value in enumerate(values):
            entries = [language.Coefficient(domain, f"{which} {n}") for n in range(value.size)]
            leaves.update({f"{which} {n}": entry for n, entry in enumerate(value.flat)})
            stand_ins.append(language.as_tensor(_nested(entries, value.shape)))
        result = operation(*stand_ins)
    except FormError as error:
        raise Meaningless(str(error).partition("\n")[0]) from None

    def exact(number: float) -> sympy.Expr:
        return sympy.Rational(number).limit_denominator(_MAX_ENTRIES)  # such as the 1/3 in dev

    def visit(item: Scalar, parts: list[sympy.Expr]) -> sympy.Expr:
        if isinstance(item, Sum):
            return sympy.Add(exact(item.constant), *(exact(w) * part for (_, w), part in zip(item.terms, parts)))
        if isinstance(item, Product):
            return sympy.Mul(*(part**exponent for (_, exponent), part in zip(item.factors, parts)))
        if isinstance(item, DataLeaf):
            return reduce(sympy.diff, (COORDINATES[axis] for axis in item.derivative), leaves[item.datum.name])
        assert isinstance(item, Number)
        return exact(item.value)

    return tensor([fold(entry, visit) for entry in result.entries]).reshape(result.shape)


def _nested(entries: list[Expr], shape: tuple[int, ...]) -> Expr | list[Any]:
    step = prod(shape[1:])
    return [_nested(entries[i * step : (i + 1) * step], shape[1:]) for i in range(shape[0])] if shape else entries[0]


def power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.ndim or b.ndim:
        raise Meaningless(f"a power takes scalars, not shape {a.shape or b.shape}")
    return entrywise(sympy.Pow, a, b)


def _diff(a: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
    if coordinate.ndim or coordinate.item() not in (*COORDINATES, TIME):
        raise Meaningless("diff takes an expression and one of x, y, z, t")
    return entrywise(sympy.diff, a, coordinate)


def _with_arguments(count: int, apply: Callable[..., np.ndarray], *first: object) -> Callable[..., np.ndarray]:
    """A function whose signature shows how many arguments it takes."""
    return (lambda a: apply(*first, a)) if count == 1 else (lambda a, b: apply(*first, a, b))


def _conjugate(a: np.ndarray) -> np.ndarray:
    return entrywise(lambda entry: entry.conjugate() if is_complex(entry) else entry, a)


def is_complex(entry: sympy.Expr) -> bool:
    return any(isinstance(n, sympy.Expr) and n.is_number and complex(n).imag for n in sympy.preorder_traversal(entry))


def _bessel(order: np.ndarray, a: np.ndarray) -> np.ndarray:
    if order.ndim or not order.item().is_number or abs(order.item()) > _MAX_EXACT_INTEGER:
        raise Meaningless(f"besselj takes an order of at most {_MAX_EXACT_INTEGER} first")
    return entrywise(sympy.besselj, order, a)


def functions(dim: int) -> dict[str, Callable[..., np.ndarray]]:
    same_name = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt sign erf"
    unary = {name: getattr(sympy, name) for name in same_name.split()} | {"ln": sympy.log, "abs": sympy.Abs}
    unary |= {"conj": sympy.conjugate, "real": sympy.re, "imag": sympy.im}
    binary = {"atan2": sympy.atan2, "min": sympy.Min, "max": sympy.Max}
    tensorial = dict.fromkeys(("tr", "sym", "skew", "dev", "transpose", "grad", "div", "curl"), 1)
    tensorial |= dict.fromkeys(("dot", "inner", "outer", "cross"), 2)
    known = {
        **{name: _with_arguments(1, entrywise, function) for name, function in unary.items()},
        **{name: _with_arguments(2, entrywise, function) for name, function in binary.items()},
        **{name: _with_arguments(n, from_language, getattr(language, name), dim) for name, n in tensorial.items()},
    }
    inner, outer = known["inner"], known["outer"]  # the stand-ins are real, so these two conjugate here
    known |= {"inner": lambda a, b: inner(a, _conjugate(b)), "outer": lambda a, b: outer(_conjugate(a), b)}
    return {**known, "laplacian": lambda a: known["div"](bounded(known["grad"](a))), "diff": _diff, "besselj": _bessel}
