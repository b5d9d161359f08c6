"""What each kept unknown stands for. It depends on the numbering alone, so all matrices of a solver share it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.assembly.numbering import Numbering, Slot
from hybridc_runtime.solvers.structure import Unknowns


class KeptRows:
    """Its arrays have a row for each unknown that is not condensed, the fixed ones included."""

    def __init__(self, numbering: Numbering) -> None:
        self.numbering, self.view = numbering, numbering.view
        self.fields = numbering.view.compiled.fields
        self.slots = {i: slot for i, slot in enumerate(numbering.slots) if not slot.condensed}

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The slot and the entity of each kept node. A void node that no kept slot uses has the slot -1."""
        numbering = self.numbering
        slots, entities = np.full(numbering.kept_nodes, -1, np.int16), np.zeros(numbering.kept_nodes, np.int32)
        for i, slot in self.slots.items():
            twins, own = self.view.representatives(slot.kind), numbering.entities(i)
            slots[numbering.nodes[i]] = i
            entities[numbering.nodes[i]] = own if twins is None or slot.split else twins[own]
        return slots, entities

    def by_row(self, of_slot: Callable[[Slot, np.ndarray], np.ndarray]) -> np.ndarray:
        """Joins what a function gives for a slot on some entities, with the axes (entities, unknowns, ...)."""
        slots, entities = self._nodes
        if len(self.slots) == 1 and slots.min(initial=0) >= 0:
            part = of_slot(next(iter(self.slots.values())), entities)
            return part.reshape(-1, *part.shape[2:])
        values = None
        for i, slot in self.slots.items():
            nodes = np.flatnonzero(slots == i)
            part = of_slot(slot, entities[nodes])
            values = np.zeros((self.numbering.kept, *part.shape[2:]), part.dtype) if values is None else values
            values[self.numbering.node_starts[nodes, None] + np.arange(slot.size)] = part
        return np.zeros(0, np.int16) if values is None else values

    def _labels_of(self, slot: Slot) -> np.ndarray:
        """A basis that only the kernels know counts as being of high degree."""
        dimension, labels = self.view.dimension(slot.kind), []
        for (field, component), _ in slot.offsets:
            for mode in self.fields[field].modes:
                degree = next(t for t in range(mode + 1) if not dimension or monomials.count(dimension, t) > mode)
                labels.append((field, component, degree if self.fields[field].plain else 2))
        return np.array(labels, np.int16).T

    @cached_property
    def labels(self) -> np.ndarray:
        """Rows for the field, the component and the degree."""

        def label(which: int) -> np.ndarray:
            return self.by_row(lambda slot, entities: np.tile(self._labels_of(slot)[which], (len(entities), 1)))

        return np.array([label(which) for which in range(3)])

    @cached_property
    def unknowns(self) -> Unknowns:
        numbering, count = self.numbering, self.numbering.free_nodes
        dimensions = [-1 if slot.kind == "global" else self.view.dimension(slot.kind) for slot in numbering.slots]
        slots, entities = (each[:count] for each in self._nodes)
        field, component, degree = self.labels[:, : numbering.free]
        starts, names = numbering.node_starts[: count + 1], tuple(space.name for space in self.fields)
        entity_dims = np.array(dimensions, np.int8).take(slots)
        return Unknowns(self.view.mesh, starts, entity_dims, entities, field, component, degree, names)
