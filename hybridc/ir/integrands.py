"""The integrand IR: each integrand as a sum of (test term) x (trial term) x (multiplier)."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from hybridc.language import scalars as s
from hybridc.language.node import Node, fold
from hybridc.language.scalars import ONE, ZERO, Call, Product, Scalar, Sum
from hybridc.language.terminals import POLYNOMIALS, SOURCE, STEP, TEST, VARYING, operands

# The polynomials that a term is linear in, and the multiplier of their product.
Terms = dict[frozenset[Scalar], Scalar]

_LOCAL_ROLE = re.compile(r"[rw]\d+")
_NO_LEAVES: frozenset[Scalar] = frozenset()


def open_roles(item: Node) -> set[str]:
    """The roles that range over a basis. Trial functions are not among them: they have present values."""
    return {trait for trait in item.traits if trait in (TEST, STEP, SOURCE) or _LOCAL_ROLE.fullmatch(trait)}


def _collected(pairs: Iterable[tuple[frozenset[Scalar], Scalar]]) -> Terms:
    lists: dict[frozenset[Scalar], list[Scalar]] = {}
    for leaves, multiplier in pairs:
        lists.setdefault(leaves, []).append(multiplier)
    sums = {leaves: s.add(*multipliers) for leaves, multipliers in lists.items()}
    return {leaves: multiplier for leaves, multiplier in sums.items() if multiplier != ZERO}


def _weighted(item: Sum, parts: list[Terms]) -> Terms:
    pairs = [(leaves, s.scale(w, m)) for part, (_, w) in zip(parts, item.terms) for leaves, m in part.items()]
    return _collected([*pairs, (_NO_LEAVES, s.number(item.constant))])


def _multiplied(item: Product, parts: list[Terms]) -> Terms:
    result: Terms = {_NO_LEAVES: ONE}
    for part, (_, exponent) in zip(parts, item.factors):
        result = _collected(
            (ours | theirs, s.product([(a, 1), (b, exponent)]))
            for ours, a in result.items()
            for theirs, b in part.items()
        )
    return result


def factorise(integrand: Scalar) -> Terms:
    """Split an integrand that is linear in each of its open roles."""

    def visit(item: Any, parts: list[Terms]) -> Terms:
        if not open_roles(item):
            return _collected([(_NO_LEAVES, item)])
        if isinstance(item, Sum):
            return _weighted(item, parts)
        if isinstance(item, Product):
            return _multiplied(item, parts)
        if isinstance(item, Call):  # a conditional, as nothing else is linear
            guard, (_, a, b) = item.operands[0], parts
            return {key: s.call(item.name, guard, a.get(key, ZERO), b.get(key, ZERO)) for key in {**a, **b}}
        return {frozenset([item]): ONE}

    return fold(integrand, visit, lambda item: operands(item) if open_roles(item) else ())


def split_known(multiplier: Scalar) -> Terms:
    """Take out the known polynomials that have constant factors, as those need no quadrature."""

    def is_linear(item: Any) -> bool:
        if isinstance(item, Product):
            return [exponent for factor, exponent in item.factors if VARYING in factor.traits] == [1]
        return isinstance(item, Sum) and VARYING in item.traits

    def visit(item: Any, parts: list[Terms]) -> Terms:
        if is_linear(item):
            return _weighted(item, parts) if isinstance(item, Sum) else _multiplied(item, parts)
        if isinstance(item, POLYNOMIALS) and VARYING in item.traits:
            return {frozenset([item]): ONE}
        return {_NO_LEAVES: item}

    return fold(multiplier, visit, lambda item: item.children() if is_linear(item) else ())
