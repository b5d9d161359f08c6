"""Measures, forms and equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral as Whole
from typing import Any

from hybridc.language import scalars as s
from hybridc.language.differentiation import along, linearise
from hybridc.language.expression import Expr, as_expr, common_dim
from hybridc.language.location import Location, form_error, user_location
from hybridc.language.printing import describe, shorten
from hybridc.language.rewriting import is_affine, without
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import whole_number
from hybridc.language.terminals import (
    PLACES,
    RESTRICTED,
    STEP,
    TEST,
    TRIAL,
    UNRESTRICTED,
    VARYING,
    Argument,
    Data,
    Integral,
    Integrals,
    Tags,
)
from hybridc_runtime.quadrature import MAX_DEGREE as MAX_QUADRATURE_DEGREE

ENTITY_OF_MEASURE = {"dx": "cell", "dF": "facet", "ds": "facet", "dS": "facet", "dE": "edge", "dV": "vertex"}
_ONLY_THERE = {
    "facet": "A facet unknown, a normal or a facet's size exists only on facets. Use dF, ds or dS",
    "edge": "An edge unknown exists only on edges. Use dE",
    "vertex": "A vertex unknown exists only at vertices. Use dV or hc.continuous_trace",
}


def as_tags(tags: Any) -> Tags:
    several = sorted(tags, key=repr) if isinstance(tags, (set, frozenset)) else tags
    several = several if isinstance(several, (tuple, list, range)) else (several,)
    if not all(isinstance(tag, (str, Whole)) and not isinstance(tag, bool) for tag in several):
        raise form_error(f"A tag is a name or a whole number, not {tags!r}.")
    return tuple(dict.fromkeys(str(tag) if isinstance(tag, str) else int(tag) for tag in several))


def check_place(traits: frozenset[str], kind: str, context: str) -> None:
    """Refuse what has no value on entities of this kind."""
    for place in sorted((traits & PLACES) - {kind}):
        raise form_error(f"{_ONLY_THERE[place]}; it has no value {context}.")


@dataclass(frozen=True)
class Measure:
    """`integrand * measure` is a form. Call a measure to choose tags or a quadrature degree."""

    name: str
    tags: Tags | None = None
    degree: int | None = None

    integrates = True
    __array_ufunc__ = None

    def __call__(self, tags: Any = None, *more_tags: Any, degree: int | None = None) -> Measure:
        tags = (*as_tags(tags), *as_tags(more_tags)) if more_tags else tags
        if degree is not None and whole_number(degree, "A quadrature degree") > MAX_QUADRATURE_DEGREE:
            raise form_error(f"Quadrature degree {degree} is beyond the limit of {MAX_QUADRATURE_DEGREE}.")
        return Measure(
            self.name, self.tags if tags is None else as_tags(tags), self.degree if degree is None else int(degree)
        )

    def __add__(self, other: Any) -> Measures:
        return Measures((self,)) + other

    def __mul__(self, other: Any) -> Form:
        raise form_error(f"The measure comes last: write integrand * {self.name}.")

    def __rmul__(self, integrand: Any) -> Form:
        integrand = as_expr(integrand)
        name = "dF" if (self.name, integrand.dim) == ("dE", 2) else self.name  # the edges of a polygon are its facets
        traits = integrand.traits
        check_place(traits, ENTITY_OF_MEASURE[name], f"under {self.name}")
        if name == "dS" and UNRESTRICTED in traits:
            raise form_error(
                "Under dS, a cell function, a normal or a cell's size has a value on each side. "
                'Restrict it with ("+") or ("-"), or use jump or avg.'
            )
        if name != "dS" and RESTRICTED in traits:
            raise form_error(f'jump, avg, ("+") and ("-") need two sides, so they belong under dS, not {self.name}.')
        location = user_location()
        integrals = (Integral(entry, name, self.tags, self.degree, location) for entry in integrand.entries)
        return Form((_sum([integral]) for integral in integrals), integrand.shape, integrand.dim)


@dataclass(frozen=True)
class Measures:
    """A sum of measures, as in `f * v * (ds("top") + ds("left"))`."""

    parts: tuple[Measure, ...]

    integrates = True
    __array_ufunc__ = None

    def __add__(self, other: Any) -> Measures:
        if not isinstance(other, (Measure, Measures)):
            raise form_error("A measure can be added only to a measure. Is an integrand missing?")
        return Measures(self.parts + ((other,) if isinstance(other, Measure) else other.parts))

    def __rmul__(self, integrand: Any) -> Form:
        return as_form(sum(part.__rmul__(integrand) for part in self.parts))


dx, dF, ds, dS, dE, dV = map(Measure, ENTITY_OF_MEASURE)


def _sum(integrals: Iterable[Integral]) -> Integrals:
    return Integrals(tuple(integral for integral in integrals if integral.integrand != ZERO))


class Form:
    """A sum of integrals, one for each entry of its shape. Only constraints and functionals have a shape."""

    integrates = True
    __array_ufunc__ = None

    def __init__(self, entries: Iterable[Integrals], shape: tuple[int, ...], dim: int | None) -> None:
        self.entries, self.shape, self.dim = tuple(entries), shape, dim

    @property
    def traits(self) -> frozenset[str]:
        return frozenset().union(*(entry.traits for entry in self.entries))

    def map(self, function: Callable[[Integrals], Integrals]) -> Form:
        return Form(map(function, self.entries), self.shape, self.dim)

    def _scaled(self, factor: Scalar) -> Form:
        return self.map(lambda entry: _sum(t.rebuilt([s.multiply(factor, t.integrand)]) for t in entry.terms))

    def __add__(self, other: Any) -> Form:
        other = as_form(other, self.shape)
        if self.shape != other.shape:
            raise form_error(f"Forms of shapes {self.shape} and {other.shape} cannot be added or equated.")
        entries = (Integrals(a.terms + b.terms) for a, b in zip(self.entries, other.entries))
        return Form(entries, self.shape, common_dim(self, other))

    def __radd__(self, other: Any) -> Form:
        return as_form(other, self.shape) + self

    def __neg__(self) -> Form:
        return self._scaled(s.number(-1))

    def __pos__(self) -> Form:
        return self

    def __sub__(self, other: Any) -> Form:
        return self + -as_form(other, self.shape)

    def __rsub__(self, other: Any) -> Form:
        return as_form(other, self.shape) - self

    def __mul__(self, other: Any) -> Form:
        if getattr(other, "integrates", False):
            raise form_error("This is integrated twice: a form cannot be multiplied by a form or a measure.")
        factor = as_expr(other).scalar("A factor of a form")
        if factor.traits & (PLACES | {VARYING, RESTRICTED, TEST, TRIAL}) or (
            UNRESTRICTED in factor.traits and any(t.measure == "dS" for e in self.entries for t in e.terms)
        ):
            raise form_error("Only a number or a Constant can stand outside an integral. Move this before the measure.")
        return self._scaled(factor)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Form:
        return self * (1 / as_expr(other))

    def __eq__(self, other: Any) -> Equation:  # type: ignore[override]
        return Equation(self - other, not isinstance(other, Form), user_location())

    def __repr__(self) -> str:
        return f"<form {shorten('; '.join(describe(entry, 160) for entry in self.entries), 160)}>"


def as_form(value: Any, shape: tuple[int, ...] = ()) -> Form:
    if isinstance(value, Form):
        return value
    if isinstance(value, Measure) or any(entry != ZERO for entry in as_expr(value).entries):
        raise form_error("Each term of a form is an integrand times a measure, as in f * v * dx. One is missing here.")
    return Form([Integrals(())] * math.prod(shape), shape, None)


@dataclass(frozen=True, eq=False)
class Equation:
    """`residual` is the left side minus the right."""

    residual: Form
    equals_zero: bool
    location: Location | None

    def __bool__(self) -> bool:
        raise form_error("An equation has no truth value. Pass it to hc.Problem, or return it from a local operator.")


def _affine(form: Any, name: str) -> Form:
    form = as_form(form)
    for term in (term for entry in form.entries for term in entry.terms):
        if not is_affine(term, TRIAL):
            raise form_error(f"{name} needs a form that is affine in the unknowns. Solve F == 0.", term.location)
    return form


def lhs(form: Any) -> Form:
    """The part of an affine form that holds the unknowns."""
    return _affine(form, "lhs").map(lambda entry: linearise(entry, TRIAL, TRIAL))


def rhs(form: Any) -> Form:
    """Minus the part without the unknowns, so that F == 0 is lhs(F) == rhs(F)."""
    return -_affine(form, "rhs").map(lambda entry: without(entry, TRIAL))


def _flatten(functions: Any) -> list[Expr]:
    return [as_expr(each) for each in (functions if isinstance(functions, (tuple, list)) else [functions])]


def derivative(form: Any, functions: Any, directions: Any = None) -> Any:
    """The Gateaux derivative of a form or expression with respect to one function or a tuple of them.

    Without directions, an energy gives its residual and a residual gives its Jacobian.
    """
    subject = form if isinstance(form, Form) else as_expr(form)
    variables = _flatten(functions)
    leaves: list[Any] = [entry for variable in variables for entry in variable.entries]
    for leaf in leaves:
        is_function = isinstance(leaf, Data) or (isinstance(leaf, Argument) and leaf.role == TRIAL)
        if leaf != ZERO and not (is_function and not leaf.derivative and leaf.side is None):
            raise form_error("derivative differentiates with respect to trial functions or data, not expressions.")
    if directions is None:
        if any(isinstance(leaf, Data) for leaf in leaves):
            raise form_error("A derivative with respect to data needs a direction as its third argument.")
        role = STEP if TEST in subject.traits else TEST
        steps = [leaf if leaf == ZERO else replace(leaf, role=role) for leaf in leaves]
    else:
        given = _flatten(directions)
        if [each.shape for each in given] != [each.shape for each in variables]:
            raise form_error("derivative needs one direction for each function, of the same shape.")
        steps = [entry for each in given for entry in each.entries]
    return subject.map(lambda entry: along(entry, dict(zip(leaves, steps))))
