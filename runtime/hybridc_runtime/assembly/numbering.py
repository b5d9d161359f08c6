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
            key = site.kind, index < kernel.condensed, masks, site.kind == "global" and field
            members.setdefault(key, []).append((field, component))
    slots = []
    for (kind, is_local, masks, _), blocks in sorted(members.items(), key=lambda item: _KIND_ORDER.index(item[0][0])):
        ends = np.cumsum([0] + [len(compiled.fields[field].modes) for field, _ in blocks]).tolist()
        slots.append(Slot(kind, is_local and condense, masks, tuple(zip(blocks, ends)), ends[-1]))
    return tuple(slots)


class Numbering:
    """`nodes[i][e]` is the node of slot i on entity e. Its unknowns start at `node_starts[node]`."""

    def __init__(self, view: MeshView, condense: bool) -> None:
        self.view, self.slots = view, slots_of(view.compiled, condense)
        self.nodes = [np.empty(view.count(slot.kind), np.int32) for slot in self.slots]
        if sum(len(nodes) * (1 if s.condensed else s.size) for nodes, s in zip(self.nodes, self.slots)) > MAX_UNKNOWNS:
            raise DataError(f"The problem has more than {MAX_UNKNOWNS} unknowns, the limit for one process.")
        self._sizes: list[np.ndarray] = [np.zeros(1, np.int64)]
        self._count = 0
        fixed = [self._fixed_entities(slot) for slot in self.slots]
        kept = [i for i, slot in enumerate(self.slots) if not slot.condensed]
        for kind in _KIND_ORDER:
            self._number({i: ~fixed[i] for i in kept if self.slots[i].kind == kind})
        self.free_nodes = self._count
        for i in kept:
            self._number({i: fixed[i]})
        self.kept_nodes = self._count
        self._number({i: ~fixed[i] for i, slot in enumerate(self.slots) if slot.condensed})
        for nodes, slot in zip(self.nodes, self.slots):
            if (twins := view.representatives(slot.kind)) is not None:
                nodes[:] = nodes[twins]
        self.node_starts = np.cumsum(np.concatenate(self._sizes))
        del self._sizes
        self.free, self.kept, self.size = self.node_starts[[self.free_nodes, self.kept_nodes, -1]].tolist()

    def _fixed_entities(self, slot: Slot) -> np.ndarray:
        fixed = np.zeros(self.view.count(slot.kind), bool)
        for mask in slot.fixed_on:
            fixed |= self.view.mask(mask)
        if (twins := self.view.representatives(slot.kind)) is not None:
            fixed[twins[fixed]] = True
        return fixed

    def _number(self, chosen: dict[int, np.ndarray]) -> None:
        """Give the next numbers to some nodes of slots of one kind, entity by entity."""
        if not chosen:
            return
        twins = self.view.representatives(self.slots[next(iter(chosen))].kind)
        table = np.column_stack(list(chosen.values()))
        if twins is not None:
            table &= (twins == np.arange(len(twins)))[:, None]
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

    def dofs(self, field: int, component: int, entities: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The global numbers of a component's unknowns, with one row for each entity."""
        modes = len(self.view.compiled.fields[field].modes)
        for slot, nodes in zip(self.slots, self.nodes):
            if (offset := dict(slot.offsets).get((field, component))) is not None:
                return self.node_starts[nodes[entities]][..., None] + np.arange(offset, offset + modes)
        return np.zeros((0, 0), np.int64)
