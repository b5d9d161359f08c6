"""What a kernel asks of the runtime: geometry, rules, masks and data, each by its index in a list."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import asdict
from typing import Any

from hybridc.ir.leaves import Sample, Value
from hybridc.ir.sites import Mask, Rule, Site

CELLS = ("cell", "other")
C_KINDS = {"facet": "HC_FACET", "edge": "HC_EDGE", "vertex": "HC_VERTEX"}
_ENTITIES = {"facet": "HC_FACETS", "edge": "HC_EDGES", "vertex": "HC_VERTICES"}


class Inputs:
    def __init__(self) -> None:
        self.needs: dict[int, set[str]] = defaultdict(set)
        self.lists: dict[str, list[Any]] = {"rules": [], "masks": [], "values": [], "samples": [], "operators": []}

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
        return f"{cell}.shared" if site.shared else f"{cell}.entities[{C_KINDS[site.kind]}][f]"

    def rule_index(self, rule: Rule) -> int:
        for mask in filter(None, (rule.mask, rule.within)):
            self.mask(mask)
        return self._index("rules", asdict(rule))

    def rule(self, rule: Rule) -> str:
        return f"&call->rules[{self.rule_index(rule)}]"

    def mask(self, mask: Mask) -> str:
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
