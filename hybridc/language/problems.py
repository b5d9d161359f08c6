"""Problems: an equation with its boundary conditions and outputs, checked as a whole."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from hashlib import blake2b

from hybridc.language import complex_numbers as c
from hybridc.language import tensors
from hybridc.language.conditions import DirichletBC
from hybridc.language.differentiation import linearise
from hybridc.language.evolution import Evolution, evolution_of
from hybridc.language.expression import Expr, ExprLike, as_expr, common_domain
from hybridc.language.forms import Equation, Form, real_equations, scaled
from hybridc.language.location import cited, form_error, user_location
from hybridc.language.measures import check_place
from hybridc.language.node import Node, walk
from hybridc.language.rewriting import data_names, is_affine, is_linear, without
from hybridc.language.scalars import Scalar
from hybridc.language.spaces import Datum, Domain
from hybridc.language.symbols import Function, datum_entries
from hybridc.language.terminals import (
    CONORMAL,
    PLACES,
    RATE,
    RESTRICTED,
    STEP,
    TEST,
    TRIAL,
    Application,
    Argument,
    DataLeaf,
    Integral,
    Integrals,
    Unknown,
)
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.reserved import RESERVED_PREFIX, TIME

Conditions = DirichletBC | Iterable[DirichletBC] | None
Outputs = Mapping[str, Form | ExprLike] | None
Named = Expr | str | Iterable[Expr | str] | None

_NOTHING = Integrals(())
_MOST_PARTIAL_FIELDS = 64  # a group of cells tells its kernel which are present in one word


class Problem:
    """Find the trial functions for which an equation holds for all test functions.

    Args:
        equation: `a == L`, which is linear, or `F == 0`, which may be nonlinear.
        bcs: a list of `DirichletBC`.
        outputs: names for expressions or functionals of the solution.
        keep: cell fields that stay in the global system.
        jacobian: replaces the derived Jacobian of `F == 0`.
        updates: for each `State`, the expression that is its value after a solve.
        controls: the `Constant`s with respect to which `solution.gradient` differentiates.

    Example:
        `hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, 0)], outputs={"u": uT})`
    """

    # All forms are real. `whole` is the residual; of a linear problem, `residual` is only its part without unknowns.
    whole = matrix = residual = mass = turned_mass = _NOTHING
    linear, derives_jacobian = True, False
    evolution: Evolution | None = None
    controls: tuple[str, ...] = ()

    def __init__(
        self,
        equation: Equation,
        bcs: Conditions = (),
        outputs: Outputs = None,
        keep: Named = (),
        jacobian: Form | None = None,
        *,
        updates: Mapping[Expr, ExprLike] | None = None,
        controls: Named = (),
    ) -> None:
        if not isinstance(equation, Equation):
            raise form_error(f"Problem takes an equation, a == L or F == 0, not {type(equation).__name__}.")
        written = _tested(equation.residual)
        self.evolution = evolution_of(written)
        self.whole = self.evolution.step if self.evolution else written
        self.linear = jacobian is None and is_affine(self.whole, TRIAL)
        if not self.linear and not equation.equals_zero:
            term = next((t for t in written.terms if not is_affine(t, TRIAL)), equation)
            raise form_error(
                "a == L needs a form that is linear in the unknowns. Write F == 0 to solve by Newton's method.",
                term.location,
            )
        if jacobian is not None and (self.evolution or _listed(controls)):
            raise form_error("A problem with Dt or controls needs its true Jacobian. Leave out jacobian=.")
        self.derives_jacobian = not self.linear and jacobian is None
        self.matrix = linearise(self.whole, TRIAL, STEP) if jacobian is None else _tested(jacobian, STEP)
        self.residual = without(self.whole, TRIAL) if self.linear else self.whole
        self._complete([equation.residual, *([] if jacobian is None else [jacobian])], bcs, outputs, keep, updates)
        self.controls = _controls(controls, self)

    def _complete(
        self,
        forms: list[Form],
        bcs: Conditions,
        outputs: Outputs,
        keep: Named,
        updates: Mapping[Expr, ExprLike] | None = None,
    ) -> None:
        self.location = user_location()
        self.bcs, self.outputs, self.updates = _conditions(bcs), _outputs(outputs), _updates(updates)
        domain = common_domain(*forms, *self.outputs.values(), *(bc.unknown.space for bc in self.bcs))
        if domain is None:
            raise form_error("The problem holds nothing that names a Domain.")
        self.dim = domain.dim
        self.nodes = walk(self._roots())
        self.unknowns = _unknowns(self.nodes, self.bcs)
        self.is_complex = any(unknown.space.parts > 1 for unknown in self.unknowns)
        self.complex_linear = self.is_complex and not any(c.conjugated(TRIAL) in form.traits for form in forms)
        # Data may drop out, as it does beside a factor that is 0 for these parameters. It then becomes optional.
        declared = (datum for unknown in self.unknowns for datum in unknown.space.domain.declared.values())
        optional = {d.name: replace(d, default=(0.0,) * d.parts * math.prod(d.shape)) for d in declared if not d.memory}
        data = sorted((optional | _declarations(self.nodes)).items())
        self.data = {name: datum for name, datum in data if not datum.memory}
        self.states = {name: datum for name, datum in data if datum.memory}
        self.keep = _kept(keep, self.unknowns)
        for name in sorted(self.states.keys() & {*self.outputs, *(unknown.name for unknown in self.unknowns)}):
            raise form_error(f"The State {name!r} has the name of a field or an output. Rename one.")
        if forms:
            self._check_determined()

    def _roots(self) -> Iterable[Node]:
        yield from (self.matrix, self.residual, self.mass, self.whole)
        yield from (value for bc in self.bcs for value in bc.values.values())
        yield from (entry for output in self.outputs.values() for entry in output.entries)
        yield from (each for datum, values in self.updates.items() for each in (DataLeaf(datum, 0), *values))

    def _check_determined(self) -> None:
        if not any(unknown.space.modes for unknown in self.unknowns):
            raise form_error(
                "The equation holds no trial function, or all its spaces are empty, so there is nothing to solve for."
            )
        if any(unknown.space.on for unknown in self.unknowns[_MOST_PARTIAL_FIELDS:]):
            raise form_error(f"Fields with on= must be among the first {_MOST_PARTIAL_FIELDS} of their space.")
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
        """A hash of everything that the generated code depends on. The lines of the form file are no part of it."""
        conditions = [(bc.unknown, bc.tags, bc.values) for bc in self.bcs]
        outputs = [(name, type(o) is Form, o.shape, o.entries) for name, o in self.outputs.items()]
        forms = (self.linear, self.derives_jacobian, self.complex_linear, self.matrix, self.whole, self.mass)
        options = (conditions, outputs, sorted(self.keep), self.data, self.evolution, self.updates, self.controls)
        return blake2b(repr((type(self).__name__, self.dim, forms, options)).encode(), digest_size=16).hexdigest()

    @cached_property
    def written(self) -> list[Application | Integral]:
        """The local operators and terms, in an order that depends on the signature alone. Each knows its line."""
        operators = {item.name: item for item in self.nodes if isinstance(item, Application)}
        return [*operators.values(), *self.matrix.terms, *self.residual.terms]

    def with_lines(self, sources: Mapping[str, str]) -> dict[str, str]:
        """The generated C, with the form file's name and lines in place of its references to `written`."""

        def lines(reference: re.Match[str]) -> str:
            return cited(self.written[int(index)].location for index in reference[1].split(","))

        return {name: re.sub(r"@\(([\d,]+)\)", lines, text) for name, text in sources.items()}

    def __repr__(self) -> str:
        fields = ", ".join(f"{unknown.name} ({unknown.space})" for unknown in self.unknowns)
        kind = "time-dependent " * bool(self.evolution) + ("linear" if self.linear else "nonlinear")
        data = ", ".join([*self.data, *self.states]) or "none"
        return f"<{kind} {type(self).__name__} in {self.dim}D for {fields}; data: {data}>"


