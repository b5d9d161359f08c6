"""The choice of quadrature rules."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from hybridc.ir.integrands import factorise
from hybridc.language import Problem
from hybridc.language.degrees import Degree, estimate_degree, polynomial_degree
from hybridc.language.location import form_error
from hybridc.language.node import Node, fold
from hybridc.language.terminals import POLYNOMIALS, Integral
from hybridc_runtime.quadrature import MAX_DEGREE

N = TypeVar("N", bound=Node)


def data_degree(problem: Problem) -> int:
    """Data is taken to be as rich as the richest space, which keeps the method's order."""
    return max([1, *(item.space.degree for item in problem.nodes if isinstance(item, POLYNOMIALS))])


@dataclass(frozen=True)
class Choice:
    """A solver's quadrature_degree replaces an `adjustable` degree. `pooled` terms may share a higher one."""

    degree: int
    adjustable: bool
    pooled: bool = False


def rule_of_states(problem: Problem) -> Choice:
    """Unless a measure names one, it is exact for the mass matrix of the richest space."""
    named = {n.degree: n for n in problem.nodes if isinstance(n, Integral) and n.at_states and n.degree is not None}
    if len(named) > 1:
        raise form_error(
            f"All integrals that hold a State share one rule, but these name the degrees {sorted(named)}. Keep one.",
            named[max(named)].location,
        )
    return Choice(next(iter(named), 2 * data_degree(problem)), not named)


def chosen_rule(integral: Integral, polynomials: int, multiplier: Degree) -> Choice:
    """For a multiplier times polynomials whose degrees add up to the given one."""
    if integral.degree is not None:
        return Choice(integral.degree, False)
    needed = polynomials + multiplier.value
    if (least := needed if multiplier.exact else multiplier.in_position) > MAX_DEGREE:
        raise form_error(
            f"The integrand holds a polynomial of degree {least}, beyond the limit of {MAX_DEGREE}. "
            "Choose a rule, as in dx(degree=20).",
            integral.location,
        )
    estimate = needed if integral.estimate is None else max(integral.estimate, needed * multiplier.exact)
    return Choice(min(estimate, MAX_DEGREE), not multiplier.exact, integral.estimate is None)


def with_fixed_rules(root: N, data_degree: int) -> N:
    """Settle each integral's rule before it is differentiated, so that the derivative is that of the sum."""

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
