"""Kernels that evaluate fields, outputs and functionals of a solution."""

from __future__ import annotations

from typing import Any, TypeVar

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN
from hybridc.ir.context import CELL, INTERFACE, Context, support_of, terms_on
from hybridc.ir.kernels import Export, ProblemKernels
from hybridc.ir.leaves import Quantity
from hybridc.ir.lowering import Lowering
from hybridc.ir.matrices import NOTHING
from hybridc.ir.rules import with_fixed_rules
from hybridc.ir.sites import Mask, Site, once_each
from hybridc.language import Problem
from hybridc.language import complex_numbers as c
from hybridc.language.degrees import estimate_degree
from hybridc.language.differentiation import partial
from hybridc.language.expression import Expr
from hybridc.language.forms import Form, part_of
from hybridc.language.implicit import RootPart
from hybridc.language.node import fold, walk
from hybridc.language.rewriting import data_names
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.spaces import Datum, Tags
from hybridc.language.symbols import Function
from hybridc.language.terminals import (
    MEMORY,
    PLACES,
    POLYNOMIALS,
    TRIAL,
    UNRESTRICTED,
    VARYING,
    DataLeaf,
    Geometry,
    Unknown,
    operands,
)
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.manifest import OutputEntry, Projection, TapeEntry

Output = TypeVar("Output", Form, Expr)


def add_projection(
    program: ProblemKernels,
    lowering: Lowering,
    name: str,
    purpose: str,
    unknown: Unknown,
    values: dict[int, Scalar],
    tags: Tags | None,
) -> Projection:
    """A kernel that gives the unknowns of a field for the values of some components, on tags or wherever it lives."""
    space = unknown.space
    mask = space.on and Mask(space.kind, space.on, "on") if tags is None else Mask(space.kind, tags)
    context = Context(Site("facet") if space.split else once_each(space.kind), mask=mask or None)
    blocks, size = lowering.unknowns_for(space, values, context), lowering.shape(space)[1]
    export = Export(*la.stacked((column, size) for column in blocks.values()), context.site)
    kernel = program.add_export(name, purpose, export, (mask,) if mask else None)
    return {"kernel": kernel, "field": unknown.index, "components": list(blocks)}


def add_outputs(program: ProblemKernels, lowering: Lowering) -> None:
    problem = program.problem
    for index, (name, output) in enumerate(problem.outputs.items()):
        kernel, purpose, real = f"output_{index}", f"The output {name}", _in_real_numbers(output)  # type: ignore[type-var]
        if isinstance(real, Form):
            entry = _functional(program, lowering, kernel, purpose, settled(real, problem, lowering))
        else:
            entry = _field(program, lowering, kernel, purpose, real)  # type: ignore[arg-type]
        program.outputs.append({**entry, "name": name, "complex": real.shape != output.shape})  # type: ignore[attr-defined]
    for unknown in (unknown for unknown in problem.unknowns if unknown.name not in problem.outputs):
        space, function = unknown.space, _in_real_numbers(Function(TRIAL, unknown))
        if space.kind == "global" and not space.degree:
            entry = {"type": "number", "field": unknown.index, "shape": list(function.shape)}
        else:
            kind = "cell" if space.kind == "global" else space.kind
            entry = _field(program, lowering, f"field_{unknown.index}", f"The field {unknown.name}", function, kind)
        program.outputs.append({**entry, "name": unknown.name, "complex": function.shape != space.shape})


def _in_real_numbers(output: Output) -> Output:
    """What is complex gets a last axis for its two parts."""
    if isinstance(output, Form):
        parts = 2 if any(part_of(entry, 1).terms for entry in output.entries) else 1
        integrals = (part_of(entry, part) for entry in output.entries for part in range(parts))
        return Form(integrals, output.shape + (2,) * (parts - 1), output.domain)
    parts = 1 if all(map(c.is_real, output.entries)) else 2
    scalars = (part for entry in output.entries for part in c.parts(entry)[:parts])
    return Expr(scalars, output.shape + (2,) * (parts - 1), output.domain)


def functional_degree(lowering: Lowering) -> int:
    """An error norm must not be limited by its rule, so data gets a higher degree than in assembly."""
    return max(lowering.data_degree + 2, 6)


def settled(form: Form, problem: Problem, lowering: Lowering) -> Form:
    """A functional that has a gradient must share its rules with it."""
    return form.map(lambda entry: with_fixed_rules(entry, functional_degree(lowering))) if problem.controls else form