class Eigenproblem(Problem):
    """Find the values and functions for which a(u, v) = value * m(u, v).

    Args:
        a: a bilinear form.
        m: another, usually a mass.
        bcs: as for `Problem`, with values that are zero.
        outputs: as for `Problem`.
        keep: as for `Problem`.
    """

    def __init__(self, a: Form, m: Form, bcs: Conditions = (), outputs: Outputs = None, keep: Named = ()) -> None:
        self.matrix, self.mass = (linearise(_tested(form, TRIAL), TRIAL, STEP) for form in (a, m))
        if not self.mass.terms:
            raise form_error("The form m of an eigenproblem is zero.")
        if RATE in a.traits | m.traits:
            raise form_error("An eigenproblem has no Dt.")
        self._complete([a, m], bcs, outputs, keep)
        if TIME in data_names(self.nodes):
            raise form_error("An eigenproblem has no Time. Use a Constant, and give its value to eigenpairs.")
        if self.is_complex:
            if not self.complex_linear:
                raise form_error("The trial function of an eigenproblem cannot stand in conj, real, imag or abs.")
            self.turned_mass = linearise(real_equations(scaled(c.I, m.entries[0]), TEST), TRIAL, STEP)


class Evaluation(Problem):
    """Outputs of data alone, with no equation to solve."""

    def __init__(self, outputs: Mapping[str, Form], dim: int) -> None:
        forms = {name: Form(f.entries, f.shape, f.domain or Domain(dim, complex)) for name, f in outputs.items()}
        self._complete([], (), forms, ())


