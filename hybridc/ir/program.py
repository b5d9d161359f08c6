"""From a Problem to the kernels that solve it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from hybridc.ir import algebra as la
from hybridc.ir.adjoints import without_second_derivatives
from hybridc.ir.bases import KNOWN
from hybridc.ir.cancellation import without_cancelled_couplings
from hybridc.ir.contraction import in_unknowns
from hybridc.ir.degrees import with_fixed_rules
from hybridc.ir.kernels import Export, Kernel, Program
from hybridc.ir.lowering import Lowering, mask_of
from hybridc.ir.matrices import NOTHING, Dofs, State
from hybridc.ir.outputs import CELL, INTERFACE, lower_field, lower_functional
from hybridc.ir.sites import Context, Mask, Site, once_each
from hybridc.ir.well_posedness import undetermined_fields
from hybridc.language import Problem
from hybridc.language import scalars as s
from hybridc.language.differentiation import linearise
from hybridc.language.forms import Form
from hybridc.language.node import walk
from hybridc.language.rewriting import substitute
from hybridc.language.scalars import Scalar
from hybridc.language.symbols import Function
from hybridc.language.terminals import POLYNOMIALS, STEP, TEST, TRIAL, Data, Datum, Geometry, Integrals, Unknown
from hybridc_runtime.reserved import INITIAL, SHIFT


def data_degree(problem: Problem) -> int:
    """Data is taken to be as rich as the richest space, which keeps the method's order."""
    return max([1, *(item.space.degree for item in problem.nodes if isinstance(item, POLYNOMIALS))])


def assembled_forms(problem: Problem) -> dict[str, Integrals]:
    """The system is matrix * step = load. `mass` is m applied to the present values."""
    matrix, residual = problem.matrix, problem.residual
    if not problem.linear:
        residual = with_fixed_rules(residual, data_degree(problem))
        matrix = without_second_derivatives(linearise(residual, TRIAL, STEP) if problem.derives_jacobian else matrix)
    shift = s.scale(-1, Data(Datum(SHIFT, (), False, None), 0))
    return {
        "matrix": Integrals(matrix.terms + _times(shift, problem.mass).terms),
        "load": _times(s.number(-1), residual),
        "mass": substitute(problem.mass, STEP, lambda leaf: replace(leaf, role=TRIAL)),
    }


def _times(factor: Scalar, form: Integrals) -> Integrals:
    return Integrals(tuple(term.rebuilt([s.multiply(factor, term.integrand)]) for term in form.terms))


def lower(problem: Problem) -> Program:
    program, lowering = Program(problem), Lowering(problem.dim, data_degree(problem))
    if problem.unknowns:
        _add_assembly(program, lowering)
        _add_conditions(program, lowering)
        _add_linear_functions(program, lowering)
    if not problem.linear:
        _add_initial_values(program, lowering)
    _add_outputs(program, lowering)
    for kernel in program.kernels:
        if kernel.export is not None:
            kernel.layout = _layout(problem.unknowns, {dofs.site for dofs in _dofs_used(kernel)})
    return program


def _dofs(unknown: Unknown, site: Site) -> list[Dofs]:
    fits = unknown.space.kind == site.kind and unknown.space.modes
    return [Dofs(unknown, component, site) for component in range(unknown.space.components) if fits]


def _layout(unknowns: tuple[Unknown, ...], sites: set[Site]) -> tuple[Dofs, ...]:
    return tuple(dofs for site in sorted(sites) for unknown in unknowns for dofs in _dofs(unknown, site))


def _dofs_used(kernel: Kernel) -> set[Dofs]:
    matrix, vector = kernel.matrix or {}, kernel.vector or {}
    roots = [*matrix.values(), *vector.values(), kernel.export.column if kernel.export else NOTHING]
    read = {item.dofs for item in walk(roots) if isinstance(item, State)}
    return read | set(vector) | {dofs for pair in matrix for dofs in pair}


def _assembly_kernels(lowering: Lowering, forms: dict[str, Integrals], host: Context) -> list[Kernel]:
    interface = host.site.shared
    terms = {name: [t for t in form.terms if (t.measure == "dS") == interface] for name, form in forms.items()}
    collected = {name: lowering.collect(integrals, TEST, host) for name, integrals in terms.items()}
    blocks: dict[str, dict] = {name: in_unknowns(each.integrals()) for name, each in collected.items()}
    load, mass = ({row: block for (row, _), block in blocks[name].items()} for name in ("load", "mass"))
    masks = dict.fromkeys(mask_of(integral) for integrals in terms.values() for integral in integrals)
    support = tuple(filter(None, masks)) if interface and None not in masks else None
    where, suffix = ("an interior facet", "_interface") if interface else ("a cell", "")
    kernels = [
        Kernel("assemble", f"The matrix and load of {where}", matrix=blocks["matrix"], vector=load),
        Kernel("load", f"The load of {where} alone, for known factors and for residuals", vector=load),
    ]
    if forms["mass"].terms:
        kernels.append(Kernel("mass", f"The form m on {where}, applied to a vector", vector=mass))
    symmetric = collected["matrix"].is_symmetric()
    if interface and not any(blocks.values()):
        return []
    return [
        replace(k, name=k.name + suffix, interface=interface, symmetric=symmetric, support=support) for k in kernels
    ]


