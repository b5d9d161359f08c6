"""Operators defined by a small problem on each cell or facet."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from hybridc.language import complex_numbers as c
from hybridc.language import tensors
from hybridc.language.components import components_of, entries_of
from hybridc.language.differentiation import linearise
from hybridc.language.expression import Expr, ExprLike, as_expr, common_domain
from hybridc.language.forms import Equation, part_of, real_equations, scaled
from hybridc.language.location import form_error, user_location
from hybridc.language.measures import MEASURE_OF_ENTITY, Measure, boundary_of, check_place, entity_of
from hybridc.language.rewriting import is_affine, is_linear, without
from hybridc.language.scalars import ZERO, Scalar, number
from hybridc.language.spaces import Space
from hybridc.language.symbols import functions_of
from hybridc.language.terminals import (
    CONORMAL,
    MEMORY,
    RESTRICTED,
    Application,
    Applied,
    ContinuousTrace,
    Integrals,
    Projected,
    local_test_role,
    result_role,
)

_nesting = ContextVar("nesting", default=0)


def _local_space(space: object, user: str) -> Space:
    if not isinstance(space, Space) or space.kind == "global":
        raise form_error(f"{user} takes a CellSpace, a FacetSpace or an EntitySpace.")
    return space


def local_operator(space: Space) -> Callable[[Callable[..., Any]], Callable[..., Expr]]:
    """Decorate `def R(r, w, *arguments)`, which returns the equations for the result r in `space`.

    One equation holds the test function w. The others are constraints, and may be tensor-valued. The decorated
    function takes the arguments alone, and gives an expression.

    Example:
        ```python
        @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
        def G(g, w, uT, uF):
            return dot(g, w) * dx == dot(grad(uT), w) * dx + (uF - uT) * dot(w, n) * dF
        ```
    """
    _local_space(space, "local_operator, as in @hc.local_operator(space),")

    def decorate(definition: Callable[..., Any]) -> Callable[..., Expr]:
        name, location = getattr(definition, "__name__", "operator"), user_location()

        @functools.wraps(definition)
        def apply(*arguments: Any, **keywords: Any) -> Expr:
            level = _nesting.get()
            (r,), (w,) = functions_of(space, result_role(level)), functions_of(space, local_test_role(level), True)
            try:
                inspect.signature(definition).bind(r, w, *arguments, **keywords)
            except TypeError as error:
                raise form_error(
                    f"The call does not fit the local operator {name}: {error}. "
                    "Its first two parameters, the result and the test function, are left out of a call."
                ) from None
            token = _nesting.set(level + 1)
            try:
                equations = definition(r, w, *arguments, **keywords)
            finally:
                _nesting.reset(token)
            return _result(Application(name, space, level, (), (), location), equations)

        return apply

    return decorate


def _result(operator: Application, returned: Any) -> Expr:
    r, w, name = result_role(operator.level), local_test_role(operator.level), operator.name
    equations = list(returned) if isinstance(returned, (list, tuple)) else [returned]
    if not equations or not all(isinstance(equation, Equation) for equation in equations):
        raise form_error(
            f"The local operator {name} must return an equation between integrals, or a list of them.",
            operator.location,
        )
    for equation in equations:
        _check_equation(operator, equation)
    tested = [equation for equation in equations if w in equation.residual.traits]
    if len(tested) > 1:
        raise form_error(
            f"The local operator {name} has {len(tested)} equations with its test function. "
            "Keep one; if they test different parts of it, add them.",
            tested[1].location,
        )
    space = operator.space
    residuals = [real_equations(tested[0].residual.entries[0], w) if tested else Integrals(())]
    constraints = (entry for e in equations if e not in tested for entry in e.residual.entries)
    residuals += [part_of(entry, part) for entry in constraints for part in range(space.parts)]
    lhs = tuple(linearise(residual, r, r) for residual in residuals)
    operator = replace(operator, lhs=lhs, rhs=tuple(scaled(number(-1), without(each, r)) for each in residuals))
    senses = c.senses_of(*(entry for equation in equations for entry in equation.residual.entries))
    senses = c.in_both_senses(senses) if c.conjugated(r) in senses else senses
    components = [Applied(operator, component).rebuilt([operator]) for component in range(space.components)]
    return Expr(entries_of(space, components, senses), space.shape, space.domain)


def _check_equation(operator: Application, equation: Equation) -> None:
    r, w, kind = result_role(operator.level), local_test_role(operator.level), operator.space.kind
    residual, subject = equation.residual, f"the local operator {operator.name}"
    if common_domain(residual, operator.space) != operator.space.domain:
        raise form_error(f"The equations of {subject} are complex, but its space is real.", equation.location)
    if w in residual.traits and residual.shape:
        raise form_error(f"The tested equation of {subject} has shape {residual.shape}. Use inner.", equation.location)
    if residual.traits and r not in residual.traits:
        raise form_error(f"This equation of {subject} does not hold its result.", equation.location)
    for term in (term for entry in residual.entries for term in entry.terms):
        problem = None
        if term.measure == "dS":
            problem = f"dS needs two cells, and {subject} sees one. Use dF."
        elif kind not in ("cell", entity_of(term.measure, operator.space.dim)):
            problem = f"On each {kind} alone, {subject} cannot integrate over {term.measure}."
            problem += f" Its own boundary is {MEASURE_OF_ENTITY[kind]}.boundary." * (kind != "vertex")
        elif not is_affine(term, r):
            problem = f"The equations of {subject} must be linear in its result."
        elif w in residual.traits and not is_linear(term, w):
            problem = f"Each term of this equation of {subject} must be linear in its test function."
        if problem:
            raise form_error(problem, term.location)


def _by_parts(expr: Expr, space: Space, function: Callable[..., Scalar], *others: Expr) -> Expr:
    """Apply a real linear map to the entries of some expressions."""
    entries = (c.linear(function, *group) for group in zip(expr.entries, *(other.entries for other in others)))
    return Expr(entries, expr.shape, common_domain(expr, space, *others))


def _scalars_of(space: Space) -> Space:
    return replace(space, shape=(), symmetric=False, tangential=False, split=None, parts=1)


def project(expr: ExprLike, space: Space) -> Expr:
    """The L2 projection of `expr` onto `space`, entity by entity. A scalar space projects each entry of a tensor."""
    expr, space = as_expr(expr), _local_space(space, "project")
    if space.shape not in ((), expr.shape):
        raise form_error(f"An expression of shape {expr.shape} cannot be projected on a space of shape {space.shape}.")
    if space.images:
        return _onto_images(expr, space)
    # Under a measure of boundaries, the entity that is bounded lends its functions too.
    around = [kind for kind in ("facet", "edge") if boundary_of(kind, space.dim) == space.kind]
    places = [] if space.kind == "cell" else [space.kind, CONORMAL, *around]
    check_place(expr.traits, places, f"in a projection onto each {space.kind}")
    if space.kind == "cell" and RESTRICTED in expr.traits:
        raise form_error("A projection onto each cell takes no restricted function. Restrict its result.")
    if space.kind != "cell" and MEMORY in expr.traits:
        raise form_error(f"A State has no values on each {space.kind}. Project it onto cells first.")

    def projected(scalar: Scalar) -> Scalar:
        return Projected(scalar, _scalars_of(space)) if scalar != ZERO and space.modes else ZERO

    if not space.tangential:
        return _by_parts(tensors.sym(expr) if space.symmetric else expr, space, projected)
    components = [projected(component) for component in components_of(space, expr.entries)]
    return Expr(entries_of(space, components, c.senses_of(*expr.entries)), expr.shape, common_domain(expr, space))


def _onto_images(expr: Expr, space: Space) -> Expr:
    if expr.shape != space.shape:
        return as_expr([_onto_images(row, space) for row in expr])
    check_place(expr.traits, [space.kind], f"in a projection onto a Span on each {space.kind}")
    if RESTRICTED in expr.traits:
        raise form_error("A projection onto a Span or a sum takes no restricted function. Restrict its result.")

    def project(r: Expr, w: Expr) -> Equation:
        return tensors.inner(r - expr, w) * Measure(MEASURE_OF_ENTITY[space.kind]) == 0

    return local_operator(replace(space, split=None))(project)()


def continuous_trace(space: Space, at_vertices: ExprLike, moments: ExprLike | None = None) -> Expr:
    """On each edge, the polynomial with given values at its ends and given lower moments.

    Args:
        space: a space of degree k >= 1 on edges, which in 2D are the facets.
        at_vertices: a function on vertices.
        moments: a function on edges, whose moments up to degree k - 2 the result takes. At k = 1 there are none.
    """
    is_full = isinstance(space, Space) and not (space.zero_mean or space.tangential or space.images)
    if not is_full or space.kind != ("facet" if space.dim == 2 else "edge") or space.degree < 1:
        raise form_error("continuous_trace takes the full polynomials of degree 1 or more on edges, or on 2D facets.")
    ends = as_expr(at_vertices)
    if moments is None and space.degree > 1:
        raise form_error("continuous_trace needs moments from degree 2 on.")
    inside = 0 * ends if moments is None else as_expr(moments)
    if ends.shape != inside.shape or space.shape not in ((), ends.shape):
        raise form_error(f"continuous_trace needs one shape, not {space.shape}, {ends.shape} and {inside.shape}.")
    if {RESTRICTED, MEMORY} & (ends.traits | inside.traits):
        raise form_error("continuous_trace takes no State and no restricted function. Restrict its result.")
    check_place(ends.traits, ["vertex"], "at a vertex")
    check_place(inside.traits, [space.kind], f"on each {space.kind}")
    return _by_parts(ends, space, lambda a, b: ContinuousTrace(a, b, _scalars_of(space)).rebuilt((a, b)), inside)
