"""What a kernel asks of the runtime: geometry, rules, masks and data, each by its index in a list."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import asdict, replace
from typing import Any

from hybridc.codegen.syntax import call
from hybridc.ir.leaves import Quantity, Sample, Value
from hybridc.ir.sites import Mask, Rule, Site

CELLS = ("cell", "other")
C_KINDS = {"facet": "HC_FACET", "edge": "HC_EDGE", "vertex": "HC_VERTEX"}
TURNS = {"facet": "f", "edge": "e", "vertex": "v"}  # the variables of the loops
_ENTITIES = {"facet": "HC_FACETS", "edge": "HC_EDGES", "vertex": "HC_VERTICES"}


class InputLists:
    """`states` are the names of the problem's States, in the runtime's order."""

    def __init__(self, states: list[str], curved: bool) -> None:
        self._states, self.curved = states, curved
        self.needs: dict[int, set[str]] = defaultdict(lambda: {"HC_CURVED"} if curved else set())
        names = "rules", "masks", "values", "samples", "operators", "states"
        self.lists: dict[str, list[Any]] = {name: [] for name in names}

    def _index(self, name: str, entry: Any) -> int:
        if entry not in self.lists[name]:
            self.lists[name].append(entry)
        return self.lists[name].index(entry)

    def cell(self, side: int) -> str:
        self.needs[side] |= set()
        return CELLS[side]

    def entity(self, site: Site, *parts: str) -> str:
        """The C name of a site's entity. `parts` may be "frame", "diameter" and "simplices"."""
        cell, needs = self.cell(site.side), self.needs[site.side]
        if site.kind == "cell":
            needs |= {f"HC_CELL_{part.upper()}" for part in parts} | ({"HC_FACETS"} if "frame" in parts else set())
            return f"{cell}.self"
        needs.add("HC_SHARED_FACET" if site.shared else _ENTITIES[site.kind])
        if site.kind == "facet":
            needs |= {f"HC_FACET_{part.upper()}S" for part in parts if part != "simplices"}
        return f"{cell}.shared" if site.shared else f"{cell}.entities[{C_KINDS[site.kind]}][{TURNS[site.kind]}]"

    def quantity(self, leaf: Quantity) -> str:
        site, name = leaf.site, leaf.name
        if name == "tangent":
            is_plane = site.kind == "facet"
            entity = self.entity(site, *["frame"] * is_plane)
            return call(
                "hc_facet_tangent" if is_plane else "hc_edge_tangent", f"&{entity}", *leaf.index[not is_plane :]
            )
        is_free = site.kind != "cell" and name in ("measure", "normal", "orientation")
        entity = self.entity(site, *([] if is_free else ["diameter" if name == "diameter" else "frame"]))
        return f"{entity}.{name}" + "".join(f"[{i}]" for i in leaf.index)

    def incidence(self, site: Site, parent: Site) -> str:
        self.entity(site)
        self.needs[site.side].add("HC_INCIDENCE")
        return f"{self.entity(parent)}.incidence[{TURNS[site.kind]}]"

    def seam(self, axis: int) -> str:
        ours, theirs = (self.entity(Site("facet", side, True)) for side in (0, 1))
        return f"{theirs}.anchor[{axis}] - {ours}.anchor[{axis}]"

    def member(self, site: Site, mask: Mask) -> str:
        own = call("hc_member", self.mask(mask), f"&{self.entity(site)}")
        if mask.where != "seen" or mask.kind == "cell":
            return own
        return call("hc_or", own, self.member(Site("cell", site.side), replace(mask, kind="cell")))

    def state(self, name: str, written: bool = False) -> str:
        index = self._states.index(name)
        if not written:
            self._index("states", index)
        return f"call->{'updates' if written else 'memory'}[{index}]"

    def rule_index(self, rule: Rule) -> int:
        for mask in filter(None, (rule.mask, rule.within)):
            self.mask(mask)
        return self._index("rules", asdict(rule))

    def rule(self, rule: Rule) -> str:
        return f"&call->rules[{self.rule_index(rule)}]"

    def mask(self, mask: Mask) -> str:
        if mask.where == "seen":  # its tags may be those of cells
            self._index("masks", asdict(replace(mask, kind="cell")))
        return f"call->masks[{self._index('masks', asdict(mask))}]"

    def value(self, leaf: Value) -> str:
        entry = {
            "name": leaf.name,
            "component": leaf.component,
            "site": asdict(leaf.site),
            "mask": leaf.mask and asdict(leaf.mask),
            "within": leaf.within and asdict(leaf.within),
            "both_sides": leaf.both_sides,
        }
        return f"&call->values[{self._index('values', entry)}]"

    def samples(self, leaf: Sample, rule: Rule) -> str:
        entry = {**asdict(leaf), "rule": self.rule_index(rule)}
        return f"&call->samples[{self._index('samples', entry)}]"

    def operator(self, name: str) -> int:
        return self._index("operators", name)