def _tested(form: object, *linear_in: str) -> Integrals:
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
        if c.plain(TEST) in term.traits:
            raise form_error(
                "On a complex domain the test function must be conjugated. Write inner(f, v) or f * conj(v).",
                term.location,
            )
        if c.conjugated(TEST) not in term.traits and not c.is_real(term.integrand):
            raise form_error("This term is complex, but the space of its test function is real.", term.location)
        if STEP in term.traits and STEP not in linear_in:
            raise form_error("A Jacobian made by derivative goes in Problem(F == 0, jacobian=...).", term.location)
        if not all(is_linear(term, role) for role in linear_in):
            hint = "Make a Jacobian with hc.derivative." if STEP in linear_in else "Each term needs one trial factor."
            raise form_error(f"This form must be bilinear. {hint}", term.location)
    return real_equations(form.entries[0], TEST)


def _conditions(bcs: Conditions) -> tuple[DirichletBC, ...]:
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    if not all(isinstance(bc, DirichletBC) for bc in conditions):
        raise form_error("bcs takes a list of hc.DirichletBC.")
    return conditions


def _outputs(outputs: Outputs) -> dict[str, Expr | Form]:
    outputs = {} if outputs is None else outputs
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise form_error('outputs takes a dictionary from names to expressions, such as {"u": R(uT, uF)}.')
    checked = {name: value if isinstance(value, Form) else as_expr(value) for name, value in outputs.items()}
    for name, output in checked.items():
        if output.traits & {TEST, STEP}:
            raise form_error(f"The output {name!r} holds a test function. Write it with the trial functions.")
        if RATE in output.traits:
            raise form_error(f"The output {name!r} holds a Dt, which only the equation may.")
        if isinstance(output, Expr) and (output.traits & {RESTRICTED, CONORMAL} or len(output.traits & PLACES) > 1):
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
    leaves: dict[str, DataLeaf] = {}
    for leaf in (n for n in nodes if isinstance(n, DataLeaf) and not n.datum.name.startswith(RESERVED_PREFIX)):
        first = leaves.setdefault(leaf.datum.name, leaf)
        if first.datum != leaf.datum:
            message = f"Two different data are named {leaf.datum.name!r}. Rename one.\n  in {first.location}"
            raise form_error(message, leaf.location)
    return {name: leaf.datum for name, leaf in leaves.items()}


def _listed(given: Named) -> list[Expr | str]:
    return [] if given is None else [*given] if isinstance(given, (list, tuple, set, frozenset)) else [given]  # type: ignore[list-item]


def _known_names(names: Iterable[object], known: list[str], takes: str) -> list[str]:
    for name in (name for name in names if not isinstance(name, str) or name not in known):
        raise form_error(f"{takes} or their names ({', '.join(known)}), not {name!r}.{did_you_mean(str(name), known)}")
    return list(dict.fromkeys(map(str, names)))


def _kept(keep: Named, unknowns: tuple[Unknown, ...]) -> frozenset[str]:
    names = [entry.unknown.name if isinstance(entry, Function) else entry for entry in _listed(keep)]
    return frozenset(_known_names(names, [unknown.name for unknown in unknowns], "keep takes fields"))


def _whole_datum(expr: object) -> Datum | None:
    first = c.parts(expr.entries[0])[0] if isinstance(expr, Expr) else None
    return first.datum if isinstance(first, DataLeaf) and expr.entries == tuple(datum_entries(first.datum)) else None  # type: ignore[attr-defined]


def _controls(controls: Named, problem: Problem) -> tuple[str, ...]:
    given = [datum.name if (datum := _whole_datum(entry)) else entry for entry in _listed(controls)]
    constants = [name for name, datum in problem.data.items() if not datum.varying]
    names = _known_names(given, constants, "controls takes Constants of the problem")
    if names and (problem.evolution or problem.is_complex or any(problem.data[name].parts > 1 for name in names)):
        raise form_error("controls need a steady problem on a real domain.")
    return tuple(names)


def _updates(updates: Mapping[Expr, ExprLike] | None) -> dict[Datum, list[Scalar]]:
    """The independent components of each State's next value."""
    if not isinstance(updates, (Mapping, type(None))):
        raise form_error("updates takes a dictionary from States to expressions.")
    checked = {}
    for state, given in (updates or {}).items():
        datum, value = _whole_datum(state), as_expr(given)
        if datum is None or not datum.memory:
            raise form_error(f"The keys of updates are whole States, as hc.State gives them, not {state!r}.")
        value = 0 * state + value if value.shape == datum.shape or not value.traits else value
        if value.shape != datum.shape:
            raise form_error(f"The State {datum.name!r} has shape {datum.shape}, but its update {value.shape}.")
        if value.traits & {TEST, STEP, RESTRICTED, RATE}:
            raise form_error(f"The update of {datum.name!r} may hold no test function, side or Dt.")
        check_place(value.traits, [], f"in the update of {datum.name!r}")
        entries = (tensors.sym(value) if datum.symmetric else value).entries
        checked[datum] = list(dict(zip(state.entries, entries)).values())
    return checked
