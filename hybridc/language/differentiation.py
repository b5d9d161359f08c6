"""Derivatives in space and in the direction of a function, pushed to the leaves by one chain rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.implicit import Inverse, RootPart, RootSystem, inverted
from hybridc.language.location import form_error
from hybridc.language.node import Node, fold, walk
from hybridc.language.rewriting import plays, restrict, substitute
from hybridc.language.scalars import ONE, ZERO, Call, Product, Scalar, Sum
from hybridc.language.terminals import (
    GEOMETRY,
    POLYNOMIALS,
    STEP,
    TURNING,
    Application,
    Applied,
    Argument,
    DataLeaf,
    Geometry,
    Integral,
    Integrals,
    operands,
    result_role,
)

N = TypeVar("N", bound=Node)


def _one_plus_square(a: Scalar, sign: float) -> Scalar:
    return s.combine([(s.multiply(a, a), sign)], 1.0)


# The derivative of f at a, given a and f(a).
_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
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


# The same for complex functions. Those with a cut use f, so that the slope lies on the same side of it.
_COMPLEX_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sqrt": lambda z, f: c.scale(0.5, c.reciprocal(f)),
    "ln": lambda z, f: c.reciprocal(z),
    "asin": lambda z, f: c.reciprocal(c.call("cos", f)),
    "acos": lambda z, f: c.scale(-1, c.reciprocal(c.call("sin", f))),
    "atan": lambda z, f: c.reciprocal(c.add(ONE, c.multiply(z, z))),
    "reciprocal": lambda z, f: c.scale(-1, c.multiply(f, f)),
}

# The first-order effect of rounding on a bounded or periodic function means nothing once it nears 1, as for the
# cosine of 1e16. So it counts for at most this many rounding errors.
_BOUNDED = ("sin", "cos", "tan", "tanh", "atan", "atan2")
_MOST_ERRORS_OF_BOUNDED = 1e6


def _is_flat(a: Scalar, d: Scalar) -> Scalar:
    """Whether `a` vanishes in a way that makes the derivative of a power of it count as zero.

    That is right where the slope of `a` vanishes too, as that of dot(u, u) does in |u| u. In a Jacobian any finite
    value will do at such a point, since the residual decides the answer.
    """
    return s.call("eq", a, ZERO) if STEP in d.traits else _vanishes_with_its_slope(a)


@lru_cache(1024)  # nested powers would otherwise take exponential time
def _vanishes_with_its_slope(a: Scalar) -> Scalar:
    leaves = (item for item in walk([a], operands) if isinstance(item, (DataLeaf, Geometry, *POLYNOMIALS)))
    slopes = (pointwise(a, leaf) for leaf in leaves)
    return s.call("eq", s.add(*(s.call("abs", each) for each in (a, *slopes))), ZERO)


def _power_rule(item: Call, a: Scalar, b: Scalar, da: Scalar, db: Scalar) -> Scalar:
    slope = s.divide(b, item) if item.name == "sqrt" else s.multiply(b, s.power(a, s.subtract(b, ONE)))
    if da != ZERO and (is_steep := s.call("lt", b, ONE)) != ZERO:
        flat = _is_flat(a, da)
        slope = s.call("conditional", flat if is_steep == ONE else s.call("and", is_steep, flat), ZERO, slope)
    through_exponent = ZERO if db == ZERO else s.only_if(item, s.multiply(item, s.call("ln", a)))
    return s.add(s.multiply(slope, da), s.multiply(through_exponent, db))


def _complex_rule(item: Call, d: list[Scalar]) -> Scalar:
    """One part of f'(z) dz."""
    name, part = item.name.split("_")
    z, dz = c.pair(item.operands[0], item.operands[1]), c.pair(d[0], d[1])
    slope = _COMPLEX_SLOPES[name](z, c.principal_value(name, z))
    if name == "sqrt":
        flat = s.call("and", *(_is_flat(a, s.add(*d)) for a in item.operands))
        slope = c.call("conditional", flat, ZERO, slope)
    return c.parts(c.multiply(slope, dz))[s.COMPLEX_PARTS.index(part)]


