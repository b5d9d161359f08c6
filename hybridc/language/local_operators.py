"""Operators defined by a small problem on each cell or facet."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from hybridc.language import tensors
from hybridc.language.differentiation import linearise
from hybridc.language.expression import Expr, as_expr, common_dim
from hybridc.language.forms import ENTITY_OF_MEASURE, Equation, check_place
from hybridc.language.location import form_error, user_location
from hybridc.language.rewriting import is_affine, is_linear, without
from hybridc.language.scalars import ZERO
from hybridc.language.spaces import Space
from hybridc.language.symbols import functions_of
from hybridc.language.terminals import (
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


def _local_space(space: Any, user: str) -> Space:
    if not isinstance(space, Space) or space.kind == "global":
        raise form_error(f"{user} takes a CellSpace, a FacetSpace or an EntitySpace.")
    return space


def local_operator(space: Space) -> Callable[[Callable[..., Any]], Callable[..., Expr]]:
    """Decorate `def R(r, w, *arguments)`, which returns the equations for the result r in `space`.

    One equation holds the test function w. The others are constraints, and may be tensor-valued.
    """
    _local_space(space, "local_operator, as in @hc.local_operator(space),")

    def decorate(definition: Callable[..., Any]) -> Callable[..., Expr]:
        name, location = getattr(definition, "__name__", "operator"), user_location()

        @functools.wraps(definition)
        def apply(*arguments: Any, **keywords: Any) -> Expr:
            level = _nesting.get()
            (r,), (w,) = functions_of(space, result_role(level)), functions_of(space, local_test_role(level))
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
            application = _with_equations(Application(name, space, level, (), (), location), equations)
            entries = (Applied(application, c).rebuilt([application]) for c in space.component_map)
            return Expr((entry if space.modes else ZERO for entry in entries), space.shape, space.dim)

        return apply

    return decorate


def _with_equations(operator: Application, returned: Any) -> Application:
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
    residuals = [tested[0].residual if tested else None] + [e.residual for e in equations if e not in tested]
    lhs: list[Integrals] = []
    rhs: list[Integrals] = []
    for residual in residuals:
        lhs += residual.map(lambda entry: linearise(entry, r, r)).entries if residual else [Integrals(())]
        rhs += (-residual.map(lambda entry: without(entry, r))).entries if residual else [Integrals(())]
    return replace(operator, lhs=tuple(lhs), rhs=tuple(rhs))


def _check_equation(operator: Application, equation: Equation) -> None:
    r, w, kind = result_role(operator.level), local_test_role(operator.level), operator.space.kind
    residual, subject = equation.residual, f"the local operator {operator.name}"
    common_dim(residual, operator.space)
    if w in residual.traits and residual.shape:
        raise form_error(f"The tested equation of {subject} has shape {residual.shape}. Use inner.", equation.location)
    if residual.traits and r not in residual.traits:
        raise form_error(f"This equation of {subject} does not hold its result.", equation.location)
    for term in (term for entry in residual.entries for term in entry.terms):
        problem = None
        if term.measure == "dS":
            problem = f"dS needs two cells, and {subject} sees one. Use dF."
        elif kind not in ("cell", ENTITY_OF_MEASURE[term.measure]):
            problem = f"On each {kind} alone, {subject} cannot integrate over {term.measure}."
        elif not is_affine(term, r):
            problem = f"The equations of {subject} must be linear in its result."
        elif w in residual.traits and not is_linear(term, w):
            problem = f"Each term of this equation of {subject} must be linear in its test function."
        if problem:
            raise form_error(problem, term.location)


def project(expr: Any, space: Space) -> Expr:
    """The L2 projection onto `space`, entity by entity. A scalar space projects each component of a tensor."""
    expr, space = as_expr(expr), _local_space(space, "project")
    if space.shape not in ((), expr.shape):
        raise form_error(f"An expression of shape {expr.shape} cannot be projected on a space of shape {space.shape}.")
    common_dim(expr, space)
    check_place(expr.traits, space.kind, f"in a projection onto each {space.kind}")
    if space.kind != "facet" and RESTRICTED in expr.traits:
        raise form_error(f"A projection onto each {space.kind} takes no restricted function. Restrict its result.")
    scalar_space = replace(space, shape=(), symmetric=False)
    entries = (tensors.sym(expr) if space.symmetric else expr).entries
    projected = (Projected(entry, scalar_space) if entry != ZERO and space.modes else ZERO for entry in entries)
    return Expr(projected, expr.shape, space.dim)


def continuous_trace(space: Space, at_vertices: Any, moments: Any = None) -> Expr:
    """In 2D, the function of a FacetSpace of degree k with these vertex values and moments up to degree k - 2."""
    if not isinstance(space, Space) or (space.dim, space.kind) != (2, "facet") or space.degree < 1 or space.zero_mean:
        raise form_error("continuous_trace takes a 2D FacetSpace of degree 1 or more, without zero_mean.")
    ends = as_expr(at_vertices)
    if moments is None and space.degree > 1:
        raise form_error("continuous_trace needs moments from degree 2 on.")
    inside = 0 * ends if moments is None else as_expr(moments)
    if ends.shape != inside.shape or space.shape not in ((), ends.shape):
        raise form_error(f"continuous_trace needs one shape, not {space.shape}, {ends.shape} and {inside.shape}.")
    if RESTRICTED in ends.traits | inside.traits:
        raise form_error("continuous_trace takes no restricted function. Restrict its result.")
    check_place(ends.traits, "vertex", "at a vertex")
    check_place(inside.traits, "facet", "on a facet")
    scalar_space = replace(space, shape=(), symmetric=False)
    pairs = zip(ends.entries, inside.entries)
    return Expr((ContinuousTrace(*pair, scalar_space).rebuilt(pair) for pair in pairs), ends.shape, 2)
