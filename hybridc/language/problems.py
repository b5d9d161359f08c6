"""Problems: an equation with its boundary conditions and outputs, checked as a whole."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from hashlib import blake2b
from typing import Any

from hybridc.language.conditions import DirichletBC
from hybridc.language.differentiation import linearise
from hybridc.language.expression import Expr, as_expr, common_dim
from hybridc.language.forms import Equation, Form
from hybridc.language.location import form_error, user_location
from hybridc.language.node import Node, walk
from hybridc.language.rewriting import is_affine, is_linear, without
from hybridc.language.symbols import Function
from hybridc.language.terminals import PLACES, RESTRICTED, STEP, TEST, TRIAL, Argument, Data, Datum, Integrals, Unknown

_NOTHING = Integrals(())


class Problem:
    """Find the trial functions for which `a == L`, or `F == 0`, holds for all test functions.

    `outputs` names expressions or functionals of the solution. `keep` names cell fields that stay in the
    global system. `jacobian` replaces the derived Jacobian of `F == 0`.
    """

    derives_jacobian = False

    def __init__(
        self,
        equation: Equation,
        bcs: Any = (),
        outputs: Mapping[str, Any] | None = None,
        keep: Any = (),
        jacobian: Form | None = None,
    ) -> None:
        if not isinstance(equation, Equation):
            raise form_error(f"Problem takes an equation, a == L or F == 0, not {type(equation).__name__}.")
        residual = _tested(equation.residual)
        self.linear = jacobian is None and is_affine(residual, TRIAL)
        if not self.linear and not equation.equals_zero:
            term = next((t for t in residual.terms if not is_affine(t, TRIAL)), equation)
            raise form_error(
                "a == L needs a form that is linear in the unknowns. Write F == 0 to solve by Newton's method.",
                term.location,
            )
        self.derives_jacobian = not self.linear and jacobian is None
        self.matrix = linearise(residual, TRIAL, STEP) if jacobian is None else _tested(jacobian, STEP)
        self.residual = without(residual, TRIAL) if self.linear else residual
        self.mass = _NOTHING
        self._complete([equation.residual], bcs, outputs, keep)

    def _complete(self, forms: list[Form], bcs: Any, outputs: Any, keep: Any) -> None:
        self.location = user_location()
        self.bcs = _conditions(bcs)
        self.outputs = _outputs(outputs)
        dim = common_dim(*forms, *self.outputs.values(), *(bc.unknown.space for bc in self.bcs))
        if dim is None:
            raise form_error("The problem holds nothing that names a Domain.")
        self.dim = dim
        self.nodes = walk(self._roots())
        self.unknowns = _unknowns(self.nodes, self.bcs)
        # Data may drop out, as it does beside a factor that is 0 for these parameters. It then becomes optional.
        declared = (datum for unknown in self.unknowns for datum in unknown.space.domain.declared.values())
        optional = {datum.name: replace(datum, default=(0.0,) * math.prod(datum.shape)) for datum in declared}
        self.data = dict(sorted((optional | _declarations(self.nodes)).items()))
        self.keep = _kept(keep, self.unknowns)
        if forms:
            self._check_determined()

    def _roots(self) -> Iterable[Node]:
        yield from (self.matrix, self.residual, self.mass)
        yield from (value for bc in self.bcs for value in bc.values.values())
        yield from (entry for output in self.outputs.values() for entry in output.entries)

    def _check_determined(self) -> None:
        if not any(unknown.space.modes for unknown in self.unknowns):
            raise form_error(
                "The equation holds no trial function, or all its spaces are empty, so there is nothing to solve for."
            )
        if not self.matrix.terms:
            return  # a zero form still assembles; solving it reports a singular system
        used = {(n.role, n.unknown) for n in walk([self.matrix, self.mass]) if isinstance(n, Argument)}
        for unknown in (unknown for unknown in self.unknowns if unknown.space.modes):
            for role, what in ((STEP, "trial"), (TEST, "test")):
                if (role, unknown) not in used:
                    raise form_error(
                        f"No equation determines the field {unknown.name!r}: its {what} function is in no term "
                        "that couples trial and test functions. Add such a term, or take the field out of the space."
                    )

    @cached_property
    def signature(self) -> str:
        """A hash of everything that the generated code depends on."""
        conditions = [(bc.unknown, bc.tags, bc.values) for bc in self.bcs]
        outputs = [(name, type(o) is Form, o.shape, o.entries) for name, o in self.outputs.items()]
        forms = (self.linear, self.derives_jacobian, self.matrix, self.residual, self.mass)
        content = (type(self).__name__, self.dim, forms, conditions, outputs, sorted(self.keep), self.data)
        return blake2b(repr(content).encode(), digest_size=16).hexdigest()

    def __repr__(self) -> str:
        fields = ", ".join(f"{unknown.name} ({unknown.space})" for unknown in self.unknowns)
        kind = "linear" if self.linear else "nonlinear"
        return f"<{kind} {type(self).__name__} in {self.dim}D for {fields}; data: {', '.join(self.data) or 'none'}>"


class Eigenproblem(Problem):
    """Find the values and functions for which a(u, v) = value * m(u, v). Boundary values must be zero."""

    def __init__(
        self, a: Form, m: Form, bcs: Any = (), outputs: Mapping[str, Any] | None = None, keep: Any = ()
    ) -> None:
        self.linear = True
        self.matrix, self.mass = (linearise(_tested(form, TRIAL), TRIAL, STEP) for form in (a, m))
        self.residual = _NOTHING
        if not self.mass.terms:
            raise form_error("The form m of an eigenproblem is zero.")
        self._complete([a, m], bcs, outputs, keep)


class Evaluation(Problem):
    """Outputs of data alone, with no equation to solve."""

    def __init__(self, outputs: Mapping[str, Any], dim: int) -> None:
        self.linear = True
        self.matrix = self.residual = self.mass = _NOTHING
        forms = {name: Form(form.entries, form.shape, form.dim or dim) for name, form in outputs.items()}
        self._complete([], (), forms, ())


def _tested(form: Any, *linear_in: str) -> Integrals:
    if not isinstance(form, Form):
        raise form_error(f"Expected a form, which is an integrand times a measure, not {type(form).__name__}.")
    for term in (term for entry in form.entries for term in entry.terms):
        if form.shape:
            raise form_error(f"The integrand has shape {form.shape}, but must be a scalar. Use inner.", term.location)
        if not is_linear(term, TEST):
            raise form_error(
                "The form is not linear in its test function: each term must hold one test function as a factor.",
                term.location,
            )
        if STEP in term.traits and STEP not in linear_in:
            raise form_error("A Jacobian made by derivative goes in Problem(F == 0, jacobian=...).", term.location)
        if not all(is_linear(term, role) for role in linear_in):
            hint = "Make a Jacobian with hc.derivative." if STEP in linear_in else "Each term needs a trial function."
            raise form_error(f"This form must be bilinear. {hint}", term.location)
    return form.entries[0]


def _conditions(bcs: Any) -> tuple[DirichletBC, ...]:
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    if not all(isinstance(bc, DirichletBC) for bc in conditions):
        raise form_error("bcs takes a list of hc.DirichletBC.")
    return conditions


def _outputs(outputs: Any) -> dict[str, Expr | Form]:
    outputs = {} if outputs is None else outputs
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise form_error('outputs takes a dictionary from names to expressions, such as {"u": R(uT, uF)}.')
    checked = {name: value if isinstance(value, Form) else as_expr(value) for name, value in outputs.items()}
    for name, output in checked.items():
        if output.traits & {TEST, STEP}:
            raise form_error(f"The output {name!r} holds a test function. Write it with the trial functions.")
        if isinstance(output, Expr) and (RESTRICTED in output.traits or len(output.traits & PLACES) > 1):
            raise form_error(f"The output {name!r} is no field on one kind of entity. Integrate it over a measure.")
    return checked


def _unknowns(nodes: list[Node], bcs: tuple[DirichletBC, ...]) -> tuple[Unknown, ...]:
    owners = {n.unknown.owner for n in nodes if isinstance(n, Argument) and n.role in (TRIAL, TEST, STEP)}
    owners |= {bc.unknown.owner for bc in bcs}
    if len(owners) > 1:
        raise form_error(
            "The trial and test functions come from different spaces. "
            "Put all fields in one hc.MixedSpace, and take both sets of functions from it."
        )
    return tuple(Unknown(owner, index) for owner in owners for index in range(len(owner.members)))


def _declarations(nodes: list[Node]) -> dict[str, Datum]:
    leaves: dict[str, Data] = {}
    for leaf in (n for n in nodes if isinstance(n, Data)):
        first = leaves.setdefault(leaf.datum.name, leaf)
        if first.datum != leaf.datum:
            message = f"Two different data are named {leaf.datum.name!r}. Rename one.\n  in {first.location}"
            raise form_error(message, leaf.location)
    return {name: leaf.datum for name, leaf in leaves.items()}


def _kept(keep: Any, unknowns: tuple[Unknown, ...]) -> frozenset[str]:
    entries = [] if keep is None else keep if isinstance(keep, (list, tuple, set, frozenset)) else [keep]
    names = [entry.unknown.name if isinstance(entry, Function) else entry for entry in entries]
    known = [unknown.name for unknown in unknowns]
    for name in names:
        if not isinstance(name, str) or name not in known:
            hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(str(name), known, 1))
            raise form_error(f"keep takes fields or their names ({', '.join(known)}), not {name!r}.{hint}")
    return frozenset(names)
