"""Second derivatives through local operators.

Where a Jacobian has both the test function and the step inside one operator, the integral of that result
against a known multiplier equals the operator's right-hand side tested with the solution of the adjoint problem.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hybridc.ir.integrands import factorise, open_roles
from hybridc.language import scalars as s
from hybridc.language.differentiation import like
from hybridc.language.measures import MEASURE_OF_ENTITY, entity_of
from hybridc.language.rewriting import in_role, substitute
from hybridc.language.scalars import Scalar
from hybridc.language.symbols import functions_of
from hybridc.language.terminals import (
    Application,
    Applied,
    Argument,
    Integral,
    Integrals,
    Projected,
    local_test_role,
    result_role,
)

_SWAPPING = "swapping"


def without_second_derivatives(form: Integrals) -> Integrals:
    done: list[Integral] = []
    pending = list(form.terms)
    while pending:
        integral = pending.pop(0)
        terms = factorise(integral.integrand)
        nested = {leaves: leaf for leaves in terms for leaf in leaves if _is_resolvable(leaf, integral)}
        rest = s.add(*(s.multiply(m, *leaves) for leaves, m in terms.items() if leaves not in nested))
        done.append(integral.rebuilt([rest]) if nested else integral)
        for leaves, leaf in nested.items():
            pending += _through_adjoint(leaf, terms[leaves], integral)
    return form.rebuilt(done)


def _is_resolvable(leaf: Scalar, integral: Integral) -> bool:
    if len(open_roles(leaf)) < 2 or integral.measure == "dS" or not isinstance(leaf, (Projected, Applied)):
        return False
    # The adjoint problem lives on one entity, so it cannot gather from several, or from those around it.
    if integral.boundary and leaf.space.kind not in ("cell", entity_of(integral.measure, leaf.space.dim)):
        return False
    return isinstance(leaf, Projected) or not any(side.terms for side in leaf.application.rhs[1:])


def _as_application(leaf: Projected) -> Application:
    (r,), (w,) = functions_of(leaf.space, result_role(0)), functions_of(leaf.space, local_test_role(0))
    mass, load = (
        Integrals((Integral(s.multiply(f, w.entries[0]), MEASURE_OF_ENTITY[leaf.space.kind], None, None),))
        for f in (r.entries[0], leaf.operand)
    )
    return Application("project", leaf.space, 0, (mass,), (load,))


def _through_adjoint(leaf: Any, multiplier: Scalar, integral: Integral) -> tuple[Integral, ...]:
    operator = _as_application(leaf) if isinstance(leaf, Projected) else leaf.application
    r, w = result_role(operator.level), local_test_role(operator.level)
    swapped = operator.lhs[0]
    for old, new in ((r, _SWAPPING), (w, r), (_SWAPPING, w)):
        swapped = in_role(swapped, old, new)
    test = Argument(w, functions_of(operator.space, w)[0].unknown, getattr(leaf, "component", 0), leaf.derivative)
    load = Integrals((integral.rebuilt([s.multiply(multiplier, test)]),))
    adjoint = replace(operator, lhs=(swapped, *operator.lhs[1:]), rhs=(load, *operator.rhs[1:]))
    return substitute(operator.rhs[0], w, lambda argument: like(argument, Applied(adjoint, argument.component))).terms