def _call_rule(item: Call, d: list[Scalar]) -> Scalar:
    name, a, b = item.name, item.operands[0], item.operands[-1]
    if name.endswith(s.COMPLEX_PARTS):
        return _complex_rule(item, d)
    if name == "hypot":  # zero at the origin, like the slope of abs
        return s.add(*(s.multiply(s.only_if(item, s.divide(side, item)), each) for side, each in zip((a, b), d)))
    if name in _SLOPES:
        return s.multiply(_SLOPES[name](a, item), d[0])
    if name == "conditional":  # the guard stays outside, so an untaken branch may be undefined
        return s.call(name, a, d[1], d[2])
    if name in ("min", "max"):
        return s.call("conditional", s.call("lt", a, b), *(d if name == "min" else d[::-1]))
    if name == "atan2":
        return s.divide(s.subtract(s.multiply(b, d[0]), s.multiply(a, d[1])), s.add(s.multiply(a, a), s.multiply(b, b)))
    if name == "sqrt":
        return _power_rule(item, a, s.number(0.5), d[0], ZERO)
    return _power_rule(item, a, b, *d) if name == "pow" else ZERO  # comparisons and sign


def jacobian(system: RootSystem) -> list[Scalar]:
    """The derivatives of the equations in the variables, by rows."""
    return [pointwise(equation, variable) for equation in system.equations for variable in system.variables]


def _implicit_rule(system: RootSystem, d: list[Scalar]) -> list[Scalar]:
    """From g(z) = 0 follows dz = -inv(dg/dz) dg."""

    def at_root(scalar: Scalar) -> Scalar:
        return substitute(scalar, system.role, lambda variable: RootPart(system, variable.index))

    size = len(system.guess)
    inverse, changes = inverted([at_root(entry) for entry in jacobian(system)]), [at_root(each) for each in d[:size]]
    return [s.scale(-1, s.add(*map(s.multiply, inverse[i * size : (i + 1) * size], changes))) for i in range(size)]


def _inverse_rule(whole: Inverse, d: list[Scalar]) -> list[Scalar]:
    """d inv(A) = -inv(A) dA inv(A)."""
    size, inverse = math.isqrt(len(d)), inverted(whole.entries)

    def times(a: list[Scalar], b: list[Scalar]) -> list[Scalar]:
        rows = (a[i * size : (i + 1) * size] for i in range(size))
        return [s.add(*map(s.multiply, row, b[j::size])) for row in rows for j in range(size)]

    return [s.scale(-1, entry) for entry in times(inverse, times(d, inverse))]


def _product_rule(item: Product, index: int, slope: Scalar) -> tuple[Scalar, float]:
    """The term in which one factor is differentiated, and its weight."""
    factors = list(item.factors)
    factor, exponent = factors[index]
    factors[index] = factor, exponent - 1
    return s.product([*factors, (slope, 1)]), exponent


def _chain_rule(item: Any, d: list[Any]) -> Any:
    """The derivative of a node from those of its children. That of a RootSystem or an Inverse is a list."""
    if all(each == ZERO for each in d):
        return ZERO
    if isinstance(item, Product):
        return s.combine(_product_rule(item, index, slope) for index, slope in enumerate(d) if slope != ZERO)
    if isinstance(item, Sum):
        return s.combine(zip(d, (weight for _, weight in item.terms)))
    if isinstance(item, Call):
        return _call_rule(item, d)
    if isinstance(item, (RootSystem, Inverse)):
        return _implicit_rule(item, d) if isinstance(item, RootSystem) else _inverse_rule(item, d)
    return d[0][item.index] if isinstance(item, RootPart) else item.rebuilt(d)  # all others are linear


def pointwise(scalar: Scalar, leaf: Scalar) -> Scalar:
    """The derivative in the value of one leaf, with all others fixed."""

    def children(item: Node) -> Any:
        return [child for child in operands(item) if isinstance(child, Scalar)] if leaf.traits <= item.traits else ()

    return fold(scalar, lambda item, d: ONE if item == leaf else _chain_rule(item, d), children)


def rounding_scale(scalar: Scalar, role: str) -> Scalar:
    """To first order, by how many rounding errors a scalar changes when the variables of a role do by one."""

    def children(item: Node) -> Any:
        return item.children() if role in item.traits and isinstance(item, (Sum, Product, Call)) else ()

    def visit(item: Scalar, scales: list[Scalar]) -> Scalar:
        if role not in item.traits:
            return ZERO
        own = [s.scale(weight, term) for term, weight in item.terms] if isinstance(item, Sum) else []
        passed = [_chain_rule(item, [x if j == i else ZERO for j, x in enumerate(scales)]) for i in range(len(scales))]
        if isinstance(item, Call) and item.name in _BOUNDED:
            passed = [s.call("min", s.call("abs", each), s.number(_MOST_ERRORS_OF_BOUNDED)) for each in passed]
        return s.add(*(s.call("abs", each) for each in (item, *own, *passed)))

    return fold(scalar, visit, children)


