"""Derivatives in space and in the direction of a function, pushed to the leaves by one chain rule."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from hybridc.language import scalars as s
from hybridc.language.location import form_error
from hybridc.language.node import Node, fold
from hybridc.language.rewriting import restrict, substitute
from hybridc.language.scalars import ONE, ZERO, Call, Product, Scalar, Sum
from hybridc.language.terminals import (
    POLYNOMIALS,
    Application,
    Applied,
    Argument,
    Data,
    Geometry,
    Integrals,
    operands,
    result_role,
)

N = TypeVar("N", bound=Node)


def _one_plus_square(a: Scalar, sign: float) -> Scalar:
    return s.combine([(s.multiply(a, a), sign)], 1.0)


# The derivative of f at a, given a and f(a).
_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sqrt": lambda a, f: s.divide(s.number(0.5), f),
    "exp": lambda a, f: f,
    "ln": lambda a, f: s.divide(ONE, a),
    "sin": lambda a, f: s.call("cos", a),
    "cos": lambda a, f: s.scale(-1, s.call("sin", a)),
    "tan": lambda a, f: _one_plus_square(f, 1),
    "asin": lambda a, f: s.divide(ONE, s.call("sqrt", _one_plus_square(a, -1))),
    "acos": lambda a, f: s.divide(s.number(-1), s.call("sqrt", _one_plus_square(a, -1))),
    "atan": lambda a, f: s.divide(ONE, _one_plus_square(a, 1)),
    "sinh": lambda a, f: s.call("cosh", a),
    "cosh": lambda a, f: s.call("sinh", a),
    "tanh": lambda a, f: _one_plus_square(f, -1),
    "abs": lambda a, f: s.call("sign", a),
}


def _call_rule(item: Call, d: list[Scalar]) -> Scalar:
    name, a, b = item.name, item.operands[0], item.operands[-1]
    if name in _SLOPES:
        return s.multiply(_SLOPES[name](a, item), d[0])
    if name == "conditional":  # the guard stays outside, so an untaken branch may be undefined
        return s.call(name, a, d[1], d[2])
    if name in ("min", "max"):
        return s.call("conditional", s.call("lt", a, b), *(d if name == "min" else d[::-1]))
    if name == "atan2":
        return s.divide(s.subtract(s.multiply(b, d[0]), s.multiply(a, d[1])), s.add(s.multiply(a, a), s.multiply(b, b)))
    if name == "pow":
        through_base = s.multiply(b, s.power(a, s.subtract(b, ONE)), d[0])
        return through_base if d[1] == ZERO else s.add(through_base, s.multiply(item, s.call("ln", a), d[1]))
    return ZERO  # comparisons and sign


def _chain_rule(item: Scalar, d: list[Scalar]) -> Scalar:
    if all(each == ZERO for each in d):
        return ZERO
    if isinstance(item, Sum):
        return s.combine(zip(d, (weight for _, weight in item.terms)))
    if isinstance(item, Product):
        return s.combine(
            (s.product([*item.factors, (factor, -1), (slope, 1)]), exponent)
            for (factor, exponent), slope in zip(item.factors, d)
            if slope != ZERO
        )
    assert isinstance(item, Call)
    return _call_rule(item, d)


def partial(scalar: Scalar, axis: int) -> Scalar:
    """The derivative along a coordinate axis."""

    def visit(item: Any, d: list[Scalar]) -> Scalar:
        if isinstance(item, Geometry):
            return ONE if (item.name, item.axis) == ("x", axis) else ZERO
        if isinstance(item, Data):
            if not item.datum.varying:
                return ZERO
        elif not isinstance(item, POLYNOMIALS):
            return _chain_rule(item, d)
        elif item.space.kind not in ("cell", "global"):
            raise form_error(
                f"A function on each {item.space.kind} has no gradient. "
                "Differentiate a cell function, or a reconstruction made by a local operator."
            )
        leaf: Any = item
        if not isinstance(leaf, Data) and len(leaf.derivative) >= leaf.space.degree:
            return ZERO
        return replace(leaf, derivative=tuple(sorted((*leaf.derivative, axis))))

    return fold(scalar, visit, operands)


def like(leaf: Argument | Data, value: Scalar) -> Scalar:
    """The value, differentiated and restricted as the leaf is."""
    for axis in leaf.derivative:
        value = partial(value, axis)
    return value if leaf.side is None else restrict(value, leaf.side)


def _linearised(application: Application, d: list[Integrals]) -> Application:
    """From K r = b follows K dr = db - dK r."""
    count = len(application.lhs)

    def solution(leaf: Argument) -> Scalar:
        return like(leaf, Applied(application, leaf.component).rebuilt([application]))

    rhs = []
    for d_lhs, d_rhs in zip(d[:count], d[count:]):
        moved = substitute(d_lhs, result_role(application.level), solution).terms
        rhs.append(Integrals(d_rhs.terms + tuple(term.rebuilt([s.scale(-1, term.integrand)]) for term in moved)))
    return replace(application, rhs=tuple(rhs))


def directional(root: N, direction: Callable[[Argument | Data], Scalar], role: str | None = None) -> N:
    """The Gateaux derivative, given that of each function. With a role, only what depends on it is entered:
    a finished local operator has a result of its own, which may bear the same role."""

    def is_constant(item: Node) -> bool:
        return role is not None and isinstance(item, Scalar) and role not in item.traits

    def visit(item: Any, d: list[Any]) -> Any:
        if is_constant(item):
            return ZERO
        if isinstance(item, (Argument, Data)):
            return direction(item)
        if isinstance(item, Application):
            return _linearised(item, d)
        if isinstance(item, POLYNOMIALS) or not isinstance(item, Scalar):
            return item.rebuilt(d)  # linear in its children
        return _chain_rule(item, d)

    return fold(root, visit, lambda item: () if is_constant(item) else item.children())


def linearise(root: N, role: str, direction_role: str) -> N:
    """The derivative with respect to all functions of one role, in the direction of those of another."""

    return directional(root, lambda leaf: replace(leaf, role=direction_role), role)  # type: ignore[arg-type]


def along(root: N, directions: Mapping[Scalar, Scalar]) -> N:
    """The derivative with respect to the keys, which are plain functions, in the direction of the values."""
    return directional(root, lambda leaf: like(leaf, directions.get(replace(leaf, derivative=(), side=None), ZERO)))
