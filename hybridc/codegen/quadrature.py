"""C for the loop over quadrature points, which adds up the moments of multipliers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hybridc.codegen.emitter import Emitter
from hybridc.codegen.inputs import C_KINDS
from hybridc.codegen.sizes import Size
from hybridc.codegen.storage import Place
from hybridc.codegen.syntax import CBlock, call
from hybridc.ir import matrices as m
from hybridc.ir.leaves import Direction, DirectionSlope, Evaluated, Position, Sample, Stored, memberships
from hybridc.ir.matrices import FIRST, Interval
from hybridc.language.node import walk
from hybridc.language.scalars import Scalar, multiply
from hybridc.language.terminals import VARYING

_SHORT_LIST = 36  # monomials that may live in registers rather than in the workspace


def emit_moments(out: Emitter, places: Mapping[Any, Place]) -> None:
    rule = next(iter(places)).rule
    site, bases, dimension = rule.site, out.unit.bases, out.unit.dimension(rule.site)
    lengths = {moments: out.schedule.needed[moments][0].hi for moments in places}
    leaves = walk((moments.multiplier for moments in places), lambda i: i.children() if isinstance(i, Scalar) else ())
    evaluated = [leaf.column.rows.hi for leaf in leaves if isinstance(leaf, Evaluated)]
    degree = bases.degree(site, Interval(0, max(*lengths.values(), *evaluated, 1)))
    count = len(bases.up_to(site, degree))
    entity = out.inputs.entity(site, "simplices", *["frame"] * bool(degree))
    index = out.inputs.rule_index(rule)
    conditions = memberships(site, rule.mask, rule.within)
    member = out.scalar(multiply(*conditions)) if conditions else None

    def in_state(leaf: Stored | m.Update) -> tuple[object, ...]:
        out.inputs.needs[site.side].add("HC_STATES")
        return "call->mesh", f"&{entity}", "s", "rule->size", "q", out.unit.state_sizes[leaf.name], leaf.component

    def at_point(leaf: Any) -> str:
        if isinstance(leaf, Position):
            return call("hc_coordinate", dimension, "simplex->corner", "simplex->edges", "point", leaf.axis)
        if isinstance(leaf, Sample):
            return call("hc_sample", out.inputs.samples(leaf, rule), f"({entity}.row + s) * rule->size + q")
        if isinstance(leaf, Direction):
            return f"simplex->edges[HC_DIM - 1][{leaf.axis}]"
        if isinstance(leaf, DirectionSlope):
            out.inputs.needs[site.side].add("HC_SLOPES")
            return call("hc_slope", "call->mesh", C_KINDS[site.kind], f"&{entity}", "s", leaf.component, leaf.axis)
        if isinstance(leaf, Stored):
            return call("hc_recall", out.inputs.state(leaf.name), *in_state(leaf))
        rows = leaf.column.rows
        if not leaf.column or isinstance(leaf.column, m.Identity):
            return f"hc_splat({len(rows)})"
        place = out.place_of(leaf.column)
        return call("hc_evaluate", len(rows), f"monomials + {rows.lo}", place.pointer((rows, FIRST)), place.down)

    with out.scratch(count) as scratch:
        points = CBlock("for (int q = 0; q < rule->size; q++)")
        points.add(
            f"const double *point = rule->points + q * {dimension};",
            f"vec monomials[{count}];" if count <= _SHORT_LIST else f"vec *const monomials = {scratch};",
            call("hc_monomials", dimension, degree, "&mapped", dimension, "point", "hc_splat(1)", "monomials") + ";",
            "const vec weight = simplex->share * rule->weights[q];",
        )
        operations = out.scalar.operations_at_points
        out.scalar.at_point = at_point
        with out.scalar.inside(points, [VARYING]):
            for moments, place in places.items():
                value = out.scalar(moments.multiplier)
                if isinstance(moments, m.Update):
                    stored = call(
                        "hc_memorise", value, out.inputs.state(moments.name, written=True), *in_state(moments)
                    )
                    points.add(f"if ((lane = {stored}) >= 0) return hc_fail(call, HC_NOT_FINITE, first, lane, 0);")
                value = call("hc_conditional", member, value, "hc_splat(0)") if member else value
                pointer = place.pointer((FIRST, FIRST))
                points.add(call("hc_accumulate", lengths[moments], f"weight * {value}", "monomials", pointer) + ";")
    guard = f" && hc_first({member} != 0) >= 0" if member else ""
    simplices = CBlock(f"for (int s = 0; s < {entity}.simplex_count{guard}; s++)")
    simplices.add(
        f"const hc_rule *rule = {out.inputs.rule(rule)};",
        f"const hc_simplex *simplex = &{entity}.simplices[s];",
        "hc_local_simplex mapped;",
        call("hc_localise", dimension, "simplex", dimension if degree else 0, f"&{entity}", "&mapped") + ";",
        points,
    )
    out.block.add(
        *(call("hc_clear", lengths[key], place.pointer((FIRST, FIRST))) + ";" for key, place in places.items())
    )
    out.block.add(simplices)
    if member is None:  # a mask skips an unknown share of the work
        each = count + 2 * sum(evaluated) + 2 * sum(lengths.values()) + out.scalar.operations_at_points - operations
        out.count(Size.of(f"points_{index}") * each)