def partial(scalar: Scalar, axis: int, along: str | None = None, dim: int = 0) -> Scalar:
    """The derivative along a coordinate axis or, with `along`, that component of the gradient in each such entity.

    What comes from the turning of a curved entity stays as leaves, which the kernels for straight cells drop.
    """

    def of_leaf(leaf: Any, axis: int) -> Scalar:
        if isinstance(leaf, Geometry):
            if leaf.name in TURNING or leaf.name.startswith("true_"):
                return replace(leaf, derivative=(*leaf.derivative, axis))
            return ONE if (leaf.name, leaf.index) == ("x", (axis,)) else ZERO
        if isinstance(leaf, DataLeaf) and leaf.datum.memory:
            raise form_error(f"The State {leaf.datum.name!r} has values at points only. Differentiate its projection.")
        if not isinstance(leaf, DataLeaf) and leaf.space.kind == "vertex":
            raise form_error("A function on each vertex has no gradient. Differentiate hc.continuous_trace of it.")
        varies = leaf.datum.varying if isinstance(leaf, DataLeaf) else len(leaf.derivative) < leaf.space.degree
        slope = replace(leaf, derivative=tuple(sorted((*leaf.derivative, axis)))) if varies else ZERO
        if along and len(leaf.derivative) == 1 and _kind_of(leaf) in ("facet", "edge"):
            return s.add(slope, _bending_term(leaf, axis, dim))
        return slope

    def visit(item: Any, d: list[Scalar]) -> Scalar:
        if not isinstance(item, (Geometry, DataLeaf, *POLYNOMIALS)):
            return _chain_rule(item, d)
        if along in (None, "vertex", _kind_of(item)):
            return of_leaf(item, axis)
        plane = (Geometry(f"{along}_plane", (min(axis, j), max(axis, j))) for j in range(dim))
        return s.add(*(s.multiply(entry, of_leaf(item, j)) for j, entry in enumerate(plane)))

    return fold(scalar, visit, operands)


def _kind_of(leaf: Any) -> str | None:
    """That of the entity along which the leaf's derivatives lie."""
    if isinstance(leaf, Geometry):
        return GEOMETRY[leaf.name].kind
    return None if isinstance(leaf, DataLeaf) else leaf.space.kind


def _bending_term(first_derivative: Any, axis: int, dim: int) -> Scalar:
    name, (component,) = f"{first_derivative.space.kind}_bending", first_derivative.derivative
    gradient = (replace(first_derivative, derivative=(j,)) for j in range(dim))
    return s.add(*(s.multiply(Geometry(name, (axis, component, j)), entry) for j, entry in enumerate(gradient)))


def like(leaf: Argument | DataLeaf, value: Scalar) -> Scalar:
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


def directional(root: N, direction: Callable[[Any], Scalar], role: str | None = None) -> N:
    """The Gateaux derivative, given that of each function. With a role, only what depends on it is entered:
    a finished local operator has a result of its own, which may bear the same role."""

    def is_constant(item: Node) -> bool:
        return role is not None and isinstance(item, Scalar) and role not in item.traits

    def visit(item: Any, d: list[Any]) -> Any:
        if is_constant(item):
            return ZERO
        if plays(item, role) if role else isinstance(item, (Argument, DataLeaf)):
            return direction(item)
        if isinstance(item, Application):
            return _linearised(item, d)
        if isinstance(item, (Applied, Integral, Integrals)):
            return item.rebuilt(d)
        return _chain_rule(item, d)

    return fold(root, visit, lambda item: () if is_constant(item) else item.children())


def linearise(root: N, role: str, direction_role: str) -> N:
    """The derivative with respect to all functions of one role, in the direction of those of another."""

    return directional(root, lambda leaf: replace(leaf, role=direction_role), role)


def along(root: N, directions: Mapping[Scalar, Scalar]) -> N:
    """The derivative with respect to the keys, which are plain functions, in the direction of the values."""
    return directional(root, lambda leaf: like(leaf, directions.get(replace(leaf, derivative=(), side=None), ZERO)))
