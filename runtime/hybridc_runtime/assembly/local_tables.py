"""How a kernel's local unknowns fall into nodes, for given counts of facets, edges and vertices."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.manifest import Compiled, Kernel
from hybridc_runtime.assembly.numbering import Slot
from hybridc_runtime.entities import LOOPED_KINDS, Site

Counts = tuple[tuple[int, int, int], tuple[int, int, int]]  # by side, then in the order of LOOPED_KINDS


def entities_at(site: Site, counts: Counts) -> int:
    return counts[site.side][LOOPED_KINDS.index(site.kind)] if site.kind in LOOPED_KINDS and not site.shared else 1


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


def local_table(compiled: Compiled, kernel: Kernel, slots: tuple[Slot, ...], counts: Counts) -> LocalTable:
    key = kernel, slots, counts
    known = compiled.local_tables
    return known.get(key) or known.setdefault(key, _new_table(compiled, kernel, slots, counts))


def _new_table(compiled: Compiled, kernel: Kernel, slots: tuple[Slot, ...], counts: Counts) -> LocalTable:
    slot_of = {block: i for i, slot in enumerate(slots) for block, _ in slot.offsets}
    source_of = [(site, slot_of[field, component]) for field, component, site in kernel.layout]
    sources = sorted(dict.fromkeys(source_of), key=lambda source: slots[source[1]].condensed)
    places, size = {}, 0
    for block in kernel.layout:
        shape = entities_at(block.site, counts), len(compiled.fields[block.field].modes)
        places[tuple(block)] = np.arange(size, size + shape[0] * shape[1]).reshape(shape)
        size += shape[0] * shape[1]
    tables = [np.hstack([places[(*block, site)] for block, _ in slots[i].offsets]) for site, i in sources]
    sizes = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables]).astype(int)
    kept = [number for number, (_, i) in enumerate(sources) if not slots[i].condensed]
    kept_of_node = np.repeat(kept, [len(tables[number]) for number in kept]).astype(int)
    condensed = [slots[i].condensed for _, i in source_of]
    coupling = _coupling(kernel, condensed, [sources.index(source) for source in source_of], len(sources))
    members = np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])
    eliminated = sum(table.size for table in tables[len(kept) :])
    return LocalTable(compiled, sources, sizes, members, coupling[np.ix_(kept_of_node, kept_of_node)], eliminated)


def _coupling(kernel: Kernel, condensed: list[bool], source_of: list[int], sources: int) -> np.ndarray:
    """Which sources meet in the matrix after condensation. The pattern is symmetric and holds the diagonal."""
    blocks = np.eye(len(condensed), dtype=bool)
    for row, column in kernel.blocks or ():
        blocks[row, column] = blocks[column, row] = True
    for eliminated in np.flatnonzero(condensed):
        blocks |= np.outer(blocks[eliminated], blocks[eliminated])
    coupling = np.zeros((sources, sources), bool)
    rows, columns = np.nonzero(blocks)
    coupling[np.take(source_of, rows).astype(int), np.take(source_of, columns).astype(int)] = True
    return coupling
