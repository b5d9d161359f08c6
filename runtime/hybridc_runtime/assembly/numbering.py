"""Global numbers of the unknowns: the free ones, then those with Dirichlet values, then the condensed ones."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import DataError

MAX_UNKNOWNS = 2**30 - 1  # of the global system; an offset within a row shares 32 bits with a flag
_KIND_ORDER = ("cell", "facet", "edge", "vertex", "global")


class Slot(NamedTuple):
    """Components that always share their fate on an entity. A slot on one entity is a node."""

    kind: str
    condensed: bool
    fixed_on: tuple[Mask, ...]
    offsets: tuple[tuple[tuple[int, int], int], ...]  # (field, component), and its first place in the node
    size: int
    on: Mask | None
    split: Mask | None


@lru_cache(64)
def slots_of(compiled: Compiled, condense: bool) -> tuple[Slot, ...]:
    fixed_on: dict[tuple[int, int], set[Mask]] = {}
    for condition in compiled.manifest["conditions"]:
        for component in condition["components"]:
            masks = compiled.kernels[condition["kernel"]].support or ()
            fixed_on.setdefault((condition["field"], component), set()).update(masks)
    members: dict[tuple, list[tuple[int, int]]] = {}
    for kernel in compiled.family("assemble")[:1]:
        for index, (field, component, site) in enumerate(kernel.layout):
            masks = tuple(sorted(fixed_on.get((field, component), ()), key=repr))
            space = compiled.fields[field]
            key = site.kind, index < kernel.condensed, masks, space.on, space.split, site.kind == "global" and field
            members.setdefault(key, []).append((field, component))
    slots = []
    by_kind = sorted(members.items(), key=lambda item: _KIND_ORDER.index(item[0][0]))
    for (kind, is_local, masks, on, split, _), blocks in by_kind:
        ends = np.cumsum([0] + [len(compiled.fields[field].modes) for field, _ in blocks]).tolist()
        slots.append(Slot(kind, is_local and condense, masks, tuple(zip(blocks, ends)), ends[-1], on, split))
    return tuple(slots)


class Numbering:
    """`nodes[i][e]` is the node of slot i on entity e. Its unknowns start at `node_starts[node]`.

    A split slot has further entries, for the second sides of the facets `second_sides[i]`. Where a slot does not live,
    all entities share one fixed node whose unknowns, among `void`, are always zero.
    """

    def __init__(self, view: MeshView, condense: bool) -> None:
        self.view, self.slots = view, slots_of(view.compiled, condense)
        self.second_sides = [self._second_sides(slot) for slot in self.slots]
        self.nodes = [
            np.empty(view.count(s.kind) + len(more), np.int32) for s, more in zip(self.slots, self.second_sides)
        ]
        if sum(len(nodes) * (1 if s.condensed else s.size) for nodes, s in zip(self.nodes, self.slots)) > MAX_UNKNOWNS:
            raise DataError(f"The problem has more than {MAX_UNKNOWNS} unknowns, the limit for one process.")
        self._sizes: list[np.ndarray] = [np.zeros(1, np.int64)]
        self._count = 0
        twins = [self._twins(i) for i in range(len(self.slots))]
        free, fixed = zip(*map(self._free_and_fixed, range(len(twins)), twins)) if twins else ((), ())
        kept = [i for i, slot in enumerate(self.slots) if not slot.condensed]
        for kind in _KIND_ORDER:
            self._number({i: free[i] for i in kept if self.slots[i].kind == kind})
        self.free_nodes = self._count
        for i in kept:
            self._number({i: fixed[i]})
        first_void = self._count
        for i in (i for i, slot in enumerate(self.slots) if slot.on):
            self.nodes[i][~(free[i] | fixed[i])] = self._count
            self._sizes.append(np.array([self.slots[i].size]))
            self._count += 1
        self.kept_nodes = self._count
        self._number({i: free[i] for i, slot in enumerate(self.slots) if slot.condensed})
        for nodes, own in zip(self.nodes, twins):
            if own is not None:
                nodes[:] = nodes[own]
        self.node_starts = np.cumsum(np.concatenate(self._sizes))
        del self._sizes
        self.free, self.kept, self.size = self.node_starts[[self.free_nodes, self.kept_nodes, -1]].tolist()
        self.void = slice(int(self.node_starts[first_void]), self.kept)

    def _second_sides(self, slot: Slot) -> np.ndarray:
        """The sides of a periodic seam are two facets already."""
        if slot.split is None:
            return np.zeros(0, np.intp)
        return np.flatnonzero(self.view.sets.mask(slot.split) & (self.view.mesh.facet_cells[:, 1] >= 0))

    def entities(self, index: int) -> np.ndarray:
        """The entity of each entry of `nodes[index]`."""
        return np.append(np.arange(self.view.count(self.slots[index].kind)), self.second_sides[index])

    def entries(self, index: int, entities: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The entries of `nodes[index]` for entities as they are seen from these cells."""
        if not len(facets := self.second_sides[index]):
            return entities
        places = np.searchsorted(facets, entities).clip(max=len(facets) - 1)
        is_second = (facets[places] == entities) & (self.view.mesh.facet_cells[entities, 1] == cells)
        return np.where(is_second, self.view.mesh.num_facets + places, entities)

    def _twins(self, index: int) -> np.ndarray | None:
        """For each entry, the one whose node it shares across a periodic seam."""
        slot = self.slots[index]
        twins = self.view.representatives(slot.kind)
        if twins is None or slot.split is None:
            return twins
        entities = self.entities(index)
        return np.where(self.view.sets.mask(slot.split)[entities], np.arange(len(entities)), twins[entities])

    def _free_and_fixed(self, index: int, twins: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The entries that get a node of their own."""
        slot, view = self.slots[index], self.view
        entities = self.entities(index) if slot.split else slice(None)
        fixed = np.zeros(len(self.nodes[index]), bool)
        for mask in slot.fixed_on:
            fixed |= view.sets.mask(mask)[entities]
        lives = view.sets.mask(slot.on)[entities] if slot.on else np.ones(len(fixed), bool)
        if slot.on and view.is_whole and not lives.any():
            name, tags = view.compiled.fields[slot.offsets[0][0][0]].name, ", ".join(map(repr, slot.on.tags or ()))
            raise DataError(f"The field {name!r} lives on {tags}, which selects no {slot.kind} of this mesh.")
        if slot.kind == "global" and slot.on:  # its set is one of cells, and those of a patch share a node
            lives = np.bincount(view.patches, lives, len(fixed)) > 0
            lives |= view.mesh.is_distributed  # the cells may lie on other ranks
        if twins is not None:
            fixed[twins[fixed]] = True
            lives = lives & (twins == np.arange(len(twins)))
        return lives & ~fixed, lives & fixed

    def _number(self, chosen: dict[int, np.ndarray]) -> None:
        """Give the next numbers to some nodes of slots of one kind, entity by entity."""
        if not chosen:
            return
        table = np.zeros((max(map(len, chosen.values())), len(chosen)), bool)
        for column, entries in enumerate(chosen.values()):
            table[: len(entries), column] = entries
        places = np.flatnonzero(table)
        numbers = np.arange(self._count, self._count + len(places), dtype=np.int32)
        self._count += len(places)
        sizes = np.array([self.slots[i].size for i in chosen])
        if len(chosen) == 1:
            self.nodes[next(iter(chosen))][places] = numbers
            self._sizes.append(np.broadcast_to(sizes, len(places)))
            return
        entities, columns = np.divmod(places, len(chosen))
        for column, i in enumerate(chosen):
            self.nodes[i][entities[columns == column]] = numbers[columns == column]
        self._sizes.append(sizes[columns])

    def dofs(
        self, field: int, component: int, entities: np.ndarray | slice = slice(None), cells: np.ndarray | None = None
    ) -> np.ndarray:
        """The global numbers of a component's unknowns, with one row for each entity, as seen from `cells`.

        By default there is a row for each entry of its slot's `nodes`.
        """
        modes = len(self.view.compiled.fields[field].modes)
        for index, (slot, nodes) in enumerate(zip(self.slots, self.nodes)):
            if (offset := dict(slot.offsets).get((field, component))) is not None:
                if cells is not None and not isinstance(entities, slice):
                    entities = self.entries(index, entities, cells)
                return self.node_starts[nodes[entities]][..., None] + np.arange(offset, offset + modes)
        return np.zeros((0, 0), np.int64)
