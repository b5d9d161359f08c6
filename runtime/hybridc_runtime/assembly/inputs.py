"""The rules, masks and data that one run of a kernel reads."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.constants import constant_table
from hybridc_runtime.assembly.geometry import check_derivative, kind_for_points, rule_on_pieces
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import Kernel
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.native_data import Source, native_source
from hybridc_runtime.assembly.sets import companion
from hybridc_runtime.entities import Mask
from hybridc_runtime.fields.states import StateData
from hybridc_runtime.fields.symbolic import FormulaData

Points = tuple[int, int | None]  # a rule and a side; with no side, both must agree


class Setup:
    """What does not change from run to run. With `interior`, facet masks are empty, as far from any boundary."""

    def __init__(self, view: MeshView, kernel: Kernel, quadrature_degree: int | None, interior: bool = False) -> None:
        self.view, self.kernel = view, kernel
        ffi, pointer = view.compiled.ffi, view.compiled.pointer
        self._rules = [rule_on_pieces(kernel, rule, view.mesh.dim, quadrature_degree) for rule in kernel.rules]
        self.rules = ffi.new("hc_rule[]", [(len(w), pointer(p), pointer(w)) for p, w in self._rules])
        self.members = {mask: view.sets.mask_in(kernel, mask) for mask in kernel.masks}
        if interior:
            self.members |= {mask: np.zeros_like(each) for mask, each in self.members.items() if mask.kind != "cell"}
        self.masks = ffi.new("uint8_t *[]", [pointer(self.members[mask]) for mask in kernel.masks])
        self._flops: dict[Group, float] = {}
        self._reached: dict[tuple[Group, int], bool] = {}

    def simplices(self, rule: int, group: Group) -> int:
        """At most how many pieces an entity of the rule has."""
        return group.pieces.of(self.kernel.rules[rule].site.kind)

    def rows(self, rule: int, group: Group) -> int:
        """At most how many simplices of an item the rule runs over."""
        return self.simplices(rule, group) * entities_at(self.kernel.rules[rule].site, group.counts)

    def points(self, rule: int, group: Group) -> int:
        return self.rows(rule, group) * len(self._rules[rule][1])

    def flops(self, group: Group) -> float:
        """The compiler's count for one item. Where entities differ in their number of simplices, the largest counts."""
        if group not in self._flops:
            points = {f"points_{i}": self.simplices(i, group) * len(rule[1]) for i, rule in enumerate(self._rules)}
            self._flops[group] = group.evaluate(self.kernel.flops, **points)
        return self._flops[group]

    def holds(self, mask: Mask, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
        """Whether these entities, seen from these cells, are in the set."""
        found, others = self.members[mask][entities], companion(mask)
        return found | self.members[others][cells] if others else found

    def reaches(self, index: int, group: Group) -> bool:
        """Whether the kernel reads any sample of a rule in this group."""
        if (group, index) not in self._reached:
            site, mask = self.kernel.rules[index].site, self.kernel.rules[index].mask
            cells = group.cells[site.side][:, None]
            self._reached[group, index] = not mask or bool(self.holds(mask, cells, group.entities(site)).any())
        return self._reached[group, index]

    def where(self, index: int, side: int, nudge: bool) -> dict[str, int]:
        """The first arguments of hc_points. An edge or a vertex has its place in the list of its own side alone."""
        site = self.kernel.rules[index].site
        return {
            "kind": kind_for_points(self.kernel, site.kind),
            "side": site.side if site.kind in ("edge", "vertex") else side,
            "shared": site.shared,
            "nudge": nudge and site.kind == "facet",
        }


class Inputs:
    """Each Coefficient is uniform, or evaluated by C from `sources`, or by Python, which `sampled` lists."""

    def __init__(self, setup: Setup, data: Bound) -> None:
        self.setup, self.view, self.kernel, self.data = setup, setup.view, setup.kernel, data
        view, kernel, compiled = setup.view, setup.kernel, setup.view.compiled
        ffi, pointer = compiled.ffi, compiled.pointer
        self._values = [constant_table(view, kernel, use, data[use.name]) for use in kernel.values]
        values = ffi.new("hc_value[]", [(pointer(table), *strides) for table, *strides in self._values])
        self.c_fields = {"rules": setup.rules, "masks": setup.masks, "values": values}
        if kernel.states:
            states = (data[name] if index in kernel.states else None for index, name in enumerate(compiled.states))
            memory = [pointer(state.packed) if isinstance(state, StateData) else ffi.NULL for state in states]
            self.c_fields["memory"] = ffi.new("double *[]", memory)
        self.samples = ffi.new("hc_samples[]", kernel.sample_count)
        self._alive: list[object] = []
        self.sampled: dict[Points, dict[tuple[str, tuple[int, ...]], list[tuple[int, int]]]] = {}
        self.sources: dict[Points, list[Source]] = {}
        for points, uses in kernel.samples.items():
            for (name, derivative), components in uses.items():
                if derivative:
                    check_derivative(kernel, data[name])
                if (value := data[name].uniform) is not None:
                    for index, component in components:
                        self._alive.append(
                            lanes := np.full(compiled.lanes, 0.0 if derivative else value.flat[component])
                        )
                        self.samples[index].values = pointer(lanes)
                elif source := self._source(points, name, derivative):
                    listed = ffi.new("int32_t[]", [number for use in components for number in use])
                    self.sources.setdefault(points, []).append({**source, "uses": listed, "use_count": len(components)})
                else:
                    self.sampled.setdefault(points, {})[name, derivative] = components

    def _source(self, points: Points, name: str, derivative: tuple[int, ...]) -> Source | None:
        view, site, side = self.view, self.kernel.rules[points[0]].site, points[1]
        if not view.compiled.samples_natively:
            return None
        if side is None and not (isinstance(self.data[name], FormulaData) and view.representatives("facet") is None):
            return None  # the two sides must be compared
        if side not in (None, site.side) and site.kind in ("edge", "vertex"):
            return None
        return native_source(view.compiled, self.data[name], derivative, view.dimension(site.kind))

    def samplers(self, group: Group) -> Any:
        """The array of hc_sampler for a group."""
        setup, compiled, samplers = self.setup, self.view.compiled, []
        for (index, side), sources in self.sources.items():
            if not setup.reaches(index, group):
                continue
            rule = self.kernel.rules[index]
            sets = {"mask": rule.mask, "or_cells": rule.mask and companion(rule.mask), "within": rule.within}
            self._alive.append(listed := compiled.ffi.new("hc_source[]", sources))
            samplers.append(
                setup.where(index, side or 0, nudge=side is not None)
                | {name: compiled.pointer(setup.members[mask]) for name, mask in sets.items() if mask}
                | {"rule": setup.rules + index, "rows_per_item": setup.rows(index, group)}
                | {"sources": listed, "count": len(sources)}
            )
        return compiled.ffi.new("hc_sampler[]", samplers)