def _add_assembly(program: Program, lowering: Lowering) -> None:
    problem, forms = program.problem, assembled_forms(program.problem)
    on_cells, on_interfaces = (_assembly_kernels(lowering, forms, host) for host in (CELL, INTERFACE))
    across = set().union(*map(_dofs_used, on_interfaces))
    coupled = {dofs.unknown for dofs in across}
    local = [u for u in problem.unknowns if u.space.kind == "cell" and u not in coupled and u.name not in problem.keep]
    kept = tuple(unknown for unknown in problem.unknowns if unknown not in local)
    # Fields with no diagonal block, such as a pressure, come last, so that elimination needs no pivoting.
    blocks = on_cells[0].matrix = without_cancelled_couplings(lowering.sample, on_cells[0].matrix or {})
    condensed = sorted(_layout(tuple(local), {Site("cell")}), key=lambda dofs: (dofs, dofs) not in blocks)
    for kernel in on_cells:
        kernel.layout = (*condensed, *_layout(kept, {Site(unknown.space.kind) for unknown in kept}))
        kernel.condensed = len(condensed)
    for kernel in on_interfaces:
        kernel.layout = _layout(kept, {dofs.site for dofs in across})
    if condensed:
        program.undetermined = undetermined_fields(lowering.sample, blocks, condensed)
    program.kernels += on_cells + on_interfaces
    program.matrix_data = sorted({item.datum.name for item in walk([forms["matrix"]]) if isinstance(item, Data)})


def _projection(lowering: Lowering, unknown: Unknown, values: Iterable[Scalar], mask: Mask | None) -> Export:
    space = unknown.space
    context = Context(once_each(space.kind), mask=mask)
    projections = (lowering.project(value, space.modes, context, lowering.data_degree + 2) for value in values)
    columns = ((la.shifted(each.get(KNOWN, NOTHING), -space.modes.start), len(space.modes)) for each in projections)
    return Export(*la.stacked(columns), context.site)


def _add_conditions(program: Program, lowering: Lowering) -> None:
    for index, bc in enumerate(program.problem.bcs):
        if bc.values:
            mask = Mask(bc.unknown.space.kind, bc.tags)
            export = _projection(lowering, bc.unknown, bc.values.values(), mask)
            kernel = program.add_export(f"condition_{index}", f"Boundary values of {bc.unknown.name}", export, (mask,))
            program.conditions.append({"kernel": kernel, "field": bc.unknown.index, "components": list(bc.values)})


def _add_initial_values(program: Program, lowering: Lowering) -> None:
    for unknown in (u for u in program.problem.unknowns if u.space.kind != "global" and u.space.modes):
        space, components = unknown.space, list(range(unknown.space.components))
        datum = Datum(INITIAL + unknown.name, space.shape, True, None)
        export = _projection(lowering, unknown, (Data(datum, space.component_map.index(c)) for c in components), None)
        kernel = program.add_export(f"initial_{unknown.index}", f"Newton's first guess of {unknown.name}", export)
        program.initial_values.append({"kernel": kernel, "field": unknown.index, "components": components})


def _add_linear_functions(program: Program, lowering: Lowering) -> None:
    """Multilevel solvers build their coarse spaces from these."""
    for kind in sorted({unknown.space.kind for unknown in program.problem.unknowns} - {"global"}):
        context = Context(once_each(kind))
        modes = range(len(lowering.bases.up_to(context.site, 1)))
        axes = (lowering.project(Geometry("x", axis), modes, context) for axis in range(program.problem.dim))
        column, length = la.stacked((axis[KNOWN], len(modes)) for axis in axes)
        export = Export(column, length, context.site)
        program.linear_functions[kind] = program.add_export(f"coordinates_{kind}", f"x in each {kind}'s basis", export)


def _add_outputs(program: Program, lowering: Lowering) -> None:
    problem = program.problem
    for index, (name, output) in enumerate(problem.outputs.items()):
        lower_output = lower_functional if isinstance(output, Form) else lower_field
        program.outputs[name] = lower_output(program, lowering, f"output_{index}", f"The output {name}", output)  # type: ignore[arg-type]
    for unknown in (unknown for unknown in problem.unknowns if unknown.name not in problem.outputs):
        space, name = unknown.space, unknown.name
        if space.kind == "global" and not space.degree:
            program.outputs[name] = {"type": "number", "field": unknown.index, "shape": space.shape}
        else:
            kind = "cell" if space.kind == "global" else space.kind
            function = Function(TRIAL, unknown)
            program.outputs[name] = lower_field(
                program, lowering, f"field_{unknown.index}", f"The field {name}", function, kind
            )
