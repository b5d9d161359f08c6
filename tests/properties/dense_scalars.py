"""Scalar expressions as closures over NumPy arrays, with the points along the last axis.

Leading axes hold batches of functions: -1 and -2 are free for the caller, and each local operator adds two more.
Everything is analytic in complex values, so that a complex step differentiates it.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np


@dataclass
class Scope:
    """`values[symbol][entity]` are monomial coefficients, with the components along the second last axis."""

    mesh: object
    values: dict
    extra_degree: int
    level: int = 0
    solved: dict = field(default_factory=dict)


@dataclass
class Points:
    """Points of an entity, seen from a cell, and maybe from the facet or edge that it bounds."""

    scope: Scope
    cell: object
    entity: object
    x: np.ndarray
    parent: object = None
    memo: dict = field(default_factory=dict)

    def on(self, kind):
        return self.cell if kind == "cell" else self.entity if self.entity.kind == kind else self.parent

    def remembered(self, key, compute):
        if (key, self.cell) not in self.memo:
            self.memo[key, self.cell] = compute()
        return self.memo[key, self.cell]


class Scalar:
    """`degree` is the polynomial degree if `exact`, and otherwise the degree of the polynomials inside.

    `kinds` are those of the entities whose functions it holds.
    """

    def __init__(self, value, slope=None, degree=0, exact=True, kinds=frozenset()):
        self.kinds = kinds
        self._value, self.degree, self.exact = value, degree, exact or not degree
        self.dx = cache(slope) if slope and degree else lambda axis: ZERO

    def at(self, points):
        return points.remembered(self, lambda: self._value(points))

    def side(self, which):
        def value(points):
            return self.at(replace(points, cell=points.on("facet").cells[which]))

        return Scalar(value, lambda i: self.dx(i).side(which), self.degree, self.exact, self.kinds)

    def __add__(self, other):
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        degree, exact = max(self.degree, other.degree), self.exact and other.exact
        kinds = self.kinds | other.kinds
        return Scalar(lambda p: self.at(p) + other.at(p), lambda i: self.dx(i) + other.dx(i), degree, exact, kinds)

    def __mul__(self, other):
        if self is ZERO or other is ZERO:
            return ZERO
        degree, exact = self.degree + other.degree, self.exact and other.exact
        kinds = self.kinds | other.kinds
        return Scalar(
            lambda p: self.at(p) * other.at(p), lambda i: self.dx(i) * other + self * other.dx(i), degree, exact, kinds
        )

    def __neg__(self):
        return number(-1) * self

    def __sub__(self, other):
        return self + -other


ZERO = Scalar(lambda p: 0.0)


def number(value):
    return Scalar(lambda p: 1.0 * value) if value else ZERO


def _smooth(function, a, slope):
    return Scalar(lambda p: function(a.at(p)), lambda i: slope() * a.dx(i), a.degree, False, a.kinds)


def power(a, exponent):
    if exponent == int(exponent) and exponent >= 0:
        return a * power(a, exponent - 1) if exponent else number(1)
    return _smooth(lambda v: v**exponent, a, lambda: number(exponent) * power(a, exponent - 1))


_FUNCTIONS = {
    "exp": (np.exp, lambda a: call("exp", a)),
    "ln": (np.log, lambda a: power(a, -1)),
    "sqrt": (np.sqrt, lambda a: number(0.5) * power(a, -0.5)),
    "sin": (np.sin, lambda a: call("cos", a)),
    "cos": (np.cos, lambda a: -call("sin", a)),
    "tan": (np.tan, lambda a: power(call("cos", a), -2)),
    "sinh": (np.sinh, lambda a: call("cosh", a)),
    "cosh": (np.cosh, lambda a: call("sinh", a)),
    "tanh": (np.tanh, lambda a: power(call("cosh", a), -2)),
    "asin": (np.arcsin, lambda a: power(number(1) - a * a, -0.5)),
    "acos": (np.arccos, lambda a: -power(number(1) - a * a, -0.5)),
    "atan": (np.arctan, lambda a: power(number(1) + a * a, -1)),
}
FUNCTION_NAMES = tuple(_FUNCTIONS)


def call(name, a):
    function, slope = _FUNCTIONS[name]
    return _smooth(function, a, lambda: slope(a))


def truth(compare, *operands):
    """The random forms switch only from one entity to the next, so a condition has no degree."""
    kinds = frozenset().union(*(each.kinds for each in operands))
    return Scalar(lambda p: 1.0 * compare(*(np.real(each.at(p)) for each in operands)), kinds=kinds)


def choice(guard, a, b):
    degree, exact = max(a.degree, b.degree), a.exact and b.exact
    return Scalar(
        lambda p: np.where(guard.at(p), a.at(p), b.at(p)),
        lambda i: choice(guard, a.dx(i), b.dx(i)),
        degree,
        exact,
        guard.kinds | a.kinds | b.kinds,
    )


def by_parts(function, a):
    """For conj, real and imag."""
    return Scalar(lambda p: function(a.at(p)), lambda i: by_parts(function, a.dx(i)), a.degree, a.exact, a.kinds)


def coordinate(axis):
    return Scalar(lambda p: p.x[axis], lambda i: number(i == axis), 1)


def polynomial(kind, degree, coefficients, axes=()):
    """`coefficients(scope, cell, entity, parent)` gives those of the entity's monomials."""

    def value(p):
        entity = p.scope.mesh.entities[kind][0] if kind == "global" else p.on(kind)
        table = p.remembered((entity, degree, axes), lambda: entity.monomials(degree, p.x, axes))
        return coefficients(p.scope, p.cell, entity, p.parent if entity is p.entity else None) @ table

    return Scalar(
        value, lambda i: polynomial(kind, degree, coefficients, (*axes, i)), degree - len(axes), True, frozenset([kind])
    )


def sampled(scalar, scope, cell, entity, more_degree=0, degree=None, parent=None):
    """The values at the points of a rule, then the points and the weights."""
    if degree is None:
        degree = scalar.degree + more_degree
        degree = degree if scalar.exact else min(degree, 8) + scope.extra_degree
    x, weights = entity.rule(degree)
    return scalar.at(Points(scope, cell, entity, x, parent)) * np.ones(len(weights)), x, weights
