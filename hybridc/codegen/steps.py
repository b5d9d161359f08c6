"""C for the nodes that are stored: tables of the bases, factors, solves and shared formulas."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hybridc.codegen.emitter import Emitter
from hybridc.codegen.inputs import C_KINDS, TURNS
from hybridc.codegen.quadrature import emit_moments
from hybridc.codegen.sizes import Size, count_of, extent
from hybridc.codegen.storage import Place
from hybridc.codegen.syntax import Parameter, call
from hybridc.ir import matrices as m
from hybridc.ir.matrices import Box, Matrix
from hybridc.ir.schedule import Step
from hybridc.ir.sites import Rule, Site, loops_of
from hybridc_runtime import monomials

_TRACE_POINTS = 12  # taken at a time, which makes the sums over them one matrix product


def emit_step(
    out: Emitter, step: Step, title: str, name_of: Callable[[Matrix], str], condition: str, is_kept: bool = False
) -> list[str]:
    """Compute and store the nodes of a step, if the C condition holds. Returns the buffers to release later.

    What `is_kept` goes among the tables that the runtime may keep from one run to the next.
    """
    first, box = step[0], out.schedule.needed[step[0]]
    if (values := _constant_values(out, first, box)) is not None:
        buffer = out.workspace.take(len(values) * len(values[0]), name_of(first))
        out.prologue[buffer] = [
            f"{buffer}[{i}] = hc_splat({v!r});" for i, v in enumerate(v for row in values for v in row)
        ]
        out.places[first] = Place.packed(buffer, box)
        return []
    loops, places, buffers = loops_of(first.traits), {}, []
    turn, turns = Size(), Size.of(1)
    for site in loops:
        turn, turns = turn * count_of(site) + Size.of(TURNS[site.kind]), turns * count_of(site)
    out.batch.add(title)
    for member in step:
        rows, columns = (extent(span) for span in out.schedule.needed[member])
        size = rows * (2 * rows + 3) if isinstance(member, m.Factor) else rows * columns
        places[member] = Place.packed(name_of(member), out.schedule.needed[member], size * turn)
        if is_kept:
            out.keep(places[member].buffer, size * turns)
        else:
            buffers.append(out.workspace.take(size * turns))
            out.batch.add(f"vec *const {places[member].buffer} = {buffers[-1]};")
    with out.only_if(condition), out.over(*loops):
        if isinstance(first, m.Moments):
            emit_moments(out, places)
        else:
            _EMITTERS.get(type(first), Emitter.compute)(out, first, box, places[first])
    out.places.update(places)
    return buffers


def _constant_values(out: Emitter, matrix: Matrix, box: Box) -> list[list[float]] | None:
    if isinstance(matrix, m.Numbers):
        return [list(row) for row in matrix.values]
    size = box[0].hi
    if isinstance(matrix, m.Basis) and (size == 1 or (out.unit.dimension(matrix.site) == 1 and not out.inputs.curved)):
        return [[_legendre(degree, power) for power in range(size)] for degree in range(size)]
    return None


def _legendre(degree: int, power: int) -> float:
    """A coefficient of the Legendre polynomial with mean square 1."""
    half, odd = divmod(degree - power, 2)
    if half < 0 or odd:
        return 0.0
    whole = (-1) ** half * math.comb(degree, half) * math.comb(2 * degree - 2 * half, degree)
    return whole / 2**degree * math.sqrt(2 * degree + 1)


def _exact_rule(out: Emitter, site: Site, degree: int) -> tuple[Parameter, Size]:
    """A rule for the geometry, and the number of its points on an entity of the site."""
    rule = Rule(site, None, degree, False)
    return Parameter("const hc_rule *rule", out.inputs.rule(rule)), Size.of(f"points_{out.inputs.rule_index(rule)}")


def _basis_arguments(out: Emitter, site: Site, name: str) -> tuple[Parameter, Size]:
    place = out.places[m.Basis(site)]
    return Parameter(f"const vec *{name}", place.pointer((m.FIRST, m.FIRST))), place.down


def _entity(out: Emitter, site: Site, name: str, *parts: str) -> Parameter:
    return Parameter(f"const hc_entity *{name}", "&" + out.inputs.entity(site, *parts))


def _basis(out: Emitter, basis: m.Basis, box: Box, place: Place) -> None:
    site, size, dimension = basis.site, box[0].hi, out.unit.dimension(basis.site)
    degree, entity = out.unit.bases.degree(site, box[0]), out.inputs.entity(site, "frame")
    moments = monomials.count(dimension, 2 * degree)
    on_cell = site.kind == "cell"
    facets = Site("facet", site.side) if on_cell else site
    with out.scratch(2 * moments + size * size) as scratch:
        if out.inputs.curved:
            out.block.add(call("hc_curved_means", dimension, 2 * degree, f"&{entity}", scratch) + ";")
        else:
            rule, points = _exact_rule(out, facets, 2 * degree)
            owner = out.inputs.cell(site.side) if on_cell else entity
            out.block.add(call(f"hc_{site.kind}_means", 2 * degree, f"&{owner}", rule.value, scratch) + ";")
            out.count(points * (count_of(facets) if on_cell else 1) * 2 * moments + 2 * size**3 / 3)
        statement = out.unit.specialise(
            "int",
            "hc_orthonormalise",
            size,
            out.unit.monomial_table(site, size),
            Parameter("const vec *means", scratch),
            Parameter("vec *upper", f"{scratch} + {moments}"),
            Parameter("vec *basis", place.pointer(box)),
            sizes=1,
        )
    out.fail_unless_all_lanes(statement, "HC_POOR_BASIS")


def _derivative(out: Emitter, derivative: m.Derivative, box: Box, place: Place) -> None:
    site = derivative.site
    statement = out.unit.specialise(
        "void",
        "hc_derivative",
        out.unit.dimension(site),
        out.unit.bases.degree(site, box[1]),
        out.unit.monomial_table(site, box[1].hi),
        _entity(out, site, "entity", "frame"),
        Parameter("int axis", derivative.axis),
        *_basis_arguments(out, site, "basis"),
        Parameter("vec *result", place.pointer(box)),
    )
    out.block.add(statement + ";")
    out.count(box[0].hi * box[1].hi * (box[0].hi / 3 + out.unit.dimension(site)))


def _trace(out: Emitter, trace: m.Trace, box: Box, place: Place) -> None:
    site, home = trace.site, trace.home
    q, p = out.unit.bases.degree(site, box[0]), out.unit.bases.degree(home, box[1])
    rule, points = _exact_rule(out, site, p + q)
    with out.scratch(box[0].hi * box[1].hi + (_TRACE_POINTS + 1) * (box[0].hi + box[1].hi)) as scratch:
        statement = out.unit.specialise(
            "void",
            "hc_trace",
            *(out.unit.dimension(site), q, out.unit.dimension(home), p, _TRACE_POINTS, int(not out.inputs.curved)),
            _entity(out, home, "home", *["frame"] * bool(p)),
            _entity(out, site, "entity", *["frame"] * bool(q)),
            rule,
            *_basis_arguments(out, site, "own_basis"),
            *_basis_arguments(out, home, "basis"),
            Parameter("vec *scratch", scratch),
            Parameter("vec *result", place.pointer(box)),
        )
    out.block.add(statement + ";")
    out.count((points * 2 + box[1].hi * 0.7) * box[0].hi * box[1].hi)


def _ends(out: Emitter, ends: m.Ends, box: Box, place: Place) -> None:
    out.inputs.entity(Site("vertex", ends.site.side))
    cell, edge = out.inputs.cell(ends.site.side), out.inputs.entity(ends.site)
    out.block.add(
        call("hc_ends", "call->mesh", C_KINDS[ends.site.kind], f"&{cell}", f"&{edge}", place.pointer(box)) + ";"
    )


def _orthonormal(out: Emitter, span: m.Orthonormal, box: Box, place: Place) -> None:
    width = sum(span.widths)
    with out.scratch((span.height + 1) * width) as scratch:
        out.assign(span.operand, span.operand_box, Place.packed(scratch, span.operand_box))
        widths = f"(const int[]){{{', '.join(map(str, span.widths))}}}"
        statement = call("hc_range", span.height, width, span.rank, widths, scratch, place.pointer(box))
    out.fail_unless_all_lanes(statement, "HC_POOR_BASIS")
    out.count(span.height * span.rank * (6 * width if span.rank < width else 2 * width))


def _factor(out: Emitter, factor: m.Factor, box: Box, place: Place) -> None:
    out.assign(factor.operand, box, place)
    size = len(factor.span)
    statement = out.unit.specialise(
        "int", "hc_factor", size, int(factor.symmetric), Parameter("vec *a", place.pointer(box)), sizes=1
    )
    out.fail_unless_all_lanes(statement, "HC_SINGULAR_OPERATOR", out.inputs.operator(factor.operator))
    out.count(size**3 * (1 if factor.symmetric else 2) / 3)


def _solve(out: Emitter, solve: m.Solve, box: Box, place: Place) -> None:
    out.assign(solve.rhs, box, place)
    factors = Parameter("const vec *a", out.places[solve.factor].pointer(solve.factor.box))
    size, columns = len(box[0]), extent(box[1])
    out.block.add(
        out.unit.specialise(
            "void", "hc_solve", size, factors, columns, Parameter("vec *b", place.pointer(box)), sizes=1
        )
        + ";"
    )
    out.count(columns * 2 * size**2)


_EMITTERS: dict[type, Any] = {
    m.Basis: _basis,
    m.Derivative: _derivative,
    m.Trace: _trace,
    m.Ends: _ends,
    m.Orthonormal: _orthonormal,
    m.Factor: _factor,
    m.Solve: _solve,
}
