"""Lower integrals, projections and local operators to the local algebra."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN, UNIT, Atom, Bases, Result, Source, source_order
from hybridc.ir.contraction import Blocks, Contraction, in_unknowns, on_all_entities, summed
from hybridc.ir.degrees import estimate_degree, polynomial_degree
from hybridc.ir.integrands import factorise, open_roles, split_known
from hybridc.ir.leaves import Entry, Evaluated, Member, Position, Quantity, Sample, Value, memberships
from hybridc.ir.local_solves import solve_local_problem
from hybridc.ir.matrices import NOTHING, Dofs, Ends, Identity, Matrix, Numbers, Span, State
from hybridc.ir.sample_cell import SampleCell
from hybridc.ir.sites import Context, Mask, Rule, Site
from hybridc.language import scalars as s
from hybridc.language.forms import ENTITY_OF_MEASURE
from hybridc.language.location import form_error
from hybridc.language.node import fold, walk
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.terminals import (
    POLYNOMIALS,
    TRIAL,
    VARYING,
    Application,
    Applied,
    Argument,
    ContinuousTrace,
    Data,
    Datum,
    Geometry,
    Integral,
    Projected,
    local_test_role,
    operands,
)
from hybridc_runtime import monomials
from hybridc_runtime.quadrature import MAX_DEGREE as MAX_QUADRATURE_DEGREE
from hybridc_runtime.reserved import PATCH_FRAME

# Coefficients in an entity's basis, as one matrix for each source.
Polynomial = dict[Source, Matrix]


def mask_of(integral: Integral) -> Mask | None:
    where = {"ds": "boundary", "dS": "interior"}.get(integral.measure, "all")
    if integral.tags is None and where != "boundary":
        return None
    return Mask(ENTITY_OF_MEASURE[integral.measure], integral.tags, where)


class Lowering:
    """One problem's lowering. `data_degree` is the degree that a Coefficient is taken to have."""

    def __init__(self, dim: int, data_degree: int) -> None:
        self.bases, self.sample = Bases(dim), SampleCell(dim)
        self.data_degree = data_degree
        self._atoms: dict[tuple[Scalar, Context], list[Atom]] = {}
        self._results: dict[tuple[Application, Context], list[Polynomial]] = {}
        self._multipliers: dict[Context, dict[Scalar, Scalar]] = {}

    def collect(
        self, integrals: Iterable[Integral], row_role: str | None, host: Context, data_degree: int | None = None
    ) -> Contraction:
        """The terms of integrals over the host's cell and its entities, or over the host entity alone."""
        contraction = Contraction(self.bases)
        for integral in integrals:
            site = Site(ENTITY_OF_MEASURE[integral.measure], host.site.side) if host.site.kind == "cell" else host.site
            context = Context(site, host.side, mask_of(integral), host.within)
            self._add_terms(contraction, integral, context, row_role, UNIT, data_degree or self.data_degree)
        return contraction

    def _add_terms(
        self,
        contraction: Contraction,
        integral: Integral,
        context: Context,
        row_role: str | None,
        default_row: Atom,
        data_degree: int,
    ) -> None:
        site = context.site
        for leaves, whole in factorise(integral.integrand).items():
            if any(len(open_roles(leaf)) > 1 for leaf in leaves):
                raise form_error(
                    "The Jacobian needs a second derivative of a local operator here, which is not supported "
                    "under dS or through a constraint. Make the operator linear in the unknowns.",
                    integral.location,
                )
            row = next((leaf for leaf in leaves if row_role in leaf.traits), None)
            rows = [default_row] if row is None else self.atoms(row, context)
            row_degree = self.bases.atom_degree(default_row, site) if row is None else polynomial_degree(row)
            columns = leaves - {row}
            for known, multiplier in ({columns: whole} if columns else split_known(whole)).items():
                degree = estimate_degree(multiplier, data_degree)
                needed = row_degree + sum(map(polynomial_degree, known)) + degree.value
                chosen = _rule_degree(integral, needed, degree.exact)
                lowered, rule = self.multiplier(multiplier, context), None
                if VARYING in multiplier.traits or chosen < needed:
                    rule = Rule(
                        site, context.mask, chosen, integral.degree is None and not degree.exact, context.within
                    )
                else:
                    for member in memberships(site, context.mask, context.within):
                        lowered = s.call("conditional", member, lowered, ZERO)
                pooled = integral.degree is None and integral.estimate is None
                for column in self.atoms(next(iter(known)), context) if known else [UNIT]:
                    for atom in rows:
                        contraction.add(site, atom, column, lowered, rule, pooled)

    def multiplier(self, scalar: Scalar, context: Context) -> Scalar:
        """A scalar without open roles, with its leaves bound to entities and sides."""

        def visit(item: Any, children: list[Scalar]) -> Scalar:
            if isinstance(item, Geometry):
                return _geometry(item, context)
            if isinstance(item, Data):
                return _data(item, context)
            if not isinstance(item, POLYNOMIALS):
                return item.rebuilt(children)
            for atom in self.atoms(item, context):
                if VARYING not in item.traits:
                    return Entry(atom.matrix)
                on_site = self.bases.on_site(context.site, atom.cell, atom.matrix)
                return Evaluated(self.bases.in_monomials(context.site, on_site))
            return ZERO

        return fold(scalar, visit, operands, self._multipliers.setdefault(context, {}))

    def atoms(self, leaf: Any, context: Context) -> list[Atom]:
        if (leaf, context) not in self._atoms:
            self._atoms[leaf, context] = self._new_atoms(leaf, context)
        return self._atoms[leaf, context]

    def _new_atoms(self, leaf: Any, context: Context) -> list[Atom]:
        side = context.side_of(getattr(leaf, "side", None))
        on_cell = leaf.space.kind in ("cell", "global")
        # An operator without data is safe on any cell, and then all integrals share it.
        within = context.within or (context.mask if context.site.kind == "cell" else None)
        within = within if within and any(isinstance(item, Data) for item in walk([leaf])) else None
        context = Context(Site("cell", side), side, None, within) if on_cell else replace(context, within=within)
        if isinstance(leaf, Argument):
            polynomial = self._argument(leaf, context)
        elif isinstance(leaf, Applied):
            host = Context(context.site, context.side if leaf.side is None else leaf.side, None, within)
            polynomial = self._result(leaf.application, host)[leaf.component]
        elif isinstance(leaf, Projected):
            polynomial = self.project(leaf.operand, leaf.space.modes, context)
        else:
            polynomial = self._continuous_trace(leaf, context if leaf.side is None else replace(context, side=side))
        for axis in getattr(leaf, "derivative", ()):
            polynomial = {key: self.bases.derivative(context.site, axis, m) for key, m in polynomial.items()}
        return [Atom(source, matrix, side if on_cell else None) for source, matrix in polynomial.items() if matrix]

    def _argument(self, leaf: Argument, context: Context) -> Polynomial:
        space = leaf.space
        site = Site("global") if space.kind == "global" else context.site
        dofs = Dofs(leaf.unknown, leaf.component, site, site.is_loop)
        embedding = la.shifted(Identity(dofs.span), space.modes.start)
        if space.kind == "global" and space.degree:
            embedding = self._patch_monomials(space.degree, context)
        return {KNOWN: la.product(embedding, State(dofs))} if leaf.role == TRIAL else {dofs: embedding}

    def _patch_monomials(self, degree: int, context: Context) -> Matrix:
        dim = self.bases.dim
        datum = Datum(PATCH_FRAME, (dim + 1, dim), False, None)
        offsets = [s.subtract(Geometry("x", j), Data(datum, j)) for j in range(dim)]
        axes = [
            s.add(*(s.multiply(Data(datum, (i + 1) * dim + j), x) for j, x in enumerate(offsets))) for i in range(dim)
        ]
        columns = []
        for j, powers in enumerate(monomials.exponents(dim, degree)):
            modes = range(monomials.count(dim, sum(powers)))
            columns.append(la.shifted(self.project(s.product(zip(axes, powers)), modes, context)[KNOWN], 0, j))
        return la.total(columns)

    def project(self, scalar: Scalar, modes: range, context: Context, data_degree: int | None = None) -> Polynomial:
        """The coefficients of the L2 projection on some modes of the context's entity."""
        contraction = Contraction(self.bases)
        basis = Atom(KNOWN, Identity(Span(modes.start, modes.stop)), None)
        integral = Integral(scalar, "", None, None)
        self._add_terms(contraction, integral, context, None, basis, data_degree or self.data_degree)
        return {column: block for (_, column), block in contraction.means().get(context.site, {}).items()}

    def _continuous_trace(self, leaf: ContinuousTrace, context: Context) -> Polynomial:
        """The low modes are the moments. The two highest make up the difference at the ends."""
        side, degree = context.side_of(None), leaf.space.degree
        vertices = Site("vertex", side)
        legendre = [[sign**j * math.sqrt(2 * j + 1) for j in range(degree + 1)] for sign in (-1, 1)]
        from_ends = tuple(tuple(0.5 / end[j] for end in legendre) for j in (degree - 1, degree))
        completion = la.shifted(Numbers(from_ends), degree - 1)
        terms = []
        for source, matrix in self.project(
            leaf.at_vertices, range(1), Context(vertices, side, None, context.within)
        ).items():
            source, width = on_all_entities(source)
            at_ends = la.product(Ends(context.seen_from(side)), la.over_entities(vertices, matrix, 1, width))
            terms.append((source, la.product(completion, at_ends)))
        for source, matrix in self.project(leaf.moments, range(degree - 1), context).items():
            at_ends = la.product(Numbers(tuple(map(tuple, legendre))), matrix)
            terms += [(source, matrix), (source, la.scaled(s.number(-1), la.product(completion, at_ends)))]
        return summed(terms)

    def _result(self, operator: Application, host: Context) -> list[Polynomial]:
        """Trial and test sides lower to the same nodes, so an operator is factored once."""
        if (operator, host) not in self._results:
            role = local_test_role(operator.level)
            lhs = [self.collect(side.terms, role, host) for side in operator.lhs]
            rhs = [self.collect(side.terms, role, host) for side in operator.rhs]
            components = solve_local_problem(
                self.sample,
                operator,
                [_blocks(side, host) for side in lhs],
                [_blocks(side, host) for side in rhs],
                lhs[0].is_symmetric(),
                s.call("conditional", Member(Site("cell"), host.within), ZERO, ONE) if host.within else ZERO,
            )
            first = operator.space.modes.start
            self._results[operator, host] = [_as_source(component, first, host) for component in components]
        return self._results[operator, host]


