"""Forms and equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.differentiation import linearise
from hybridc.language.expression import Expr, ExprLike, as_expr, common_domain
from hybridc.language.location import Location, form_error, user_location
from hybridc.language.printing import describe, shorten
from hybridc.language.rewriting import is_affine, substitute, without
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import Domain
from hybridc.language.terminals import (
    CONORMAL,
    PLACES,
    RESTRICTED,
    TEST,
    TRIAL,
    UNRESTRICTED,
    VARYING,
    Integral,
    Integrals,
)


def summed(integrals: Iterable[Integral]) -> Integrals:
    return Integrals(tuple(integral for integral in integrals if integral.integrand != ZERO))


def scaled(factor: Scalar, form: Integrals) -> Integrals:
    return summed(term.rebuilt([c.multiply(factor, term.integrand)]) for term in form.terms)


def part_of(form: Integrals, index: int) -> Integrals:
    """The real (0) or imaginary (1) part."""
    return summed(term.rebuilt([c.parts(term.integrand)[index]]) for term in form.terms)


def real_equations(form: Integrals, role: str, imaginary_sign: int = 1) -> Integrals:
    """A complex form of real test functions as one real form: its imaginary part tests the imaginary components."""
    imaginary = substitute(part_of(form, 1), role, lambda leaf: replace(leaf, component=leaf.component + 1))
    return Integrals(part_of(form, 0).terms + scaled(s.number(imaginary_sign), imaginary).terms)


class Form:
    """A sum of integrals, which `integrand * measure` makes. Forms add, scale, and give an equation with `==`.

    Attributes:
        shape: that of the integrands. Only constraints and functionals have one.
    """

    integrates = True
    __array_ufunc__ = None

    def __init__(self, entries: Iterable[Integrals], shape: tuple[int, ...], domain: Domain | None) -> None:
        self.entries, self.shape, self.domain = tuple(entries), shape, domain
        Expr((term.integrand for entry in self.entries for term in entry.terms), (), domain)  # refuses 1j if real

    @property
    def dim(self) -> int | None:
        """The dimension of the domain, or None for plain numbers."""
        return self.domain.dim if self.domain else None

    @property
    def traits(self) -> frozenset[str]:
        """What the integrals hold, for the compiler's checks."""
        return frozenset().union(*(entry.traits for entry in self.entries))

    def map(self, function: Callable[[Integrals], Integrals]) -> Form:
        """The form with `function` applied to the sum of integrals of each entry."""
        return Form(map(function, self.entries), self.shape, self.domain)

    def __add__(self, other: Form | ExprLike) -> Form:
        other = as_form(other, self.shape)
        if self.shape != other.shape:
            raise form_error(f"Forms of shapes {self.shape} and {other.shape} cannot be added or equated.")
        entries = (Integrals(a.terms + b.terms) for a, b in zip(self.entries, other.entries))
        return Form(entries, self.shape, common_domain(self, other))

    def __radd__(self, other: Form | ExprLike) -> Form:
        return as_form(other, self.shape) + self

    def __neg__(self) -> Form:
        return self * -1

    def __pos__(self) -> Form:
        return self

    def __sub__(self, other: Form | ExprLike) -> Form:
        return self + -as_form(other, self.shape)

    def __rsub__(self, other: Form | ExprLike) -> Form:
        return as_form(other, self.shape) - self

    def __mul__(self, other: Form | ExprLike) -> Form:
        if getattr(other, "integrates", False):
            raise form_error("This is integrated twice: a form cannot be multiplied by a form or a measure.")
        other = as_expr(other)
        factor = other.scalar("A factor of a form")
        if factor.traits & (PLACES | {CONORMAL, VARYING, RESTRICTED, TEST, TRIAL}) or (
            UNRESTRICTED in factor.traits and any(t.measure == "dS" for e in self.entries for t in e.terms)
        ):
            raise form_error("Only a number or a Constant can stand outside an integral. Move this before the measure.")
        return Form((scaled(factor, entry) for entry in self.entries), self.shape, common_domain(self, other))

    __rmul__ = __mul__

    def __truediv__(self, other: Form | ExprLike) -> Form:
        return self * (1 / as_expr(other))

    def __eq__(self, other: Form | float) -> Equation:  # type: ignore[override]
        return Equation(self - other, not isinstance(other, Form), user_location())

    def __repr__(self) -> str:
        return f"<form {shorten('; '.join(describe(entry, 160) for entry in self.entries), 160)}>"


def as_form(value: object, shape: tuple[int, ...] = ()) -> Form:
    if isinstance(value, Form):
        return value
    if hasattr(value, "integrates") or any(entry != ZERO for entry in as_expr(value).entries):
        raise form_error("Each term of a form is an integrand times a measure, as in f * v * dx. One is missing here.")
    return Form([Integrals(())] * math.prod(shape), shape, None)


@dataclass(frozen=True, eq=False)
class Equation:
    """What `==` makes of two forms. `residual` is the left side minus the right."""

    residual: Form
    equals_zero: bool
    location: Location | None

    def __bool__(self) -> bool:
        raise form_error("An equation has no truth value. Pass it to hc.Problem, or return it from a local operator.")


def _affine(form: Form, name: str) -> Form:
    form = as_form(form)
    for term in (term for entry in form.entries for term in entry.terms):
        if not is_affine(term, TRIAL):
            raise form_error(f"{name} needs a form that is affine in the unknowns. Solve F == 0.", term.location)
    return form


def lhs(form: Form) -> Form:
    """The part of an affine `form` that holds the unknowns."""
    return _affine(form, "lhs").map(lambda entry: linearise(entry, TRIAL, TRIAL))


def rhs(form: Form) -> Form:
    """Minus the part of an affine `form` without the unknowns, so that F == 0 is lhs(F) == rhs(F)."""
    return -_affine(form, "rhs").map(lambda entry: without(entry, TRIAL))
