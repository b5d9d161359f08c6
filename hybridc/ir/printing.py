"""The compiler's stages as text."""

from __future__ import annotations

from typing import Any

from hybridc.ir import leaves
from hybridc.ir import matrices as m
from hybridc.ir.assembly import assembled_forms
from hybridc.ir.bases import Bases
from hybridc.ir.integrands import factorise
from hybridc.ir.kernels import KernelPlan, ProblemKernels
from hybridc.ir.schedule import Schedule
from hybridc.ir.sites import loops_of
from hybridc.language import Problem
from hybridc.language.node import walk
from hybridc.language.printing import describe
from hybridc.language.terminals import ON_FACET, VARYING, Application, Integrals


def _operators(problem: Problem) -> dict[str, Integrals]:
    sides: dict[str, Integrals] = {}
    for operator in (item for item in problem.nodes if isinstance(item, Application)):
        for index, pair in enumerate(zip(operator.lhs, operator.rhs)):
            title = f"{operator.name} ({operator.space}), " + (f"constraint {index}" if index else "equation")
            for name, side in zip(("left", "right"), pair):
                sides.setdefault(f"{title}, {name}", side)
    return sides


def print_form(problem: Problem) -> str:
    lines = [repr(problem), *map(repr, problem.bcs)]
    for title, form in {**_operators(problem), **assembled_forms(problem)}.items():
        lines += [f"{title}:"] * bool(form.terms) + [f"    {describe(term)}" for term in form.terms]
    return "\n".join(lines + [f"output {name}: {output!r}" for name, output in problem.outputs.items()])


def print_integrands(problem: Problem) -> str:
    lines = []
    for title, form in {**_operators(problem), **assembled_forms(problem)}.items():
        lines += [f"{title}:"] * bool(form.terms)
        for integral in form.terms:
            for factors, multiplier in factorise(integral.integrand).items():
                traits = multiplier.traits
                varies = "by point" if VARYING in traits else "by facet" if ON_FACET in traits else "by cell"
                parts = " x ".join(sorted(describe(factor, 100) for factor in factors) + [describe(multiplier, 100)])
                lines.append(f"    {integral.measure}: {parts}    [{varies}]")
    return "\n".join(lines)


def print_algebra(program: ProblemKernels) -> str:
    return "\n".join(line for kernel in program.kernels for line in _KernelText(kernel, program.problem.dim).lines)


def _span(span: m.Interval) -> str:
    return f"{span.hi} per {span.per}" if span.per else f"{span.lo}:{span.hi}"


class _KernelText:
    def __init__(self, kernel: KernelPlan, dim: int) -> None:
        self.schedule = Schedule(Bases(dim), kernel.roots, ())
        self.names: dict[m.Matrix, str] = {}
        self.lines = [
            f"kernel {kernel.name}: {kernel.purpose}" + ", symmetric" * (kernel.symmetric and bool(kernel.matrix))
        ]
        for item in walk(kernel.roots):
            if isinstance(item, m.Matrix) and item in self.schedule.needed and not isinstance(item, m.Identity):
                self.names[item] = f"M{len(self.names)}"
                loops, box = loops_of(item.traits), ", ".join(map(_span, self.schedule.needed[item]))
                self.lines.append(
                    f"    {self.names[item]}[{box}] = {self._formula(item)}"
                    + "".join(f"    for each {loop}" for loop in loops)
                )
        for (row, column), block in kernel.blocks.items():
            self.lines.append(f"    matrix[{_dofs(row)}, {_dofs(column)}] = {self._name(block)}")
        self.lines += [
            f"    vector[{_dofs(row)}] = {self._name(block)}" for row, block in (kernel.vector or {}).items()
        ]
        if kernel.export:
            self.lines.append(f"    export {self._name(kernel.export.column)}")
        elif kernel.matrix is not None and kernel.condensed:
            self.lines.append(f"    Schur complement of {', '.join(map(_dofs, kernel.layout[: kernel.condensed]))}")

    def _name(self, matrix: m.Matrix) -> str:
        if isinstance(matrix, m.View):
            box = ", ".join(map(_span, matrix.in_base(matrix.box)))
            shift = f" moved by {matrix.shift}" if any(matrix.shift) else ""
            return f"{self._name(matrix.base)}[{box}]" + "'" * matrix.transposed + shift
        return f"I({_span(matrix.span)})" if isinstance(matrix, m.Identity) else self.names.get(matrix, "unused")

    def _leaf(self, leaf: Any) -> str:
        if isinstance(leaf, leaves.Quantity):
            return f"{leaf.site.kind}.{leaf.name}" + "".join(f"[{i}]" for i in leaf.index) + "(-)" * leaf.site.side
        if isinstance(leaf, (leaves.Value, leaves.Sample, leaves.Stored)):
            return f"{leaf.name}[{leaf.component}]"
        if isinstance(leaf, leaves.Member):
            return f"is({leaf.mask.where}, {leaf.mask.tags})"
        if isinstance(leaf, (leaves.FirstEntry, leaves.Evaluated)):
            return f"value({self._name(leaf.column)})"
        name = "x" if isinstance(leaf, leaves.Position) else type(leaf).__name__.lower()
        return f"{name}({leaf.site})" if isinstance(leaf, leaves.Incidence) else f"{name}[{leaf.axis}]"

    def _formula(self, item: Any) -> str:
        if isinstance(item, m.MatrixSum):
            return " + ".join(
                f"{describe(c, 60, self._leaf)} * {self._name(t)}".removeprefix("1 * ") for c, t in item.terms
            )
        if isinstance(item, m.Moments):
            return f"moments({describe(item.multiplier, 80, self._leaf)}, {item.rule.site}, degree {item.rule.degree})"
        if isinstance(item, m.Table):
            return f"{type(item).__name__.lower()}({item.site})" + "xyz"[getattr(item, "axis", 3) :][:1]
        if isinstance(item, m.Present):
            return f"{'second' if item.second else 'present'}({_dofs(item.dofs)})"
        operands = list(map(self._name, item.children()))
        if isinstance(item, m.OverEntities):
            return f"{'stack' if item.height or item.width else 'sum'} over each {item.site} of {operands[0]}"
        return (
            " @ ".join(operands)
            if isinstance(item, m.MatrixProduct)
            else f"{type(item).__name__.lower()}({', '.join(operands)})"
        )


def _dofs(dofs: m.Dofs) -> str:
    return f"{dofs.unknown.name}.{dofs.component}" + "(-)" * dofs.site.side
