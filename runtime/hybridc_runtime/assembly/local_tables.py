"""How a kernel's local unknowns fall into nodes, for given counts of facets, edges and vertices."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.manifest import Block, Compiled, Kernel
from hybridc_runtime.assembly.numbering import Slot
from hybridc_runtime.entities import LOOPED_KINDS, Site

Counts = tuple[tuple[int, int, int], tuple[int, int, int]]  # by side, then in the order of LOOPED_KINDS
Present = tuple[int, int]  # by side, a bit for each field that lives on some tags only and touches the cell


def entities_at(site: Site, counts: Counts) -> int:
    return counts[site.side][LOOPED_KINDS.index(site.kind)] if site.kind in LOOPED_KINDS and not site.shared else 1


def present_blocks(compiled: Compiled, kernel: Kernel, present: Present) -> dict[int, Block]:
    """The blocks of the layout that a cell pays for, by their places in it."""
    return {
        place: block
        for place, block in enumerate(kernel.layout)
        if compiled.fields[block.field].on is None or present[block.site.side] >> block.field & 1
    }


class LocalTable:
    """An item's nodes are those of each (site, slot) of `sources` in turn. The arrays are those of hc_group."""

    def __init__(
        self,
        compiled: Compiled,
        sources: list[tuple[Site, int]],
        sizes: np.ndarray,
        members: np.ndarray,
        couples: np.ndarray,
        condensed: int,
    ) -> None:
        self.sources, self.size, self.condensed = sources, len(members), condensed
        self.member_starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        self.members, self.couples = members.astype(np.int32), np.ascontiguousarray(couples)
        self.c_fields = {
            "size": self.size,
            "condensed": condensed,
            "nodes_per_item": len(sizes),
            "kept_nodes": len(couples),
            **{name: compiled.pointer(getattr(self, name)) for name in ("member_starts", "members", "couples")},
        }


def local_table(
    compiled: Compiled, kernel: Kernel, slots: tuple[Slot, ...], counts: Counts, present: Present
) -> LocalTable:
    key = kernel, slots, counts, present
    known = compiled.local_tables
    return known.get(key) or known.setdefault(key, _new_table(compiled, *key))


def _new_table(
    compiled: Compiled, kernel: Kernel, slots: tuple[Slot, ...], counts: Counts, present: Present
) -> LocalTable:
    layout = present_blocks(compiled, kernel, present)
    slot_of = {block: i for i, slot in enumerate(slots) for block, _ in slot.offsets}
    source_of = [(site, slot_of[field, component]) for field, component, site in layout.values()]
    sources = sorted(dict.fromkeys(source_of), key=lambda source: slots[source[1]].condensed)
    places, size = {}, 0
    for block in layout.values():
        shape = entities_at(block.site, counts), len(compiled.fields[block.field].modes)
        places[tuple(block)] = np.arange(size, size + shape[0] * shape[1]).reshape(shape)
        size += shape[0] * shape[1]
    tables = [np.hstack([places[(*block, site)] for block, _ in slots[i].offsets]) for site, i in sources]
    sizes = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables]).astype(int)
    kept = [number for number, (_, i) in enumerate(sources) if not slots[i].condensed]
    kept_of_node = np.repeat(kept, [len(tables[number]) for number in kept]).astype(int)
    condensed = [slots[i].condensed for _, i in source_of]
    numbers = {place: number for number, place in enumerate(layout)}
    filled = [(numbers[a], numbers[b]) for a, b in kernel.blocks or () if a in numbers and b in numbers]
    coupling = _coupling(filled, condensed, [sources.index(source) for source in source_of], len(sources))
    members = np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])
    eliminated = sum(table.size for table in tables[len(kept) :])
    return LocalTable(compiled, sources, sizes, members, coupling[np.ix_(kept_of_node, kept_of_node)], eliminated)


def _coupling(filled: list[tuple[int, int]], condensed: list[bool], source_of: list[int], sources: int) -> np.ndarray:
    """Which sources meet in the matrix after condensation. The pattern is symmetric and holds the diagonal."""
    blocks = np.eye(len(condensed), dtype=bool)
    for row, column in filled:
        blocks[row, column] = blocks[column, row] = True
    for eliminated in np.flatnonzero(condensed):
        blocks |= np.outer(blocks[eliminated], blocks[eliminated])
    coupling = np.zeros((sources, sources), bool)
    rows, columns = np.nonzero(blocks)
    coupling[np.take(source_of, rows).astype(int), np.take(source_of, columns).astype(int)] = True
    return coupling
