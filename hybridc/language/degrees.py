"""The polynomial degree of a scalar, or an estimate of the degree that a quadrature rule needs for it."""

from __future__ import annotations

import math
from typing import NamedTuple

from hybridc.language.implicit import Inverse, RootSystem
from hybridc.language.node import fold
from hybridc.language.scalars import Call, Number, Product, Scalar
from hybridc.language.terminals import POLYNOMIALS, VARYING, DataLeaf, Geometry, operands


class Degree(NamedTuple):
    value: int
    exact: bool = True  # the expression is a polynomial of this degree
    position_only: bool = True  # it varies through x alone
    in_position: int = 0  # the degree of its powers of x, which no cap may cut


def polynomial_degree(leaf: Scalar) -> int:
    return leaf.space.degree - len(leaf.derivative) if isinstance(leaf, POLYNOMIALS) else 0


def estimate_degree(scalar: Scalar, data_degree: int) -> Degree:
    """A Coefficient counts as a polynomial of `data_degree`. Estimates of what is no polynomial are capped."""

    def visit(item: Scalar, parts: list[Degree]) -> Degree:
        if VARYING not in item.traits:
            return Degree(0)
        if isinstance(item, POLYNOMIALS):
            return Degree(polynomial_degree(item), position_only=False)
        if isinstance(item, DataLeaf):
            return Degree(data_degree, False, False)
        if isinstance(item, Geometry):
            return Degree(1, in_position=1)
        values, exact = [part.value for part in parts], all(part.exact for part in parts)
        value, in_position = max(values), max(part.in_position for part in parts)
        if isinstance(item, Product):
            exponents = [exponent for _, exponent in item.factors]
            exact &= all(exponent > 0 or not value for value, exponent in zip(values, exponents))
            value = sum(v * e if e > 0 else v and max(v, data_degree) + 2 for v, e in zip(values, exponents))
            in_position = sum(part.in_position * max(e, 0) for part, e in zip(parts, exponents))
        elif isinstance(item, Call) and item.name == "pow" and isinstance(power := item.operands[1], Number):
            exact &= power.value > 0 and power.value.is_integer()
            value = value * int(power.value) if exact else max(value, data_degree) + 2
            in_position = math.floor(in_position * max(power.value, 0))
        elif isinstance(item, Call) and item.name == "conditional":
            value, exact = (max(value, data_degree) + 2, False) if values[0] else (value, exact)
            in_position = max(part.in_position for part in parts[1:])
        elif isinstance(item, (Call, RootSystem, Inverse)):
            keeps_growth = isinstance(item, Call) and item.name in ("abs", "hypot", "min", "max")
            value, exact, in_position = max(value, data_degree) + 2, False, in_position * keeps_growth
        return Degree(value, exact, all(part.position_only for part in parts), in_position)

    degree = fold(scalar, visit, operands)
    cap = data_degree + 2 if degree.position_only else 2 * data_degree + 2
    return degree if degree.exact else degree._replace(value=max(min(degree.value, cap), degree.in_position))
