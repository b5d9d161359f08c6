"""`derivative`: of a form or an expression, with respect to trial functions or data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.components import components_of
from hybridc.language.differentiation import along
from hybridc.language.expression import Expr, ExprLike, as_expr
from hybridc.language.forms import Form, summed
from hybridc.language.location import form_error
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.symbols import Function
from hybridc.language.terminals import STEP, TEST, TRIAL, Argument, DataLeaf, Integrals


def _flatten(functions: ExprLike) -> list[Expr]:
    return [as_expr(each) for each in (functions if isinstance(functions, (tuple, list)) else [functions])]


def _leaves(function: Expr) -> Sequence[Scalar]:
    """The real numbers at a point that make up a function."""
    if isinstance(function, Function) and function.unknown.space.tangential:
        return function.leaves
    return [part for entry in function.entries for part in c.parts(entry)[: _parts(function)]]


def _parts(function: Expr) -> int:
    return 1 if function.domain is None or function.domain.dtype is float else 2


def _steps(variable: Expr, direction: Expr) -> Sequence[Scalar]:
    if not isinstance(variable, Function) or not variable.unknown.space.tangential:
        return [part for entry in direction.entries for part in c.parts(entry)[: _parts(variable)]]
    if isinstance(direction, Function) and direction.unknown == variable.unknown:
        return direction.leaves
    return components_of(variable.unknown.space, direction.entries)


Subject = TypeVar("Subject", Form, Expr)


def derivative(form: Subject, functions: ExprLike, directions: ExprLike | None = None) -> Subject:
    """The Gateaux derivative of a form or an expression. It passes through local operators.

    Args:
        form: what to differentiate.
        functions: a trial function, a `Constant` or a `Coefficient`, or a tuple of them.
        directions: one expression for each, usually a test function. Without them, an energy gives its residual,
            and a residual its Jacobian. Data needs a direction.

    Example:
        `hc.derivative(energy, (uT, uF))` is the residual, and `hc.derivative(k**2 * u * dx, k, v)` is
        `2 * k * u * v * dx`.
    """
    subject: Any = form if isinstance(form, Form) else as_expr(form)
    variables = _flatten(functions)
    leaves: list[Any] = [leaf for variable in variables for leaf in _leaves(variable)]
    for leaf in leaves:
        is_function = isinstance(leaf, DataLeaf) or (isinstance(leaf, Argument) and leaf.role == TRIAL)
        if leaf != ZERO and not (is_function and not leaf.derivative and leaf.side is None):
            raise form_error("derivative differentiates with respect to trial functions or data, not expressions.")
    given = [] if directions is None else _flatten(directions)
    is_tested = any(TEST in each.traits for each in given) if given else TEST not in subject.traits
    if directions is None:
        if any(isinstance(leaf, DataLeaf) for leaf in leaves):
            raise form_error("A derivative with respect to data needs a direction as its third argument.")
        steps = [leaf if leaf == ZERO else replace(leaf, role=TEST if is_tested else STEP) for leaf in leaves]
    else:
        if [each.shape for each in given] != [each.shape for each in variables]:
            raise form_error("derivative needs one direction for each function, of the same shape.")
        steps = [step for variable, direction in zip(variables, given) for step in _steps(variable, direction)]
    if not is_tested or all(_parts(variable) == 1 for variable in variables):
        return subject.map(lambda entry: along(entry, dict(zip(leaves, steps))))
    if any(_parts(variable) == 1 for variable in variables):
        raise form_error("derivative takes functions that are all real or all complex.")
    if directions is None:  # test functions range over a real basis
        steps[1::2] = [ZERO] * len(steps[1::2])
    elif any(c.conjugated(TEST) in each.traits for each in given):
        steps[1::2] = [s.scale(-1, step) for step in steps[1::2]]
    return subject.map(lambda entry: _complex_residual(entry, leaves, steps))


def _complex_residual(energy: Any, leaves: list[Scalar], steps: list[Scalar]) -> Any:
    """The derivative in a complex direction v, made conjugate-linear in v as a residual must be.

    For a real energy that is dE[v] + i dE[i v], and for an analytic one dE[conj v]. Both vanish where E is stationary.
    """
    if isinstance(energy, Integrals):
        is_real = all(c.is_real(term.integrand) for term in energy.terms)
        return summed(
            term.rebuilt([_conjugate_linear(term.integrand, leaves, steps, is_real)]) for term in energy.terms
        )
    return _conjugate_linear(energy, leaves, steps, c.is_real(energy))


def _conjugate_linear(energy: Scalar, leaves: list[Scalar], steps: list[Scalar], is_real: bool) -> Scalar:
    def towards(real: list[Scalar], imaginary: list[Scalar]) -> Scalar:
        return along(energy, dict(zip(leaves[::2] + leaves[1::2], real + imaginary)))

    real, imaginary, negated = steps[::2], steps[1::2], [s.scale(-1, step) for step in steps[1::2]]
    if is_real:
        slope = c.add(towards(real, imaginary), c.multiply(c.I, towards(negated, real)))
    elif c.conjugated(TRIAL) in energy.traits:
        raise form_error("A complex energy must be real, or analytic in the unknowns. Take hc.real of its integrands.")
    else:
        slope = towards(real, negated)
    return c.pair(*c.parts(slope), {*c.senses_of(energy), c.conjugated(TEST)})
