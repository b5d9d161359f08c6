"""Equations that are solved at each point."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

from hybridc.language import complex_numbers as c
from hybridc.language.differentiation import jacobian
from hybridc.language.expression import Expr, ExprLike, as_expr, common_domain, refuse_test_function
from hybridc.language.implicit import RootPart, RootSystem, Variable, variable_role
from hybridc.language.location import form_error
from hybridc.language.node import walk
from hybridc.language.scalars import ZERO
from hybridc.language.terminals import POLYNOMIALS, Rate

MAX_VARIABLES = 16
_nesting = ContextVar("nesting", default=0)


def root(function: Callable[[Expr], ExprLike], guess: ExprLike) -> Expr:
    """At each point, the z with `function(z) == 0`, by a damped Newton's method in the kernel.

    Its derivatives come from the implicit function theorem. Where it fails, the solve raises `SolveError` with the
    cell, unless a `conditional` leaves the root unused there.

    Args:
        function: takes z, and returns as many numbers as z has.
        guess: where the iteration starts. Its shape is that of z.

    Example:
        `hc.root(lambda z: z + z**3 - u, 0)`
    """
    guess, level = as_expr(guess), _nesting.get()
    if not callable(function):
        raise form_error("root takes a function of the unknown, then a first guess.")
    if len(guess.entries) > MAX_VARIABLES:
        raise form_error(f"root solves for up to {MAX_VARIABLES} numbers, not {len(guess.entries)}.")
    role, token = variable_role(level), _nesting.set(level + 1)
    try:
        variables = (Variable(role, index) for index in range(len(guess.entries)))
        residual = as_expr(function(Expr(variables, guess.shape, guess.domain)))
    finally:
        _nesting.reset(token)
    refuse_test_function("root", residual, guess)
    if len(residual.entries) != len(guess.entries):
        raise form_error(f"root has a guess of shape {guess.shape}, but its function gives shape {residual.shape}.")
    if not all(map(c.is_real, residual.entries + guess.entries)):
        raise form_error("root solves real equations. Make the real and imaginary parts entries of a vector.")
    if any(isinstance(item, (Rate, *POLYNOMIALS)) and role in item.traits for item in walk(residual.entries)):
        raise form_error("The unknown of root is a value at one point. It cannot stand in Dt, project or an operator.")
    system = RootSystem(role, *(tuple(c.parts(entry)[0] for entry in each.entries) for each in (residual, guess)))
    slopes, size = jacobian(system), len(guess.entries)
    lines = [slopes[i::size] for i in range(size)] + [slopes[i * size : (i + 1) * size] for i in range(size)]
    if any(all(slope == ZERO for slope in line) for line in lines):
        raise form_error("Each equation of root must hold its unknown, and each entry of the unknown must be used.")
    senses = c.in_both_senses(c.senses_of(*residual.entries))
    entries = (c.pair(RootPart(system, index), ZERO, senses) for index in range(size))
    return Expr(entries, guess.shape, common_domain(residual, guess))
