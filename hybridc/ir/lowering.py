"""Lower integrals, projections and local operators to the local algebra."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN, UNIT, Atom, Bases, Result, Source, source_order
from hybridc.ir.context import Context, bound_data, bound_geometry
from hybridc.ir.contraction import Contraction, in_unknowns, on_all_entities, summed
from hybridc.ir.integrands import factorise, open_roles, split_known
from hybridc.ir.leaves import Evaluated, FirstEntry
from hybridc.ir.local_solves import inverse_of, solve_local_problem
from hybridc.ir.matrices import FIRST, NOTHING, Dofs, Ends, Identity, Interval, Matrix, Numbers, Orthonormal, Present
from hybridc.ir.rules import Choice, chosen_rule
from hybridc.ir.sample_cell import SampleCell
from hybridc.ir.sites import Mask, Site
from hybridc.ir.true_geometry import HIDDEN_ZERO, TrueGeometry, on_straight_cell
from hybridc.language import scalars as s
from hybridc.language.degrees import estimate_degree, polynomial_degree
from hybridc.language.location import form_error
from hybridc.language.node import fold
from hybridc.language.rewriting import data_names
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.spaces import Datum, Space
from hybridc.language.symbols import functions_of
from hybridc.language.terminals import (
    CONORMAL,
    MEMORY,
    POLYNOMIALS,
    SECOND,
    SOURCE,
    TRIAL,
    VARYING,
    Application,
    Applied,
    Argument,
    ContinuousTrace,
    DataLeaf,
    Geometry,
    Integral,
    Projected,
    Unknown,
    Variation,
    local_test_role,
    operands,
)
from hybridc_runtime import monomials
from hybridc_runtime.errors import FormError
from hybridc_runtime.reserved import PATCH_FRAME

# Coefficients in an entity's basis, as one matrix for each source.
Polynomial = dict[Source, Matrix]


class Lowering:
    """One problem's lowering, for straight or for curved cells.

    `data_degree` is the degree that a Coefficient is taken to have. `ranks` holds the dimension of each Span, which all
    lowerings of a problem share. With `keeps_curvature`, straight cells keep the terms that are zero on them.
    """

    def __init__(
        self, bases: Bases, data_degree: int, rule_of_states: Choice, ranks: dict[Space, int], keeps_curvature: bool
    ) -> None:
        self.ranks, self.keeps_curvature = ranks, keeps_curvature
        self._samples = {kind: SampleCell(bases, kind) for kind in ("cell", "facet", "edge", "vertex")}
        self.bases, self.sample = bases, self._samples["cell"]
        self.data_degree, self.rule_of_states = data_degree, rule_of_states
        self._atoms: dict[tuple[Scalar, Context], list[Atom]] = {}
        self._results: dict[tuple[Application, Context], list[Polynomial]] = {}
        self._multipliers: dict[Context, dict[Scalar, Scalar]] = {}
        self._spans: dict[tuple[Space, Site], Orthonormal] = {}

    def shape(self, space: Space) -> tuple[int, int]:
        """How many blocks of unknowns a space has on an entity, and how many in each."""
        if space.images:
            return space.parts, self._span(space, Site(space.kind)).rank
        return space.components, len(space.modes)

    def dofs(self, unknown: Unknown, site: Site, current: bool = False) -> list[Dofs]:
        blocks, size = self.shape(unknown.space)
        return [Dofs(unknown, block, site, size, current) for block in range(blocks)]

    def collect(
        self, integrals: Iterable[Integral], row_role: str | None, host: Context, data_degree: int | None = None
    ) -> Contraction:
        """The terms of integrals over the host's cell and its entities, or over the host entity and its boundary."""
        contraction = Contraction(self.bases)
        for integral in integrals:
            context = host.under(integral, self.bases.dim)
            self._add_terms(contraction, integral, context, row_role, UNIT, data_degree or self.data_degree)
        return contraction

    def _for_geometry(self, integrand: Scalar, context: Context) -> Scalar:
        if self.bases.curved:
            return TrueGeometry(context, self.bases.dim, self.data_degree + 2)(integrand)
        if not self.keeps_curvature:
            with suppress(FormError):  # a form may divide by the curvature, and be meant for curved walls alone
                return on_straight_cell(integrand, ZERO)
        return on_straight_cell(integrand, HIDDEN_ZERO)

    def _add_terms(
        self,
        contraction: Contraction,
        integral: Integral,
        context: Context,
        row_role: str | None,
        default_row: Atom,
        data_degree: int,
    ) -> None:
        for leaves, whole in factorise(self._for_geometry(integral.integrand, context)).items():
            if any(len(open_roles(leaf)) > 1 for leaf in leaves):
                raise form_error(
                    "The Jacobian needs a second derivative of a local operator here, which is not supported under "
                    "dS, on a boundary's entities or through a constraint. Make the operator linear in the unknowns.",
                    integral.location,
                )
            row = next((leaf for leaf in leaves if row_role in leaf.traits), None)
            rows = [default_row] if row is None else self.atoms(row, context)
            row_degree = polynomial_degree(row) if row else self.bases.degree(context.site, default_row.matrix.rows)
            columns = leaves - {row}
            for known, multiplier in ({columns: whole} if columns else split_known(whole)).items():
                polynomials = row_degree + sum(map(polynomial_degree, known))
                degree = estimate_degree(multiplier, data_degree)
                choice = self.rule_of_states if integral.at_states else chosen_rule(integral, polynomials, degree)
                is_exact = VARYING not in multiplier.traits and choice.degree >= polynomials
                rule = None if is_exact else context.rule(choice.degree, choice.adjustable)
                lowered = self.multiplier(multiplier, context)
                for condition in context.conditions(with_rule=not is_exact):
                    lowered = s.only_if(condition, lowered)
                for column in self.atoms(next(iter(known)), context) if known else [UNIT]:
                    for atom in rows:
                        contraction.add(context.region, atom, column, lowered, rule, choice.pooled)

    def multiplier(self, scalar: Scalar, context: Context) -> Scalar:
        """A scalar without open roles, with its leaves bound to entities and sides."""

        def visit(item: Any, children: list[Scalar]) -> Scalar:
            if isinstance(item, Geometry):
                return bound_geometry(item, context)
            if isinstance(item, DataLeaf):
                return bound_data(item, context)
            if not isinstance(item, POLYNOMIALS):
                return item.rebuilt(children)
            for atom in self.atoms(item, context):
                if VARYING not in item.traits:
                    return FirstEntry(atom.matrix)
                on_site = self.bases.on_site(context.region, atom.home, atom.matrix)
                return Evaluated(self.bases.in_monomials(context.site, on_site))
            return ZERO

        return fold(scalar, visit, operands, self._multipliers.setdefault(context, {}))

    def atoms(self, leaf: Scalar, context: Context) -> list[Atom]:
        if (leaf, context) not in self._atoms:
            self._atoms[leaf, context] = self._new_atoms(leaf, context)
        return self._atoms[leaf, context]

    def _new_atoms(self, leaf: Any, context: Context) -> list[Atom]:
        if isinstance(leaf, Variation):
            site = context.value_site(leaf.of.side)
            return [Atom(Dofs(leaf.of.datum, leaf.of.component, site, 1, site.is_loop), Identity(FIRST), None)]
        home = _home_of(leaf, context)
        if isinstance(leaf, Argument):
            polynomial = self._argument(leaf, home)
        elif isinstance(leaf, Applied):
            polynomial = self._result(leaf.application, home)[leaf.component]
        elif isinstance(leaf, Projected):
            polynomial = self.project(leaf.operand, leaf.space.modes, home)
        else:
            polynomial = self._continuous_trace(leaf, home)
        for axis in leaf.derivative:
            polynomial = {key: self.bases.derivative(home.site, axis, m) for key, m in polynomial.items()}
        site = home.site if home.site.kind == "cell" else context.entity(home.site.kind, context.site.side)
        site_or_here = None if site == context.site and site.kind != "cell" else site
        return [Atom(source, matrix, site_or_here) for source, matrix in polynomial.items() if matrix]

    def _argument(self, leaf: Argument, home: Context) -> Polynomial:
        space = leaf.space
        site = Site("global") if space.kind == "global" else home.site
        if site.shared:
            site = replace(site, side=home.side_of(None) if space.split else 0)
        block, embedding = self.embedding(space, leaf.component, home.site)
        dofs = self.dofs(leaf.unknown, site, site.is_loop)[block]
        if space.kind == "global" and space.degree:
            embedding = self._patch_monomials(space.degree, home)
        if leaf.role in (TRIAL, SECOND):
            return {KNOWN: la.product(embedding, Present(dofs, leaf.role == SECOND))}
        return {dofs: embedding}

    def embedding(self, space: Space, component: int, site: Site) -> tuple[int, Matrix]:
        """The block of unknowns behind a component, and the matrix that takes them to its coefficients.

        The matrices of one block, stacked, have orthonormal columns.
        """
        size = len(space.modes)
        if not space.images:
            return component, la.shifted(Identity(Interval(0, size)), space.modes.start)
        entry, part = divmod(component, space.parts)
        return part, la.shifted(
            la.window(self._span(space, site), Interval(0, size).moved(entry * size)), -entry * size
        )

    def _span(self, space: Space, site: Site) -> Orthonormal:
        """A basis of a Span or a sum, by its coefficients for each entry of the tensor in turn."""
        if (space, site) not in self._spans:
            size, parts, widths = len(space.modes), [], list[int]()
            for source, entries in space.images:
                blocks, width = self.shape(source)
                for index, entry in enumerate(entries or functions_of(source, SOURCE)[0].entries):
                    image = self.project(entry, space.modes, Context(site, site.side))
                    for (_, dofs), matrix in in_unknowns({(KNOWN, key): m for key, m in image.items()}).items():
                        assert isinstance(dofs, Dofs)
                        parts.append(la.shifted(matrix, index * size, sum(widths) + dofs.component * width))
                widths.append(blocks * width)
            span = Orthonormal(la.total(parts), size * math.prod(space.shape), tuple(widths), 0)
            if space not in self.ranks:
                is_sampled = site == Site(space.kind)
                self.ranks[space] = self._samples[space.kind].rank(span) if is_sampled else self.shape(space)[1]
            rank = self.ranks[space]
            if not rank:
                raise form_error(f"A Span of the space ({space.images[0].source}) holds only the zero function.")
            self._spans[space, site] = replace(span, rank=rank)
        return self._spans[space, site]

    def _patch_monomials(self, degree: int, context: Context) -> Matrix:
        dim = self.bases.dim
        datum = Datum(PATCH_FRAME, (dim + 1, dim), False, None)
        offsets = [s.subtract(Geometry("x", (j,)), DataLeaf(datum, j)) for j in range(dim)]
        axes = [
            s.add(*(s.multiply(DataLeaf(datum, (i + 1) * dim + j), x) for j, x in enumerate(offsets)))
            for i in range(dim)
        ]
        columns = []
        for j, powers in enumerate(monomials.exponents(dim, degree)):
            modes = range(monomials.count(dim, sum(powers)))
            columns.append(la.shifted(self.project(s.product(zip(axes, powers)), modes, context)[KNOWN], 0, j))
        return la.total(columns)

    def project(self, scalar: Scalar, modes: range, context: Context, data_degree: int | None = None) -> Polynomial:
        """The coefficients of the L2 projection on some modes of the context's entity."""
        contraction = Contraction(self.bases)
        basis = Atom(KNOWN, Identity(Interval(modes.start, modes.stop)), None)
        integral = Integral(scalar, "", None, None, at_states=MEMORY in scalar.traits)
        self._add_terms(contraction, integral, context, None, basis, data_degree or self.data_degree)
        return {column: block for (_, column), block in contraction.means().get(context.region, {}).items()}

    def unknowns_for(self, space: Space, values: dict[int, Scalar], context: Context) -> dict[int, Matrix]:
        """The blocks of unknowns that give the L2 projection of some components."""
        terms = []
        for component, value in values.items():
            block, embedding = self.embedding(space, component, context.site)
            coefficients = self.project(value, space.modes, context, self.data_degree + 2).get(KNOWN, NOTHING)
            terms.append((block, la.product(la.transpose(embedding), coefficients)))
        return {block: NOTHING for block, _ in terms} | summed(terms)

    def _continuous_trace(self, leaf: ContinuousTrace, context: Context) -> Polynomial:
        """The low modes are the moments. The two highest make up the difference at the ends."""
        side, degree = context.side_of(None), leaf.space.degree
        edge, vertices = (
            context.entity(leaf.space.kind, side),
            Site("vertex", side if context.site.shared else context.site.side),
        )
        at_both_ends, completion = self._ends_of_basis(edge, degree)
        inside = ONE
        for condition in context.conditions() if leaf.space.on else ():
            inside = s.only_if(condition, inside)
        terms = []
        for source, matrix in self.project(
            leaf.at_vertices, range(1), Context(vertices, side, None, context.within)
        ).items():
            source, width = on_all_entities(source, vertices)
            at_ends = la.product(Ends(edge), la.over_entities(vertices, matrix, 1, width))
            terms.append((source, la.scaled(inside, la.product(completion, at_ends))))
        for source, matrix in self.project(leaf.moments, range(degree - 1), context).items():
            at_ends = la.product(at_both_ends, matrix)
            terms += [(source, matrix), (source, la.scaled(s.number(-1), la.product(completion, at_ends)))]
        return summed(terms)

    def _ends_of_basis(self, edge: Site, degree: int) -> tuple[Matrix, Matrix]:
        """The basis functions at an edge's two ends, and the two highest coefficients that give some end values."""
        if not self.bases.curved:
            legendre = tuple(tuple(sign**j * math.sqrt(2 * j + 1) for j in range(degree + 1)) for sign in (-1, 1))
            from_ends = tuple(tuple(0.5 / end[j] for end in legendre) for j in (degree - 1, degree))
            return Numbers(legendre), la.shifted(Numbers(from_ends), degree - 1)
        powers = Numbers(tuple(tuple(float(sign**j) for j in range(degree + 1)) for sign in (-1, 1)))
        values = la.product(powers, self.bases.in_monomials(edge, Identity(Interval(0, degree + 1))))
        two = Interval(0, 2)
        highest = la.window(la.shifted(values, 0, 1 - degree), two, two)
        inverse = inverse_of("continuous_trace", highest, two, False)(Identity(two), KNOWN)
        return values, la.shifted(inverse, degree - 1)

    def _result(self, operator: Application, host: Context) -> list[Polynomial]:
        """Trial and test sides lower to the same nodes, so an operator is factored once."""
        if (operator, host) not in self._results:
            role, space = local_test_role(operator.level), operator.space
            lhs, rhs = (
                [self.collect(each.terms, role, host) for each in side] for side in (operator.lhs, operator.rhs)
            )
            alone = None if space.kind == "cell" else host.site
            left, right = ([in_unknowns(each.integrals(alone)) for each in side] for side in (lhs, rhs))
            unused = ZERO
            for condition in host.conditions():
                unused = s.call("conditional", condition, unused, ONE)
            sample, symmetric = self._samples[space.kind], lhs[0].is_symmetric()
            blocks = solve_local_problem(sample, operator, self.shape(space), left, right, symmetric, unused)
            embeddings = (self.embedding(space, component, host.site) for component in range(space.components))
            self._results[operator, host] = [
                _embedded(embedding, blocks[block], host, bool(space.images)) for block, embedding in embeddings
            ]
        return self._results[operator, host]


