"""C for the nodes that are stored: tables of the bases, factors, solves and shared formulas."""

from __future__ import annotations

import math
from typing import Any

from hybridc.codegen.emitter import Emitter
from hybridc.codegen.quadrature import emit_moments
from hybridc.codegen.sizes import Size, count_of, extent
from hybridc.codegen.storage import Place
from hybridc.codegen.syntax import Variable, call, comment
from hybridc.ir import matrices as m
from hybridc.ir.matrices import Box, Matrix
from hybridc.ir.schedule import Step
from hybridc.ir.sites import Rule, Site, loop_of
from hybridc_runtime import monomials

_TRACE_POINTS = 12  # HC_TRACE_POINTS in bases.h


def emit_step(out: Emitter, step: Step) -> list[str]:
    """Compute and store the nodes of a step. Returns the buffers to release when they are dead."""
    first, box = step[0], out.schedule.needed[step[0]]
    if (values := _constant_values(out, first, box)) is not None:
        buffer = out.workspace.take(len(values) * len(values[0]), f"numbers{len(out.workspace.sizes)}")
        out.prologue.add(*(f"{buffer}[{i}] = hc_splat({v!r});" for i, v in enumerate(v for row in values for v in row)))
        out.places[first] = Place.packed(buffer, box)
        return []
    loop, places = loop_of(first.traits), {}
    for member in step:
        rows, columns = (extent(span) for span in out.schedule.needed[member])
        size = rows * (2 * rows + 3) if isinstance(member, m.Factor) else rows * columns
        buffer = out.workspace.take(size * count_of(loop))
        places[member] = Place.packed(buffer, out.schedule.needed[member], size * "f" if loop else 0)
    out.batch.add(comment(_title(first, box)))
    with out.over(loop):
        if isinstance(first, m.Moments):
            emit_moments(out, places)
        else:
            _EMITTERS.get(type(first), Emitter.compute)(out, first, box, places[first])
    out.places.update(places)
    return [place.buffer for place in places.values()]


def _title(matrix: Any, box: Box) -> str:
    if isinstance(matrix, m.Derivative):
        return f"The basis's derivative along {'xyz'[matrix.axis]}"
    if isinstance(matrix, m.Factor):
        return f"Factor the local operator {matrix.operator}"
    if isinstance(matrix, m.Solve):
        return f"Apply the local operator {matrix.factor.operator}"
    if isinstance(matrix, m.Moments):
        return f"Quadrature on the {matrix.rule.site}"
    if isinstance(matrix, m.Table):
        what = {m.Basis: "The orthonormal basis", m.Trace: "The cell basis", m.Ends: "The end points"}[type(matrix)]
        return f"{what} on the {matrix.site}"
    return f"A shared {extent(box[0])} by {extent(box[1])} block"


def _constant_values(out: Emitter, matrix: Matrix, box: Box) -> list[list[float]] | None:
    if isinstance(matrix, m.Numbers):
        return [list(row) for row in matrix.values]
    size = box[0].hi
    if isinstance(matrix, m.Basis) and (size == 1 or out.unit.dimension(matrix.site) == 1):
        return [[_legendre(degree, power) for power in range(size)] for degree in range(size)]
    return None


def _legendre(degree: int, power: int) -> float:
    """A coefficient of the Legendre polynomial with mean square 1."""
    half, odd = divmod(degree - power, 2)
    if half < 0 or odd:
        return 0.0
    whole = (-1) ** half * math.comb(degree, half) * math.comb(2 * degree - 2 * half, degree)
    return whole / 2**degree * math.sqrt(2 * degree + 1)


def _exact_rule(out: Emitter, site: Site, degree: int) -> tuple[Variable, Size]:
    """A rule for the geometry, and the number of its points on an entity of the site."""
    rule = Rule(site, None, degree, False)
    return Variable("const hc_rule *rule", out.inputs.rule(rule)), Size.of(f"points_{out.inputs.rule_index(rule)}")


def _basis_arguments(out: Emitter, site: Site, name: str) -> tuple[Variable, Size]:
    place = out.places[m.Basis(site)]
    return Variable(f"const vec *{name}", place.pointer((m.FIRST, m.FIRST))), place.down


def _cell(out: Emitter, side: int) -> Variable:
    return Variable("const hc_cell *cell", "&" + out.inputs.cell(side))


