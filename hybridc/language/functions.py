"""Elementary functions, comparisons and conditionals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hybridc.language import scalars as s
from hybridc.language.expression import Expr, as_expr, common_dim, entrywise, function, refuse_test_function

pi = math.pi


def _unary(name: str) -> Callable[[Any], Expr]:
    def apply(a: Any) -> Expr:
        return function(name, a)

    apply.__name__ = apply.__qualname__ = name
    return apply


sqrt, exp, ln, sign = _unary("sqrt"), _unary("exp"), _unary("ln"), _unary("sign")
sin, cos, tan = _unary("sin"), _unary("cos"), _unary("tan")
asin, acos, atan = _unary("asin"), _unary("acos"), _unary("atan")
sinh, cosh, tanh = _unary("sinh"), _unary("cosh"), _unary("tanh")


def atan2(y: Any, x: Any) -> Expr:
    return function("atan2", y, x)


def min_value(a: Any, b: Any) -> Expr:
    return function("min", a, b)


def max_value(a: Any, b: Any) -> Expr:
    return function("max", a, b)


def lt(a: Any, b: Any) -> Expr:
    return function("lt", a, b)


def le(a: Any, b: Any) -> Expr:
    return function("le", a, b)


def gt(a: Any, b: Any) -> Expr:
    return function("lt", b, a)


def ge(a: Any, b: Any) -> Expr:
    return function("le", b, a)


def eq(a: Any, b: Any) -> Expr:
    return function("eq", a, b)


def ne(a: Any, b: Any) -> Expr:
    return Not(eq(a, b))


def And(a: Any, b: Any) -> Expr:
    return function("and", a, b)


def Or(a: Any, b: Any) -> Expr:
    return function("or", a, b)


def Not(a: Any) -> Expr:
    return function("not", a)


def conditional(condition: Any, if_true: Any, if_false: Any) -> Expr:
    """The branch that is not taken may be undefined."""
    condition = as_expr(condition)
    refuse_test_function("a condition", condition)
    guard = condition.scalar("The condition of conditional")
    chosen = entrywise(
        "conditional", lambda a, b: s.call("conditional", guard, a, b), as_expr(if_true), as_expr(if_false)
    )
    return Expr(chosen.entries, chosen.shape, common_dim(chosen, condition))
