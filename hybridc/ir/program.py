"""From a Problem to the kernels that solve it."""

from __future__ import annotations

from dataclasses import replace

from hybridc.ir import algebra as la
from hybridc.ir.assembly import add_assembly, layout_of
from hybridc.ir.bases import KNOWN, Bases
from hybridc.ir.context import CELL, Context
from hybridc.ir.gradients import add_gradients
from hybridc.ir.kernels import Export, Kernel, Program
from hybridc.ir.lowering import Lowering
from hybridc.ir.matrices import NOTHING, Dofs, Update
from hybridc.ir.outputs import add_outputs, add_projection
from hybridc.ir.rules import data_degree, rule_of_states
from hybridc.ir.sites import once_each
from hybridc.language import Problem
from hybridc.language.components import components_of
from hybridc.language.location import form_error
from hybridc.language.spaces import Datum
from hybridc.language.symbols import datum_entries
from hybridc.language.terminals import POLYNOMIALS, Geometry, Integral
from hybridc_runtime.reserved import INITIAL


def lower(problem: Problem, curved: bool = False) -> Program:
    """With `curved`, each kernel gets a twin for the cells that have a curved facet."""
    program = _lower(Program(problem), Bases(problem.dim), has_twin=curved)
    if curved:
        _refuse_unless_curvable(problem)
        twins = _lower(Program(problem, imaginary_rows=program.imaginary_rows), Bases(problem.dim, curved=True))
        _add_twins(program, twins)
    return program


def _lower(program: Program, bases: Bases, has_twin: bool = False) -> Program:
    problem = program.problem
    lowering = Lowering(bases, data_degree(problem), rule_of_states(problem), has_twin)
    program.shapes = [lowering.shape(unknown.space) for unknown in problem.unknowns]
    if problem.unknowns:
        add_assembly(program, lowering)
        _add_conditions(program, lowering)
        _add_linear_functions(program, lowering)
    if not problem.linear or problem.evolution:
        _add_initial_values(program, lowering)
    add_outputs(program, lowering)
    if problem.updates:
        _add_updates(program, lowering)
    if problem.controls:
        add_gradients(program, lowering)
    for kernel in (kernel for kernel in program.kernels if kernel.export is not None):
        kernel.layout = layout_of(lowering, problem.unknowns, (dofs.site for dofs in kernel.dofs_used))
    return program


def _add_conditions(program: Program, lowering: Lowering) -> None:
    for index, bc in enumerate(program.problem.bcs):
        if bc.values:
            name, purpose = f"condition_{index}", f"Boundary values of {bc.unknown.name}"
            program.conditions.append(add_projection(program, lowering, name, purpose, bc.unknown, bc.values, bc.tags))


def _add_initial_values(program: Program, lowering: Lowering) -> None:
    for unknown in (u for u in program.problem.unknowns if u.space.kind != "global" and u.space.modes):
        space = unknown.space
        given = datum_entries(Datum(INITIAL + unknown.name, space.shape, True, None, space.parts))
        name, purpose = f"initial_{unknown.index}", f"The first guess or initial value of {unknown.name}"
        values = dict(enumerate(components_of(space, given)))
        program.initial_values.append(add_projection(program, lowering, name, purpose, unknown, values, None))


def _add_linear_functions(program: Program, lowering: Lowering) -> None:
    """Multilevel solvers build their coarse spaces from these."""
    for kind in sorted({unknown.space.kind for unknown in program.problem.unknowns} - {"global"}):
        context = Context(once_each(kind))
        modes = range(len(lowering.bases.up_to(context.site, 1)))
        axes = (lowering.project(Geometry("x", (axis,)), modes, context) for axis in range(program.problem.dim))
        column, length = la.stacked((axis[KNOWN], len(modes)) for axis in axes)
        export = Export(column, length, context.site)
        program.linear_functions[kind] = program.add_export(f"coordinates_{kind}", f"x in each {kind}'s basis", export)


def _add_updates(program: Program, lowering: Lowering) -> None:
    rule = CELL.rule(lowering.rule_of_states.degree, lowering.rule_of_states.adjustable)
    updates = tuple(
        Update(lowering.multiplier(value, CELL), rule, datum.name, component)
        for datum, values in program.problem.updates.items()
        for component, value in enumerate(values)
    )
    program.kernels.append(Kernel("updates", "The next values of the States", export=Export(), updates=updates))


def _refuse_unless_curvable(problem: Problem) -> None:
    spaces = [item.space for item in problem.nodes if isinstance(item, POLYNOMIALS)]
    integrals = [item for item in problem.nodes if isinstance(item, Integral)]
    on_facets = (item for item in problem.nodes if isinstance(item, POLYNOMIALS) and item.space.kind == "facet")
    geometry = {item.name for item in problem.nodes if isinstance(item, Geometry)}
    obstacles = {
        "functions on edges or vertices": any(space.kind in ("edge", "vertex") for space in spaces),
        "dE, dV or measure.boundary": any(each.boundary or each.measure in ("dE", "dV") for each in integrals),
        "tangents or tangential derivatives": any(item.derivative for item in on_facets)
        or not geometry.isdisjoint(("facet_tangent", "facet_plane")),
        "a Span or a sum of facet spaces": any(space.images and space.kind == "facet" for space in spaces),
        "a second derivative of the normal": any(isinstance(n, Geometry) and len(n.index) > 2 for n in problem.nodes),
        "a State": bool(problem.states),
    }
    for name in (name for name, is_there in obstacles.items() if is_there):
        raise form_error(f"A form with {name} cannot run on a curved mesh. Use mesh.skeleton.", problem.location)


def _add_twins(program: Program, curved: Program) -> None:
    """A twin has its kernel's layout, and the sparsity must hold the blocks of both."""

    def outline(kernels: list[Kernel]) -> list[tuple[str, bool, set[Dofs]]]:
        return [(kernel.name, kernel.symmetric, set(kernel.layout)) for kernel in kernels]

    if outline(program.kernels) != outline(curved.kernels):
        raise form_error("Terms of this form vanish on straight cells alone, so it cannot run on a curved mesh.")
    for kernel, twin in list(zip(program.kernels, curved.kernels)):
        if (straight := kernel.matrix) is not None and twin.matrix is not None:
            # What cancels beside a multiplier does so by the divergence theorem, which holds on curved cells too.
            twin.matrix = {pair: block for pair, block in twin.matrix.items() if pair not in kernel.cancelled}
            kernel.matrix = dict.fromkeys(twin.matrix, NOTHING) | straight
        purpose = f"{twin.purpose}, where a facet is curved"
        program.kernels.append(
            replace(twin, name=f"{twin.name}_curved", purpose=purpose, layout=kernel.layout, curved=True)
        )
