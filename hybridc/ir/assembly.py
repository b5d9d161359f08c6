"""The kernels that assemble a problem's matrices and vectors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from hybridc.ir import algebra as la
from hybridc.ir.adjoints import without_second_derivatives
from hybridc.ir.bases import KNOWN
from hybridc.ir.cancellation import without_cancelled_couplings
from hybridc.ir.context import CELL, INTERFACE, Context, support_of, terms_on
from hybridc.ir.contraction import in_unknowns
from hybridc.ir.kernels import KernelPlan, ProblemKernels
from hybridc.ir.local_solves import connected, inverse_of
from hybridc.ir.lowering import Lowering
from hybridc.ir.matrices import Dofs, Interval, Matrix, Present
from hybridc.ir.rules import data_degree, with_fixed_rules
from hybridc.ir.sites import Site
from hybridc.ir.well_posedness import undetermined_fields
from hybridc.language import Problem
from hybridc.language import scalars as s
from hybridc.language.differentiation import linearise
from hybridc.language.forms import scaled
from hybridc.language.node import walk
from hybridc.language.rewriting import data_names, in_role, is_affine, is_linear, substitute, without
from hybridc.language.scalars import ZERO
from hybridc.language.terminals import STEP, TEST, TRIAL, Argument, Integral, Integrals, Unknown, reserved_number
from hybridc_runtime.reserved import SHIFT

Forms = dict[str, Integrals]
Square = dict[tuple[Dofs, Dofs], Matrix]

_MINUS = s.number(-1)
_VECTORS = {
    "load": "The load of {} alone, for known factors and for residuals",
    "mass": "The mass form on {}, applied to a vector",
    "residual": "Minus the terms without a time derivative on {}",
    "explicit": "Minus the explicit terms on {}",
}


def _jacobian(residual: Integrals) -> Integrals:
    return without_second_derivatives(linearise(residual, TRIAL, STEP))


def assembled_forms(problem: Problem) -> Forms:
    """The system is matrix * step = load. The other forms are vectors of the present values."""
    matrix, residual, evolution = problem.matrix, problem.residual, problem.evolution
    # Forms that are derived from one another, or cancel one another, must share their rules.
    if not problem.linear or problem.controls or evolution:
        whole = with_fixed_rules(problem.whole, data_degree(problem))
        residual = without(whole, TRIAL) if problem.linear else whole
        is_derived = problem.linear or problem.derives_jacobian
        matrix = _jacobian(whole) if is_derived else without_second_derivatives(matrix)
    for part, mass in enumerate((problem.mass, problem.turned_mass)):
        shift = reserved_number(SHIFT, part, (2,) * problem.is_complex)
        matrix = Integrals(matrix.terms + scaled(s.scale(-1, shift), mass).terms)
    forms = {"matrix": matrix, "load": scaled(_MINUS, residual), "mass": in_role(problem.mass, STEP, TRIAL)}
    if evolution:
        parts = {"mass": evolution.mass or Integrals(())}
        parts |= {"residual": scaled(_MINUS, evolution.steady), "explicit": scaled(_MINUS, evolution.explicit)}
        forms |= {name: with_fixed_rules(form, data_degree(problem)) for name, form in parts.items()}
    return forms


def _with_imaginary_rows_turned(form: Integrals) -> Integrals:
    def turned(term: Integral) -> Integral:
        test = next(leaf for leaf in walk([term]) if isinstance(leaf, Argument) and leaf.role == TEST)
        return term.rebuilt([s.scale(-1, term.integrand)]) if test.component % 2 else term

    return Integrals(tuple(map(turned, form.terms)))


def layout_of(lowering: Lowering, unknowns: Iterable[Unknown], sites: Iterable[Site]) -> tuple[Dofs, ...]:
    """Every block of these fields on these sites. Only a split field has a second one on the shared facet."""
    return tuple(
        dofs
        for site in sorted(set(sites))
        for unknown in unknowns
        if unknown.space.kind == site.kind and unknown.space.modes
        if unknown.space.split or not (site.shared and site.side)
        for dofs in lowering.dofs(unknown, site)
    )


class _Assembly:
    def __init__(self, program: ProblemKernels, lowering: Lowering) -> None:
        self.program, self.problem, self.lowering = program, program.problem, lowering
        self.forms = assembled_forms(self.problem)
        # Rows (real, imaginary) make a Hermitian form symmetric, and rows (real, -imaginary) a complex symmetric one.
        if self.problem.is_complex and not lowering.bases.curved and not self._is_symmetric(self.forms["matrix"]):
            is_mended = self._is_symmetric(_with_imaginary_rows_turned(self.forms["matrix"]))
            program.imaginary_rows = -1 if is_mended else 1
        if program.imaginary_rows < 0:
            self.forms = {name: _with_imaginary_rows_turned(form) for name, form in self.forms.items()}

    def _is_symmetric(self, form: Integrals, hosts: Iterable[Context] = (CELL, INTERFACE)) -> bool:
        return all(self.lowering.collect(terms_on(host, form), TEST, host).is_symmetric() for host in hosts)

    def _square(self, form: Integrals, host: Context) -> Square:
        return in_unknowns(self.lowering.collect(terms_on(host, form), TEST, host).integrals())  # type: ignore[return-value]

    def _vector(self, form: Integrals, host: Context) -> dict[Dofs, Matrix]:
        return {row: block for (row, _), block in self._square(form, host).items()}

    def kernels(self, host: Context) -> list[KernelPlan]:
        """The first assembles the matrix. All run on the same items."""
        where, suffix = ("an interior facet", "_interface") if host.site.shared else ("a cell", "")
        vectors = {name: self._vector(form, host) for name, form in self.forms.items() if name != "matrix"}
        matrix = self._square(self.forms["matrix"], host)
        kernels = [KernelPlan("assemble", f"The matrix and load of {where}", matrix=matrix, vector=vectors["load"])]
        # A kernel on facets has one on cells beside it.
        has_terms = {
            name: terms_on(host, form) if host.site.shared else form.terms for name, form in self.forms.items()
        }
        wanted = (name for name in vectors if name in ("load", "residual") or has_terms[name])
        kernels += (KernelPlan(name, _VECTORS[name].format(where), vector=vectors[name]) for name in wanted)
        if host.site.shared and not matrix and not any(vectors.values()):
            return []
        symmetric = self._is_symmetric(self.forms["matrix"], [host])
        kernels = [replace(kernel, symmetric=symmetric) for kernel in kernels]
        if "residual" in vectors and self.forms["mass"].terms:
            kernels += self._explicit_stage(host, vectors, where)
        terms = [term for form in self.forms.values() for term in terms_on(host, form)]
        support = support_of(terms, self.problem.dim) if host.site.shared else None
        return [replace(k, name=k.name + suffix, interface=host.site.shared, support=support) for k in kernels]

    def _explicit_stage(self, host: Context, vectors: dict[str, dict[Dofs, Matrix]], where: str) -> list[KernelPlan]:
        """Given the mass, an explicit scheme finds the unknowns from it and from the equations without a Dt."""
        assert self.problem.evolution is not None
        mass, rows = self.forms["mass"], self.problem.evolution.rows
        fields = [unknown for unknown in self.problem.unknowns if unknown.space.modes]
        is_cellwise = all(u.space.kind == "cell" and not u.space.on and u.index in rows for u in fields)
        if is_cellwise and is_linear(mass, TRIAL) and not terms_on(INTERFACE, mass):
            return [] if host.site.shared else [self._inverse_mass(fields)]
        steady = _jacobian(scaled(_MINUS, self.forms["residual"]))

        def is_algebraic(dofs: Dofs) -> bool:
            return isinstance(dofs.unknown, Unknown) and dofs.unknown.index not in rows

        def matrix_on(host: Context) -> Square:
            constraints = {pair: block for pair, block in self._square(steady, host).items() if is_algebraic(pair[0])}
            return self._square(_jacobian(mass), host) | constraints

        determined = {column.unknown for each in (CELL, INTERFACE) for _, column in matrix_on(each)}
        if not determined.issuperset(fields):  # as a pressure is not
            return []
        load = {dofs: la.scaled(_MINUS, block) for dofs, block in vectors["mass"].items()}
        load |= {dofs: block for dofs, block in vectors["residual"].items() if is_algebraic(dofs)}
        return [
            KernelPlan(
                "stage", f"The matrix and load of an explicit stage on {where}", matrix=matrix_on(host), vector=load
            ),
            KernelPlan("stage_load", f"The load of an explicit stage on {where} alone", vector=load),
        ]

    def _inverse_mass(self, fields: list[Unknown]) -> KernelPlan:
        blocks = self._square(_jacobian(self.forms["mass"]), CELL)
        layout, vector = layout_of(self.lowering, fields, [Site("cell")]), dict[Dofs, Matrix]()
        for group in connected(len(layout), ({layout.index(a), layout.index(b)} for a, b in blocks)):
            starts = {layout[i]: sum(layout[j].size for j in group if j < i) for i in group}
            matrix = la.total(
                la.shifted(block, starts[a], starts[b]) for (a, b), block in blocks.items() if a in starts
            )
            given, size = la.stacked((Present(dofs), dofs.size) for dofs in starts)
            solution = inverse_of("mass", matrix, Interval(0, size), False)(given, KNOWN)
            vector |= {dofs: la.window(la.shifted(solution, -start), dofs.span) for dofs, start in starts.items()}
        return KernelPlan("invert_mass", "The unknowns of a cell that have a given mass", vector=vector)

    def _describe_time(self) -> None:
        evolution = self.problem.evolution
        assert evolution is not None
        algebraic = substitute(evolution.steady, TEST, lambda v: ZERO if v.unknown.index in evolution.rows else v)
        stage = Integrals(self.forms["mass"].terms + algebraic.terms)
        self.program.time = {
            "history": evolution.history,
            "fields": evolution.fields,
            "rows": evolution.rows,
            "steady_data": evolution.steady_data,
            "explicit_steady_data": evolution.outside_data,
            "has_explicit": bool(evolution.explicit.terms),
            "implicit_linear": is_affine(evolution.implicit, TRIAL),
            "implicit_data": data_names([linearise(evolution.implicit, TRIAL, STEP)]),
            "mass_linear": is_affine(stage, TRIAL),
            "stage_data": data_names([linearise(stage, TRIAL, STEP)]),
        }

    def add(self) -> None:
        program, problem, lowering = self.program, self.problem, self.lowering
        on_cells, on_interfaces = self.kernels(CELL), self.kernels(INTERFACE)
        across = set().union(*(kernel.dofs_used for kernel in on_interfaces))
        coupled = {dofs.unknown for dofs in across}
        local = [
            u for u in problem.unknowns if u.space.kind == "cell" and u not in coupled and u.name not in problem.keep
        ]
        kept = [unknown for unknown in problem.unknowns if unknown not in local]
        # Fields with no diagonal block, such as a pressure, come last, so that elimination needs no pivoting.
        written = on_cells[0].matrix or {}
        blocks = on_cells[0].matrix = without_cancelled_couplings(lowering.sample, written)
        on_cells[0].cancelled = frozenset(written.keys() - blocks.keys())
        condensed = sorted(layout_of(lowering, local, [Site("cell")]), key=lambda dofs: (dofs, dofs) not in blocks)
        for kernel in on_cells:
            kernel.layout = (*condensed, *layout_of(lowering, kept, (Site(unknown.space.kind) for unknown in kept)))
            kernel.condensed = len(condensed)
        for kernel in on_interfaces:
            kernel.layout = layout_of(lowering, kept, (dofs.site for dofs in across))
        if condensed:
            program.undetermined = undetermined_fields(lowering.sample, blocks, condensed)
        program.kernels += on_cells + on_interfaces
        program.matrix_data = data_names([self.forms["matrix"]])
        if problem.evolution:
            self._describe_time()


def add_assembly(program: ProblemKernels, lowering: Lowering) -> None:
    _Assembly(program, lowering).add()