def _functional(program: ProblemKernels, lowering: Lowering, name: str, purpose: str, form: Form) -> OutputEntry:
    kernels = []
    for host, suffix in ((CELL, ""), (INTERFACE, "_interface")):
        terms = [terms_on(host, entry) for entry in form.entries]
        blocks = [lowering.collect(each, None, host, functional_degree(lowering)).integrals() for each in terms]
        column, length = la.stacked((block.get((KNOWN, KNOWN), NOTHING), 1) for block in blocks)
        if column:
            support = support_of((term for each in terms for term in each), lowering.bases.dim)
            export = Export(column, length, host.site)
            kernels.append(program.add_export(name + suffix, purpose, export, support, host.site.shared))
    return {"type": "functional", "shape": list(form.shape), "kernels": kernels}


def _field(
    program: ProblemKernels, lowering: Lowering, name: str, purpose: str, expr: Expr, kind: str | None = None
) -> OutputEntry:
    """A polynomial is exported as it is. Of anything else the polynomial parts are, with a recipe to combine them.

    Only kernels can evaluate a State or a root, so what holds one is projected.
    """
    dim = lowering.bases.dim
    site = Site(kind or next(iter(expr.traits & PLACES), "cell"))
    degrees = [estimate_degree(entry, lowering.data_degree) for entry in expr.entries]
    has_root = any(isinstance(item, RootPart) and VARYING in item.traits for item in walk(expr.entries, operands))
    is_projected = has_root or MEMORY in expr.traits
    degree = lowering.data_degree if is_projected else max(each.value for each in degrees)
    description: OutputEntry = {
        "type": "field",
        "shape": list(expr.shape),
        "kind": site.kind,
        "degree": degree,
        "sided": site.kind != "cell" and (UNRESTRICTED in expr.traits or bool(data_names(expr.entries))),
    }
    if not description["sided"]:
        site = once_each(site.kind)
    parts = list(expr.entries)
    if not is_projected and (degree > lowering.data_degree or not all(each.exact for each in degrees)):
        tape = _Tape(expr, dim if site.kind == "cell" else 0)
        parts, description["tape"] = tape.parts, tape.description
        degree = max((estimate_degree(part, 0).value for part in parts), default=0)
    size = len(lowering.bases.up_to(site, degree))
    frame = [Quantity(site, "origin", (j,)) for j in range(dim)]
    frame += [Quantity(site, "frame", (i, j)) for i in range(entity_dimension(site.kind, dim)) for j in range(dim)]
    polynomials = (lowering.project(part, range(size), Context(site)).get(KNOWN, NOTHING) for part in parts)
    column, length = la.stacked(
        [*((la.as_entry(q), 1) for q in frame), *((lowering.bases.in_monomials(site, p), size) for p in polynomials)]
    )
    kernel = program.add_export(name, purpose, Export(column, length, site))
    return {**description, "kernels": [kernel], "parts": len(parts), "part_degree": degree}


class _Tape:
    """Instructions for the runtime's ExpressionField. Input 0 is the vector of polynomial parts."""

    def __init__(self, expr: Expr, gradient_axes: int) -> None:
        self.parts: list[Scalar] = []
        self.data: list[str] = []
        memo: dict[Scalar, Scalar] = {}
        entries = [
            fold(e, self._as_inputs, lambda i: operands(i) if VARYING in i.traits else (), memo) for e in expr.entries
        ]
        gradient = [partial(entry, axis) for entry in entries for axis in range(gradient_axes)]
        index = {item: i for i, item in enumerate(walk(entries + gradient))}
        self.description: TapeEntry = {
            "instructions": [self._instruction(item, index) for item in index],
            "outputs": [index[entry] for entry in entries],
            "gradient": [index[entry] for entry in gradient] or None,
            "data": self.data,
        }

    def _as_inputs(self, item: Any, children: list[Scalar]) -> Scalar:
        if isinstance(item, POLYNOMIALS) or not (VARYING in item.traits or isinstance(item, Number)):
            self.parts.append(item)
            return DataLeaf(Datum("", (), VARYING in item.traits, None), len(self.parts) - 1)
        if isinstance(item, DataLeaf) and item.datum.name not in self.data:
            self.data.append(item.datum.name)
        return item.rebuilt(children)

    def _instruction(self, item: Any, index: dict[Scalar, int]) -> list[Any]:
        if isinstance(item, Sum):
            return ["sum", item.constant, [[index[term], weight] for term, weight in item.terms]]
        if isinstance(item, Product):
            return ["product", [[index[factor], exponent] for factor, exponent in item.factors]]
        if isinstance(item, Call):
            return ["call", item.name, [index[operand] for operand in item.operands]]
        if isinstance(item, DataLeaf):
            source = 1 + self.data.index(item.datum.name) if item.datum.name else 0
            return ["input", source, item.component, list(item.derivative)]
        return ["x", *item.index] if isinstance(item, Geometry) else ["number", item.value]
