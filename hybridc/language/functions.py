"""Elementary functions, comparisons and conditionals."""

from __future__ import annotations

import math

from hybridc.language import complex_numbers as c
from hybridc.language.expression import (
    Expr,
    ExprLike,
    as_expr,
    common_domain,
    entrywise,
    function,
    refuse_test_function,
)

pi = math.pi
"""The number 3.14159..."""


def sqrt(a: ExprLike) -> Expr:
    """The square root."""
    return function("sqrt", a)


def exp(a: ExprLike) -> Expr:
    """The exponential."""
    return function("exp", a)


def ln(a: ExprLike) -> Expr:
    """The natural logarithm."""
    return function("ln", a)


def sign(a: ExprLike) -> Expr:
    """-1, 0 or 1, as `a` is negative, zero or positive."""
    return function("sign", a)


def sin(a: ExprLike) -> Expr:
    """The sine."""
    return function("sin", a)


def cos(a: ExprLike) -> Expr:
    """The cosine."""
    return function("cos", a)


def tan(a: ExprLike) -> Expr:
    """The tangent."""
    return function("tan", a)


def asin(a: ExprLike) -> Expr:
    """The inverse sine."""
    return function("asin", a)


def acos(a: ExprLike) -> Expr:
    """The inverse cosine."""
    return function("acos", a)


def atan(a: ExprLike) -> Expr:
    """The inverse tangent."""
    return function("atan", a)


def sinh(a: ExprLike) -> Expr:
    """The hyperbolic sine."""
    return function("sinh", a)


def cosh(a: ExprLike) -> Expr:
    """The hyperbolic cosine."""
    return function("cosh", a)


def tanh(a: ExprLike) -> Expr:
    """The hyperbolic tangent."""
    return function("tanh", a)


def conj(a: ExprLike) -> Expr:
    """The complex conjugate of each entry."""
    return as_expr(a).map(c.conjugate)


def real(a: ExprLike) -> Expr:
    """The real part of each entry."""
    return as_expr(a).map(lambda entry: c.part(entry, 0))


def imag(a: ExprLike) -> Expr:
    """The imaginary part of each entry."""
    return as_expr(a).map(lambda entry: c.part(entry, 1))


def atan2(y: ExprLike, x: ExprLike) -> Expr:
    """The angle of the point (`x`, `y`), between -pi and pi."""
    return function("atan2", y, x)


def min_value(a: ExprLike, b: ExprLike) -> Expr:
    """The smaller of two scalars."""
    return function("min", a, b)


def max_value(a: ExprLike, b: ExprLike) -> Expr:
    """The larger of two scalars."""
    return function("max", a, b)


def lt(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a < b`."""
    return function("lt", a, b)


def le(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a <= b`."""
    return function("le", a, b)


def gt(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a > b`."""
    return function("lt", b, a)


def ge(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a >= b`."""
    return function("le", b, a)


def eq(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a == b`."""
    return function("eq", a, b)


def ne(a: ExprLike, b: ExprLike) -> Expr:
    """The condition `a != b`."""
    return Not(eq(a, b))


def And(a: ExprLike, b: ExprLike) -> Expr:
    """The condition that both hold."""
    return function("and", a, b)


def Or(a: ExprLike, b: ExprLike) -> Expr:
    """The condition that at least one holds."""
    return function("or", a, b)


def Not(a: ExprLike) -> Expr:
    """The condition that `a` fails."""
    return function("not", a)


def conditional(condition: ExprLike, if_true: ExprLike, if_false: ExprLike) -> Expr:
    """`if_true` where the `condition` holds, and elsewhere `if_false`. The branch not taken may be undefined."""
    condition = as_expr(condition)
    refuse_test_function("a condition", condition)
    guard = condition.scalar("The condition of conditional")
    chosen = entrywise(
        "conditional", lambda a, b: c.call("conditional", guard, a, b), as_expr(if_true), as_expr(if_false)
    )
    return Expr(chosen.entries, chosen.shape, common_domain(chosen, condition))
