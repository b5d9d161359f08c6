"""Time derivatives, and the parts of a form that a time scheme needs."""

from __future__ import annotations

from dataclasses import dataclass

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.differentiation import along, directional, linearise
from hybridc.language.expression import Expr, ExprLike, as_expr, refuse_test_function
from hybridc.language.forms import Form, scaled
from hybridc.language.location import form_error
from hybridc.language.node import Node, walk
from hybridc.language.rewriting import data_names, is_affine, is_linear, substitute, with_leaves, without
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.terminals import (
    MEMORY,
    RATE,
    SECOND,
    TEST,
    TRIAL,
    Argument,
    Integrals,
    Rate,
    reserved_number,
)
from hybridc_runtime import reserved

_TIME, _RATE, _EXPLICIT = map(reserved_number, (reserved.TIME, reserved.RATE, reserved.EXPLICIT))


def Dt(expr: ExprLike) -> Expr:
    """The time derivative of `expr`. A scheme differences `expr` itself, so a nonlinear one is conserved.

    Example:
        `hc.Problem(hc.Dt(uT) * vT * dx + a - f * vT * dx == 0)`
    """
    expr = as_expr(expr)
    refuse_test_function("Dt", expr)
    if RATE in expr.traits:
        raise form_error("Dt cannot be nested. Make the first derivative a field of its own.")
    if MEMORY in expr.traits:
        raise form_error("Dt cannot hold a State. Give the State its next value in Problem(updates=...).")
    return expr.map(lambda entry: c.linear(lambda part: Rate(part).rebuilt([part]), entry))


def explicit(form: Form) -> Form:
    """Mark the terms of `form` that `schemes.IMEX` takes explicitly. Other schemes treat them like the rest."""
    if not isinstance(form, Form):
        raise form_error("explicit takes whole terms, with their measure, as in hc.explicit(f * v * dx).")
    if RATE in form.traits:
        raise form_error("A term with Dt cannot be explicit.")
    return form.map(lambda entry: scaled(_EXPLICIT, _with_explicit(entry, ONE)))


def _with_explicit(form: Integrals, weight: Scalar) -> Integrals:
    return with_leaves(form, lambda leaf: weight if leaf == _EXPLICIT else leaf)


def _fields(root: Node, role: str) -> list[int]:
    return sorted({n.unknown.index for n in walk([root]) if isinstance(n, Argument) and n.role == role})


def _user_data(roots: list[Node]) -> list[str]:
    return [name for name in data_names(roots) if not name.startswith(reserved.RESERVED_PREFIX)]


def _by_chain_rule(rate: Rate) -> Scalar:
    """With du/dt = rate * u - history."""
    present, past = (linearise(rate.operand, TRIAL, role) for role in (TRIAL, SECOND))
    return s.add(s.subtract(s.multiply(_RATE, present), past), along(rate.operand, {_TIME: ONE}))


@dataclass(frozen=True)
class Evolution:
    """A form as d/dt mass + steady = 0, where `steady` includes `explicit`.

    `step` is the residual of an implicit step. With the `history` "mass" it lacks the earlier values of the mass, which
    the runtime adds. With "state" it holds the earlier unknowns, which saves evaluating the mass, and also serves where
    there is none because unknowns or the time multiply a Dt. Data in `steady_data` must then not depend on the time,
    nor may that in `outside_data` wherever the mass is used.
    """

    history: str
    step: Integrals
    mass: Integrals | None
    steady: Integrals
    explicit: Integrals
    implicit: Integrals  # the step without its explicit terms
    fields: list[int]
    rows: list[int]
    steady_data: list[str]
    outside_data: list[str]


def evolution_of(form: Integrals) -> Evolution | None:
    """None for a form without Dt."""
    if RATE not in form.traits:
        if reserved.EXPLICIT in data_names([form]):
            raise form_error("hc.explicit belongs in a form with a time derivative, hc.Dt.")
        return None
    rates = [item for item in walk([form]) if isinstance(item, Rate)]
    if not any(TRIAL in rate.traits for rate in rates):
        raise form_error("No Dt holds an unknown, so nothing evolves. Give the derivative of data as data.")
    rest, mass = without(form, RATE), directional(form, lambda rate: rate.operand, RATE)
    # A stand-in of its own for each Dt, so that two multipliers cannot cancel.
    multipliers = directional(form, lambda rate: reserved_number(reserved.RATE, rates.index(rate)), RATE)
    has_mass = (
        is_affine(form, RATE) and TRIAL not in multipliers.traits and reserved.TIME not in data_names([multipliers])
    )
    is_plain = all(is_linear(rate.operand, TRIAL) and not data_names([rate]) for rate in rates)
    outside = _user_data([multipliers])
    if has_mass and not is_plain:
        history, step, steady_data = "mass", Integrals(scaled(_RATE, mass).terms + rest.terms), outside
    else:
        history, step, steady_data = "state", substitute(form, RATE, _by_chain_rule), _user_data([*rates])
    return Evolution(
        history,
        step,
        mass if has_mass else None,
        _with_explicit(rest, ONE),
        along(rest, {_EXPLICIT: ONE}),
        _with_explicit(step, ZERO),
        sorted({index for rate in rates for index in _fields(rate, TRIAL)}),
        _fields(mass, TEST),
        steady_data,
        outside,
    )
