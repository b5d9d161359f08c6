"""From a Problem to the kernels that solve it."""

from __future__ import annotations

from dataclasses import replace

from hybridc.ir import algebra as la
from hybridc.ir.assembly import add_assembly, layout_of
from hybridc.ir.bases import KNOWN, Bases
from hybridc.ir.context import CELL, Context
from hybridc.ir.gradients import add_gradients
from hybridc.ir.kernels import Export, KernelPlan, ProblemKernels
from hybridc.ir.leaves import Stored
from hybridc.ir.lowering import Lowering
from hybridc.ir.matrices import NOTHING, Dofs, Update
from hybridc.ir.outputs import add_outputs, add_projection
from hybridc.ir.rules import data_degree, rule_of_states
from hybridc.ir.sites import once_each
from hybridc.language import Problem
from hybridc.language.components import components_of
from hybridc.language.location import form_error
from hybridc.language.node import walk
from hybridc.language.spaces import Datum, Space
from hybridc.language.symbols import datum_entries
from hybridc.language.terminals import Geometry
from hybridc_runtime.reserved import INITIAL


def lower(problem: Problem, curved: bool = False) -> ProblemKernels:
    """With `curved`, each kernel gets a twin for the cells that bring their own rule."""
    ranks: dict[Space, int] = {}
    program = _lower(ProblemKernels(problem), Bases(problem.dim), ranks)
    if not curved:
        return program
    twins = _lower(
        ProblemKernels(problem, imaginary_rows=program.imaginary_rows), Bases(problem.dim, curved=True), ranks
    )
    if _outline(program) != _outline(twins):  # some terms hold the curvature as a factor
        program = _lower(ProblemKernels(problem), Bases(problem.dim), ranks, keeps_curvature=True)
    _add_twins(program, twins)
    return program


def _lower(
    program: ProblemKernels, bases: Bases, ranks: dict[Space, int], keeps_curvature: bool = False
) -> ProblemKernels:
    problem = program.problem
    lowering = Lowering(bases, data_degree(problem), rule_of_states(problem), ranks, keeps_curvature)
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


def _add_conditions(program: ProblemKernels, lowering: Lowering) -> None:
    for index, bc in enumerate(program.problem.bcs):
        if bc.values:
            name, purpose = f"condition_{index}", f"Boundary values of {bc.unknown.name}"
            program.conditions.append(add_projection(program, lowering, name, purpose, bc.unknown, bc.values, bc.tags))


def _add_initial_values(program: ProblemKernels, lowering: Lowering) -> None:
    for unknown in (u for u in program.problem.unknowns if u.space.kind != "global" and u.space.modes):
        space = unknown.space
        given = datum_entries(Datum(INITIAL + unknown.name, space.shape, True, None, space.parts))
        name, purpose = f"initial_{unknown.index}", f"The first guess or initial value of {unknown.name}"
        values = dict(enumerate(components_of(space, given)))
        program.initial_values.append(add_projection(program, lowering, name, purpose, unknown, values, None))


def _add_linear_functions(program: ProblemKernels, lowering: Lowering) -> None:
    """Multilevel solvers build their coarse spaces from these."""
    for kind in sorted({unknown.space.kind for unknown in program.problem.unknowns} - {"global"}):
        context = Context(once_each(kind))
        modes = range(len(lowering.bases.up_to(context.site, 1)))
        axes = (lowering.project(Geometry("x", (axis,)), modes, context) for axis in range(program.problem.dim))
        column, length = la.stacked((axis[KNOWN], len(modes)) for axis in axes)
        export = Export(column, length, context.site)
        program.linear_functions[kind] = program.add_export(f"coordinates_{kind}", f"x in each {kind}'s basis", export)


def _add_updates(program: ProblemKernels, lowering: Lowering) -> None:
    rule = CELL.rule(lowering.rule_of_states.degree, lowering.rule_of_states.adjustable)
    updates = tuple(
        Update(lowering.multiplier(value, CELL), rule, datum.name, component)
        for datum, values in program.problem.updates.items()
        for component, value in enumerate(values)
    )
    program.kernels.append(KernelPlan("updates", "The next values of the States", export=Export(), updates=updates))


def _outline(program: ProblemKernels) -> list[tuple[str, bool, set[Dofs]]]:
    return [(kernel.name, kernel.symmetric, set(kernel.layout)) for kernel in program.kernels]


def _add_twins(program: ProblemKernels, curved: ProblemKernels) -> None:
    """A twin has its kernel's layout, and the sparsity must hold the blocks of both."""
    if _outline(program) != _outline(curved):
        raise form_error("Terms of this form vanish on straight cells alone, so it cannot run on a curved mesh.")
    if any(isinstance(item, Stored) for twin in curved.kernels if twin.interface for item in walk(twin.roots)):
        raise form_error("On a curved mesh, an operator that holds a State cannot stand under dS. Use mesh.skeleton.")
    for kernel, twin in list(zip(program.kernels, curved.kernels)):
        if (straight := kernel.matrix) is not None and twin.matrix is not None:
            # What cancels beside a multiplier does so by the divergence theorem, which holds on curved cells too.
            twin.matrix = {pair: block for pair, block in twin.matrix.items() if pair not in kernel.cancelled}
            kernel.matrix = dict.fromkeys(twin.matrix, NOTHING) | straight
        purpose = f"{twin.purpose}, where a facet is curved"
        program.kernels.append(
            replace(twin, name=f"{twin.name}_curved", purpose=purpose, layout=kernel.layout, curved=True)
        )