def _home_of(leaf: Any, context: Context) -> Context:
    """The context on a polynomial's own entity. The less it keeps, the more integrals share the result."""
    space: Space = leaf.space
    has_data = bool(data_names([leaf]))  # an operator without data is safe on any entity
    within = (context.within or (context.mask if context.site.kind == "cell" else None)) if has_data else None
    side = context.side if leaf.side is None else leaf.side
    if space.kind in ("cell", "global"):
        home = Context(Site("cell", side or 0), side or 0, None, within)
    else:
        # An operator on the shared facet runs among the edges and vertices of the cell whose side it takes.
        site = context.entity(space.kind, (side or 0) if isinstance(leaf, Applied) else context.site.side)
        mask = (context.site_mask if site.kind == context.site.kind else context.mask) if has_data else None
        home = Context(site, side, mask, within)
        parent = context.parent if site == context.site else None
        if (
            parent
            and isinstance(leaf, Projected)
            and (has_data or parent.shared or leaf.traits & {parent.kind, CONORMAL})
        ):
            home = replace(context, within=within)
    return (
        home if isinstance(leaf, Argument) else home.limited_to(Mask(space.kind, space.on, "on") if space.on else None)
    )


def _embedded(embedding: Matrix, columns: Polynomial, host: Context, is_shared: bool) -> Polynomial:
    """A component of an operator's result. With `is_shared`, the others come from the same coefficients."""
    if not is_shared:
        columns = {source: la.product(embedding, matrix) for source, matrix in columns.items()}
    columns = {source: matrix for source, matrix in columns.items() if matrix}
    unknowns: Sequence = [(key, columns[key]) for key in sorted(columns, key=source_order) if isinstance(key, Dofs)]
    if host.site.kind == "cell" and unknowns:
        rows = NOTHING.rows
        for matrix in columns.values():
            rows |= matrix.rows
        columns = {Result(tuple(unknowns)): Identity(rows)}
    return {source: la.product(embedding, matrix) for source, matrix in columns.items()} if is_shared else columns
