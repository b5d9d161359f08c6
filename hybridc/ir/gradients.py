"""Kernels for the derivatives of scalar outputs with respect to Constants, by the adjoint method."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from hybridc.ir import algebra as la
from hybridc.ir.context import CELL, INTERFACE, support_of, terms_on
from hybridc.ir.contraction import in_unknowns
from hybridc.ir.kernels import Export, ProblemKernels
from hybridc.ir.lowering import Lowering
from hybridc.ir.matrices import CurrentRows, Dofs, Matrix
from hybridc.ir.outputs import add_projection, functional_degree, settled
from hybridc.ir.rules import with_fixed_rules
from hybridc.ir.sites import Site
from hybridc.language.differentiation import along, directional
from hybridc.language.forms import Form
from hybridc.language.node import walk
from hybridc.language.rewriting import in_role
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.terminals import SECOND, TEST, TRIAL, Argument, DataLeaf, Integrals, Unknown, Variation
from hybridc_runtime.manifest import ConditionSlope, GradientPart


def add_gradients(program: ProblemKernels, lowering: Lowering) -> None:
    problem = program.problem
    outputs = {
        name: _add_parts(
            program, lowering, f"gradient_{index}", name, settled(output, problem, lowering).entries[0], True
        )
        for index, (name, output) in enumerate(problem.outputs.items())
        if isinstance(output, Form) and not output.shape
    }
    tested = in_role(with_fixed_rules(problem.whole, lowering.data_degree), TEST, SECOND)
    program.controls = {
        "names": list(problem.controls),
        "outputs": outputs,
        "residual": _add_parts(program, lowering, "gradient", "the residual at the adjoint solution", tested, False),
        "conditions": _add_conditions(program, lowering),
    }


def _add_parts(
    program: ProblemKernels, lowering: Lowering, name: str, subject: str, form: Integrals, is_output: bool
) -> list[GradientPart]:
    """The derivatives with respect to the controls, and of an output also to the unknowns. One kernel for each site."""

    def direction(leaf: Argument | DataLeaf) -> Scalar:
        if isinstance(leaf, DataLeaf):
            return Variation(leaf) if leaf.datum.name in program.problem.controls else ZERO
        return replace(leaf, role=TEST) if is_output and leaf.role == TRIAL else ZERO

    derivative, parts = directional(form, direction), list[GradientPart]()
    for host in (CELL, INTERFACE):
        terms, by_site = terms_on(host, derivative), defaultdict(list)
        collected = lowering.collect(terms, TEST, host, functional_degree(lowering) if is_output else None)
        for (dofs, _), block in in_unknowns(collected.integrals()).items():
            assert isinstance(dofs, Dofs)
            by_site[Site("cell") if dofs.site.kind == "global" else dofs.site].append((dofs, block))
        for site, blocks in by_site.items():
            columns: list[tuple[Matrix, int]] = [(CurrentRows(b) if site.is_loop else b, d.size) for d, b in blocks]
            export, support = Export(*la.stacked(columns), site), support_of(terms, program.problem.dim)
            purpose = f"The derivatives of {subject} on each {site}"
            kernel = program.add_export(f"{name}_part_{len(parts)}", purpose, export, support, host.site.shared)
            owners = (d.unknown.index if isinstance(d.unknown, Unknown) else d.unknown.name for d, _ in blocks)
            listed = [(owner, dofs.component, dofs.size) for owner, (dofs, _) in zip(owners, blocks)]
            parts.append(GradientPart(kernel=kernel, blocks=listed))
    return parts


def _add_conditions(program: ProblemKernels, lowering: Lowering) -> list[ConditionSlope]:
    slopes: list[ConditionSlope] = []
    for index, bc in enumerate(bc for bc in program.problem.bcs if bc.values):
        leaves = (leaf for leaf in walk(bc.values.values()) if isinstance(leaf, DataLeaf))
        for leaf in (leaf for leaf in leaves if leaf.datum.name in program.problem.controls):
            values = {component: along(value, {leaf: ONE}) for component, value in bc.values.items()}
            purpose = f"The derivative of the boundary values of {bc.unknown.name} in {leaf.datum.name}"
            kernel = add_projection(program, lowering, f"slope_{len(slopes)}", purpose, bc.unknown, values, bc.tags)
            slopes.append(
                {
                    "condition": index,
                    "control": leaf.datum.name,
                    "component": leaf.component,
                    "kernel": kernel["kernel"],
                }
            )
    return slopes