def _basis(out: Emitter, basis: m.Basis, box: Box, place: Place) -> None:
    site, size = basis.site, box[0].hi
    degree, entity = out.unit.bases.degree(site, box[0]), out.inputs.entity(site, "frame")
    moments = monomials.count(out.unit.dimension(site), 2 * degree)
    on_cell = site.kind == "cell"
    facets = Site("facet", site.side) if on_cell else site
    rule, points = _exact_rule(out, facets, 2 * degree)
    with out.scratch(moments + size * size) as scratch:
        owner = out.inputs.cell(site.side) if on_cell else entity
        out.block.add(call(f"hc_{site.kind}_means", 2 * degree, f"&{owner}", rule.value, scratch) + ";")
        statement = out.unit.specialise(
            "int",
            "hc_orthonormalise",
            size,
            out.unit.monomial_table(site, size),
            Variable("const vec *means", scratch),
            Variable("vec *upper", f"{scratch} + {moments}"),
            Variable("vec *basis", place.pointer(box)),
        )
    out.fail_unless_all_lanes(statement, "HC_POOR_BASIS")
    out.count(points * (count_of(facets) if on_cell else 1) * 2 * moments + 2 * size**3 / 3)


def _derivative(out: Emitter, derivative: m.Derivative, box: Box, place: Place) -> None:
    site = derivative.site
    out.inputs.entity(site, "frame")
    statement = out.unit.specialise(
        "void",
        "hc_derivative",
        out.unit.bases.degree(site, box[1]),
        out.unit.monomial_table(site, box[1].hi),
        _cell(out, site.side),
        Variable("int axis", derivative.axis),
        *_basis_arguments(out, site, "basis"),
        Variable("vec *result", place.pointer(box)),
    )
    out.block.add(statement + ";")
    out.count(box[0].hi * box[1].hi * (box[0].hi / 3 + out.unit.bases.dim))


def _trace(out: Emitter, trace: m.Trace, box: Box, place: Place) -> None:
    site, cell = trace.site, Site("cell", trace.site.side)
    q, p = out.unit.bases.degree(site, box[0]), out.unit.bases.degree(cell, box[1])
    rule, points = _exact_rule(out, site, p + q)
    with out.scratch(box[0].hi * box[1].hi + (_TRACE_POINTS + 1) * (box[0].hi + box[1].hi)) as scratch:
        statement = out.unit.specialise(
            "void",
            "hc_trace",
            *(out.unit.dimension(site), q, p),
            _cell(out, site.side),
            Variable("const hc_entity *entity", "&" + out.inputs.entity(site)),
            rule,
            *_basis_arguments(out, site, "own_basis"),
            *_basis_arguments(out, cell, "basis"),
            Variable("vec *scratch", scratch),
            Variable("vec *result", place.pointer(box)),
        )
    out.block.add(statement + ";")
    out.count((points * 2 + box[1].hi * 0.7) * box[0].hi * box[1].hi)


def _ends(out: Emitter, ends: m.Ends, box: Box, place: Place) -> None:
    out.inputs.entity(Site("vertex", ends.site.side))
    cell, facet = out.inputs.cell(ends.site.side), out.inputs.entity(ends.site)
    out.block.add(call("hc_ends", "call", f"&{cell}", f"&{facet}", place.pointer(box)) + ";")


def _factor(out: Emitter, factor: m.Factor, box: Box, place: Place) -> None:
    out.assign(factor.operand, box, place)
    size = len(factor.span)
    statement = out.unit.specialise(
        "int", "hc_factor", size, int(factor.symmetric), Variable("vec *a", place.pointer(box))
    )
    out.fail_unless_all_lanes(statement, "HC_SINGULAR_OPERATOR", out.inputs.operator(factor.operator))
    out.count(size**3 * (1 if factor.symmetric else 2) / 3)


def _solve(out: Emitter, solve: m.Solve, box: Box, place: Place) -> None:
    out.assign(solve.rhs, box, place)
    factors = Variable("const vec *a", out.places[solve.factor].pointer(solve.factor.box))
    size, columns = len(box[0]), extent(box[1])
    out.block.add(
        out.unit.specialise("void", "hc_solve", size, factors, columns, Variable("vec *b", place.pointer(box))) + ";"
    )
    out.count(columns * 2 * size**2)


_EMITTERS: dict[type, Any] = {
    m.Basis: _basis,
    m.Derivative: _derivative,
    m.Trace: _trace,
    m.Ends: _ends,
    m.Factor: _factor,
    m.Solve: _solve,
}
