"""Kernels that evaluate fields, outputs and functionals of a solution."""

from __future__ import annotations

from typing import Any

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN
from hybridc.ir.degrees import estimate_degree
from hybridc.ir.kernels import Export, Program
from hybridc.ir.leaves import Quantity
from hybridc.ir.lowering import Lowering, mask_of
from hybridc.ir.matrices import NOTHING
from hybridc.ir.sites import Context, Site, once_each
from hybridc.language.differentiation import partial
from hybridc.language.expression import Expr
from hybridc.language.forms import Form
from hybridc.language.node import fold, walk
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.terminals import PLACES, POLYNOMIALS, UNRESTRICTED, VARYING, Data, Datum, Geometry, operands
from hybridc_runtime.entities import entity_dimension

CELL, INTERFACE = Context(Site("cell")), Context(Site("facet", shared=True), None)


def lower_functional(program: Program, lowering: Lowering, name: str, purpose: str, form: Form) -> dict[str, Any]:
    # An error norm must not be limited by its rule, so data gets a higher degree than in assembly.
    data_degree = max(lowering.data_degree + 2, 6)
    kernels = []
    for host, suffix in ((CELL, ""), (INTERFACE, "_interface")):
        terms = [[t for t in entry.terms if (t.measure == "dS") == host.site.shared] for entry in form.entries]
        blocks = [lowering.collect(integrals, None, host, data_degree).integrals() for integrals in terms]
        column, length = la.stacked((block.get((KNOWN, KNOWN), NOTHING), 1) for block in blocks)
        masks = dict.fromkeys(mask_of(integral) for integrals in terms for integral in integrals)
        if column:
            support = None if None in masks else tuple(filter(None, masks))
            kernels.append(
                program.add_export(name + suffix, purpose, Export(column, length, host.site), support, host.site.shared)
            )
    return {"type": "functional", "shape": form.shape, "kernels": kernels}


def lower_field(
    program: Program, lowering: Lowering, name: str, purpose: str, expr: Expr, kind: str | None = None
) -> dict[str, Any]:
    """A polynomial is exported as it is. Of anything else the polynomial parts are, with a recipe to combine them."""
    dim = lowering.bases.dim
    site = Site(kind or next(iter(expr.traits & PLACES), "cell"))
    degrees = [estimate_degree(entry, lowering.data_degree) for entry in expr.entries]
    degree = max(each.value for each in degrees)
    has_data = any(isinstance(item, Data) for item in walk(expr.entries))
    description: dict[str, Any] = {
        "type": "field",
        "shape": expr.shape,
        "kind": site.kind,
        "degree": degree,
        "sided": site.kind != "cell" and (UNRESTRICTED in expr.traits or has_data),
    }
    if not description["sided"]:
        site = once_each(site.kind)
    parts = list(expr.entries)
    if degree > lowering.data_degree or not all(each.exact for each in degrees):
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
        self.description = {
            "instructions": [self._instruction(item, index) for item in index],
            "outputs": [index[entry] for entry in entries],
            "gradient": [index[entry] for entry in gradient] or None,
            "data": self.data,
        }

    def _as_inputs(self, item: Any, children: list[Scalar]) -> Scalar:
        if isinstance(item, POLYNOMIALS) or not (VARYING in item.traits or isinstance(item, Number)):
            self.parts.append(item)
            return Data(Datum("", (), VARYING in item.traits, None), len(self.parts) - 1)
        if isinstance(item, Data) and item.datum.name not in self.data:
            self.data.append(item.datum.name)
        return item.rebuilt(children)

    def _instruction(self, item: Any, index: dict[Scalar, int]) -> list[Any]:
        if isinstance(item, Sum):
            return ["sum", item.constant, [[index[term], weight] for term, weight in item.terms]]
        if isinstance(item, Product):
            return ["product", [[index[factor], exponent] for factor, exponent in item.factors]]
        if isinstance(item, Call):
            return ["call", item.name, [index[operand] for operand in item.operands]]
        if isinstance(item, Data):
            source = 1 + self.data.index(item.datum.name) if item.datum.name else 0
            return ["input", source, item.component, list(item.derivative)]
        return ["x", item.axis] if isinstance(item, Geometry) else ["number", item.value]
