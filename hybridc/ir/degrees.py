"""How high a quadrature rule a multiplier needs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from hybridc.ir.integrands import factorise
from hybridc.language.node import Node, fold
from hybridc.language.scalars import Call, Product, Scalar
from hybridc.language.terminals import POLYNOMIALS, VARYING, Data, Geometry, Integral, operands

N = TypeVar("N", bound=Node)


class Degree(NamedTuple):
    value: int
    exact: bool = True  # the expression is a polynomial of this degree
    position_only: bool = True  # it varies through x alone


def polynomial_degree(leaf: Any) -> int:
    return leaf.space.degree - len(getattr(leaf, "derivative", ()))


def estimate_degree(scalar: Scalar, data_degree: int) -> Degree:
    """A Coefficient counts as a polynomial of `data_degree`. Estimates of what is no polynomial are capped."""

    def visit(item: Any, parts: list[Degree]) -> Degree:
        if VARYING not in item.traits:
            return Degree(0)
        if isinstance(item, POLYNOMIALS):
            return Degree(polynomial_degree(item), position_only=False)
        if isinstance(item, Data):
            return Degree(data_degree, False, False)
        if isinstance(item, Geometry):
            return Degree(1)
        values, exact = [part.value for part in parts], all(part.exact for part in parts)
        if isinstance(item, Product):
            exponents = [exponent for _, exponent in item.factors]
            exact &= all(exponent > 0 or not value for value, exponent in zip(values, exponents))
            value = sum(v * e if e > 0 else v and max(v, data_degree) + 2 for v, e in zip(values, exponents))
        elif isinstance(item, Call) and not (item.name == "conditional" and not values[0]):
            value, exact = max(*values, data_degree) + 2, False
        else:
            value = max(values)
        return Degree(value, exact, all(part.position_only for part in parts))

    degree = fold(scalar, visit, operands)
    cap = data_degree + 2 if degree.position_only else 2 * data_degree + 2
    return degree if degree.exact else degree._replace(value=min(degree.value, cap))


def with_fixed_rules(root: N, data_degree: int) -> N:
    """Settle each integral's rule before it is differentiated, so that the Jacobian is the residual's own."""

    def visit(item: Any, children: list[Any]) -> Any:
        rebuilt = item.rebuilt(children) if children else item
        if not isinstance(item, Integral):
            return rebuilt
        degrees = [
            estimate_degree(multiplier, data_degree).value + sum(map(polynomial_degree, leaves))
            for leaves, multiplier in factorise(item.integrand).items()
        ]
        return replace(rebuilt, estimate=max(degrees, default=0))

    return fold(root, visit)