def _blocks(contraction: Contraction, host: Context) -> Blocks:
    if host.site.kind == "cell":
        return in_unknowns(contraction.integrals())
    return contraction.means().get(host.site, {})


def _as_source(columns: Polynomial, first_mode: int, host: Context) -> Polynomial:
    columns = {source: la.shifted(matrix, first_mode) for source, matrix in columns.items() if matrix}
    unknowns = [(dofs, columns[dofs]) for dofs in sorted(columns, key=source_order) if isinstance(dofs, Dofs)]
    if host.site.kind != "cell" or not unknowns:
        return columns
    rows = NOTHING.rows
    for matrix in columns.values():
        rows |= matrix.rows
    return {Result(tuple(unknowns)): Identity(rows)}


def _rule_degree(integral: Integral, needed: int, exact: bool) -> int:
    if integral.degree is not None:
        return integral.degree
    if exact and needed > MAX_QUADRATURE_DEGREE:
        raise form_error(
            f"The integrand is a polynomial of degree {needed}, beyond the limit of {MAX_QUADRATURE_DEGREE}. "
            "Choose a rule, as in dx(degree=20).",
            integral.location,
        )
    estimate = needed if integral.estimate is None else max(integral.estimate, needed * exact)
    return min(estimate, MAX_QUADRATURE_DEGREE)


def _geometry(leaf: Geometry, context: Context) -> Scalar:
    side = context.side_of(leaf.side)
    if leaf.name == "x":
        return Position(leaf.axis)
    if leaf.name == "n":
        return Quantity(context.seen_from(side), "normal", (leaf.axis,))
    site = Site("cell", side) if leaf.name.startswith("cell") else context.site
    return Quantity(site, "diameter" if leaf.name.endswith("diameter") else "measure")


def _data(leaf: Data, context: Context) -> Scalar:
    side = context.side if leaf.side is None else leaf.side
    if leaf.datum.varying:
        return Sample(leaf.datum.name, leaf.component, leaf.derivative, side)
    return Value(
        context.seen_from(side or 0), leaf.datum.name, leaf.component, context.mask, side is None, context.within
    )
