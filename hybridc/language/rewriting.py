"""Substitution, restriction and polynomial degree in a role."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

from hybridc.language.implicit import RootPart
from hybridc.language.location import form_error
from hybridc.language.node import Node, fold, walk
from hybridc.language.scalars import ZERO, Call, Product, Scalar, Sum
from hybridc.language.terminals import (
    GEOMETRY,
    RESTRICTED,
    Application,
    Applied,
    Argument,
    ContinuousTrace,
    DataLeaf,
    Geometry,
    Projected,
    operands,
)

N = TypeVar("N", bound=Node)


def plays(item: Node, role: str) -> bool:
    """Whether the node is itself one of the functions of a role."""
    return role in item.traits and getattr(item, "role", None) == role


def substitute(root: N, role: str, replacement: Callable[[Any], Scalar]) -> N:
    """Replace every function that plays `role`, inside local operators too."""

    def visit(item: Any, children: list[Any]) -> Any:
        if role not in item.traits:
            return item
        return replacement(item) if plays(item, role) else item.rebuilt(children)

    return fold(root, visit, lambda item: item.children() if role in item.traits else ())


def in_role(root: N, old: str, new: str) -> N:
    return substitute(root, old, lambda leaf: replace(leaf, role=new))


def without(root: N, role: str) -> N:
    """What is left when the functions of a role are zero."""
    return substitute(root, role, lambda _: ZERO)


def with_leaves(root: N, replacement: Callable[[Any], Scalar]) -> N:
    """Replace the data and the geometry, inside local operators too."""

    def visit(item: Any, children: list[Any]) -> Any:
        if isinstance(item, (DataLeaf, Geometry)):
            return replacement(item)
        return item.rebuilt(children) if children else item

    return fold(root, visit)


def data_names(roots: Iterable[Node]) -> list[str]:
    return sorted({item.datum.name for item in walk(roots) if isinstance(item, DataLeaf)})


def restrict(scalar: Scalar, side: int) -> Scalar:
    """The value on one side of an interior facet."""
    if RESTRICTED in scalar.traits:
        raise form_error("This expression is restricted to a side already; restrict each function once.")

    def shared_by_both_sides(item: Node) -> bool:
        return isinstance(item, Projected) and item.space.kind != "cell"

    def visit(item: Any, children: list[Scalar]) -> Scalar:
        two_sided = (
            isinstance(item, (DataLeaf, Applied, ContinuousTrace))
            or (isinstance(item, Geometry) and GEOMETRY[item.name].sides and item.side is None)
            or (isinstance(item, (Argument, Projected)) and item.space.kind == "cell")
            or (isinstance(item, Argument) and item.space.split)
        )
        return replace(item, side=side) if two_sided else item.rebuilt(children)

    return fold(scalar, visit, lambda item: item.children() if shared_by_both_sides(item) else operands(item))


def degree_range(root: Node, role: str) -> tuple[float, float]:
    """The lowest and highest polynomial degree in a role: (1, 1) is linear, and infinity is no polynomial.

    Zero has every degree, and gives (infinity, 0).
    """

    def union(ranges: list[tuple[float, float]]) -> tuple[float, float]:
        return min((r[0] for r in ranges), default=math.inf), max((r[1] for r in ranges), default=0)

    def visit(item: Node, ranges: list[tuple[float, float]]) -> tuple[float, float]:
        if role not in item.traits:
            is_zero = item == ZERO or (not isinstance(item, Scalar) and not item.children())
            return (math.inf, 0) if is_zero else (0, 0)
        if plays(item, role):
            return 1, 1
        if isinstance(item, Sum):
            return union(ranges + [(0, 0)] * bool(item.constant))
        if isinstance(item, Product):
            powers = [(r, exponent) for r, (_, exponent) in zip(ranges, item.factors) if r[1]]
            if any(exponent < 0 for _, exponent in powers):
                return 0, math.inf
            return sum(r[0] * e for r, e in powers), sum(r[1] * e for r, e in powers)
        if isinstance(item, Call) and item.name == "conditional" and not ranges[0][1]:
            return union(ranges[1:])
        if isinstance(item, (Call, RootPart)):
            return 0, math.inf
        if isinstance(item, Application):
            in_matrix = any(role in side.traits for side in item.lhs)
            return (0, math.inf) if in_matrix else union(ranges[len(item.lhs) :])
        return union(ranges)

    return fold(root, visit, lambda item: item.children() if role in item.traits else ())


def is_linear(root: Node, role: str) -> bool:
    lowest, highest = degree_range(root, role)
    return lowest >= 1 and highest <= 1


def is_affine(root: Node, role: str) -> bool:
    return degree_range(root, role)[1] <= 1
