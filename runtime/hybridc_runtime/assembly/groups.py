"""Cells, or pairs of cells, in groups of equal local size, so that they can share vectors."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from hybridc_runtime.assembly.local_tables import Counts, Present, entities_at, local_table, present_blocks
from hybridc_runtime.assembly.manifest import C_KINDS, Kernel
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering
from hybridc_runtime.assembly.sets import Targets
from hybridc_runtime.entities import LOOPED_KINDS, Site
from hybridc_runtime.errors import DataError, Mention

MAX_LOCAL_UNKNOWNS = 8192  # a dense local matrix of this size takes gigabytes for each thread


class Group:
    """`cells` has one row for each side. `shared` gives the common facet's place in each cell's list."""

    def __init__(
        self,
        numbering: Numbering,
        kernel: Kernel,
        quadrature_degree: int | None,
        cells: np.ndarray,
        shared: np.ndarray | None,
        counts: Counts,
        present: Present,
    ) -> None:
        self.view = view = numbering.view
        self.cells, self.shared, self.counts = cells, shared, counts
        self._check_size(kernel, present)  # before anything whose cost grows faster than the cell
        self.pieces = pieces = view.geometry.pieces(cells, view.compiled.sharing_groups(kernel), quadrature_degree)
        self.table = table = local_table(view.compiled, kernel, numbering.slots, counts, present)
        self.nodes = np.empty((len(self), len(table.member_starts) - 1), np.int32)
        self.places = np.zeros(0, np.int32)
        pointer = view.compiled.pointer
        self.c: Any = view.compiled.ffi.new(
            "hc_group *",
            {
                "items": len(self),
                "cells": [pointer(side) for side in cells],
                "shared": [] if shared is None else list(map(pointer, shared)),
                "counts": counts,
                "cell_simplices": pieces.cell,
                "facet_simplices": pieces.facet,
                **({"edge_points": pieces.edge} if pieces.edge > 1 else {}),
                "nodes": pointer(self.nodes),
                **table.c_fields,
                **({"present": present} if any(present) else {}),
            },
        )
        self._list_nodes(numbering)

    def _list_nodes(self, numbering: Numbering) -> None:
        compiled, first = self.view.compiled, 0
        for site, slot in self.table.sources:
            nodes, kind, count = numbering.nodes[slot], site.kind, entities_at(site, self.counts)
            if kind == "global":
                nodes, kind = nodes.take(self.view.patches), "cell"
            if numbering.slots[slot].split:
                entries = numbering.entries(slot, self.entities(site), self.cells[site.side][:, None])
                self.nodes[:, first : first + count] = nodes[entries]
            else:
                where = C_KINDS[kind], site.side, site.shared
                mesh = self.view.geometry.c
                compiled.lib.hc_list_nodes(mesh, self.c, *where, compiled.pointer(nodes), self.c.nodes + first)
            first += count

    def part(self, items: np.ndarray) -> Group:
        """Some cells of a group of single cells. It cannot add to the global matrix."""
        part, compiled = copy.copy(self), self.view.compiled
        part.cells, part.nodes = self.cells.take(items, axis=1), self.nodes.take(items, axis=0)
        part.c = compiled.ffi.new("hc_group *", self.c[0])
        part.c.items, part.c.cells[0], part.c.nodes = len(items), *map(compiled.pointer, (part.cells, part.nodes))
        return part

    def __len__(self) -> int:
        return self.cells.shape[1]

    def _check_size(self, kernel: Kernel, present: Present) -> None:
        compiled = self.view.compiled
        blocks = () if kernel.blocks is None else present_blocks(compiled, kernel, present).values()
        size = sum(entities_at(block.site, self.counts) * len(compiled.fields[block.field].modes) for block in blocks)
        if size > MAX_LOCAL_UNKNOWNS:
            raise DataError(
                self.name(0).capitalized(),
                f" has {size} local unknowns; the limit is {MAX_LOCAL_UNKNOWNS}. Split that cell.",
            )

    def evaluate(self, polynomial: Iterable[tuple[list[str], float]], **values: int) -> float:
        """One of the manifest's polynomials in the counts of an item's entities, and in these other values."""
        for prefix, counts in zip(("", "other_"), self.counts):
            values |= {prefix + name: count for name, count in zip(("facets", "edges", "vertices"), counts)}
        return sum(factor * math.prod(values[name] for name in names) for names, factor in polynomial)

    def name(self, item: int) -> Mention:
        cells = tuple(self.cells[:, item].tolist())
        return Mention("cell", cells, "cell {}" if len(cells) == 1 else "the facet between cells {} and {}")

    def slots(self, site: Site, items: slice = slice(None)) -> np.ndarray:
        """Places in the mesh's table of each cell's entities, with one row for each item."""
        starts = self.view.cell_entities(site.kind).offsets.take(self.cells[site.side, items])[:, None]
        if site.shared and self.shared is not None:
            return starts + self.shared[site.side, items][:, None]
        return starts + np.arange(self.counts[site.side][LOOPED_KINDS.index(site.kind)])

    def entities(self, site: Site, items: slice = slice(None)) -> np.ndarray:
        cells = self.cells[site.side, items][:, None]
        if site.kind in ("cell", "global"):
            return cells if site.kind == "cell" else self.view.patches.take(cells)
        return self.view.cell_entities(site.kind).values.take(self.slots(site, items))


def groups_for(numbering: Numbering, kernel: Kernel, quadrature_degree: int | None) -> list[Group]:
    view, kernels = numbering.view, numbering.view.compiled.sharing_groups(kernel)
    cells, shared = _items(view, kernel)
    if (chosen := view.chosen_items(kernel, cells)) is not None:
        cells, shared = cells[:, chosen], None if shared is None else shared[:, chosen]
    kernels += [each.twin for each in kernels if each.twin]
    kinds = [kind for kind in LOOPED_KINDS if any(kind in each.kinds for each in kernels)]
    keys = [view.entity_counts(kind).take(side) for side in cells for kind in kinds if not view.is_uniform(kind)]
    masks = tuple({rule.mask for rule in kernel.rules if rule.mask is not None})
    if masks and not kernel.interface and kernel.support is None:
        keys.append(view.sets.cells_touching(masks).take(cells[0]))  # the others then need no data there
    keys += view.geometry.sorting_keys(cells)
    if (fields := view.sets.fields_present) is not None:
        keys += [fields.take(side) for side in cells]
    found = []
    for members in _runs(keys, cells.shape[1]):
        own = np.ascontiguousarray(cells[:, members])
        counts: Any = [[0] * len(LOOPED_KINDS) for _ in range(2)]
        present: Any = [0, 0]
        for side, cell in enumerate(own[:, 0].tolist()):
            present[side] = 0 if fields is None else fields.item(cell)
            for kind in kinds:
                counts[side][LOOPED_KINDS.index(kind)] = view.entity_counts(kind).item(cell)
        own_shared = None if shared is None else np.ascontiguousarray(shared[:, members])
        found.append((own, own_shared, (tuple(counts[0]), tuple(counts[1])), tuple(present)))
    # The largest comes last in the list, but is the first to be checked against the limits.
    return [Group(numbering, kernel, quadrature_degree, *arguments) for arguments in reversed(found)][::-1]


def _items(view: MeshView, kernel: Kernel) -> tuple[np.ndarray, np.ndarray | None]:
    table = view.mesh.cell_facets
    if targets := view.sets.targets(kernel):
        return _items_for(view, kernel.export_site, targets)
    if not kernel.interface and not kernel.export_site.shared:
        cells = np.arange(len(table), dtype=np.int32)
        return (cells if kernel.support is None else cells[view.sets.cells_touching(kernel.support)])[None], None
    wanted = None if kernel.support is None else reduce(np.logical_or, map(view.sets.mask, kernel.support))
    if kernel.interface:
        slots = view.interfaces if wanted is None else view.interfaces[:, wanted[table.values[view.interfaces[0]]]]
        cells = table.owners.take(slots).astype(np.int32)
        return cells, (slots - table.offsets.take(cells)).astype(np.int32)
    # Each facet once, seen from its first cell.
    facets = (
        np.arange(view.mesh.num_facets, dtype=np.int32) if wanted is None else np.flatnonzero(wanted).astype(np.int32)
    )
    cells, places = view.mesh.facet_cells[facets, 0], np.empty(len(facets), np.int32)
    view.compiled.lib.hc_find_facets(view.geometry.c, len(facets), *map(view.compiled.pointer, (facets, places)))
    return cells[None], places[None]


def _items_for(view: MeshView, site: Site, targets: Targets) -> tuple[np.ndarray, np.ndarray | None]:
    """The cells that give values to some entities; for a shared facet, one of them for each."""
    table = view.cell_entities(site.kind)
    slots = np.flatnonzero(targets.entities[table.values] & targets.cells[table.owners])
    if not site.shared:
        return np.unique(table.owners[slots]).astype(np.int32)[None], None
    slots = slots[np.argsort(~targets.own_cells[table.owners[slots]], kind="stable")]
    slots = slots[np.unique(table.values[slots], return_index=True)[1]]
    cells = table.owners[slots].astype(np.int32)
    return cells[None], (slots - table.offsets[cells]).astype(np.int32)[None]


def _runs(keys: list[np.ndarray], count: int) -> Iterator[np.ndarray | slice]:
    """The items that agree in all keys, in their given order."""
    if count and not keys:
        yield slice(None)
    elif count:
        order = np.lexsort([key.astype(np.min_scalar_type(int(key.max()))) for key in keys])
        changes = np.any([np.diff(key.take(order)) != 0 for key in keys], axis=0)
        ends = [*(np.flatnonzero(changes) + 1).tolist(), count]
        yield from (order[begin:end] for begin, end in zip([0, *ends], ends))
