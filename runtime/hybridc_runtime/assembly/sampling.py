"""Evaluate Coefficients at the quadrature points of some chunks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hybridc_runtime.assembly.chunks import Chunk
from hybridc_runtime.assembly.inputs import Inputs, two_values
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import C_KINDS
from hybridc_runtime.fields import Data


def sample(inputs: Inputs, chunks: list[Chunk]) -> list[np.ndarray]:
    """Point each chunk's samples at their values. The caller keeps the returned arrays while the kernels run."""
    alive = []
    for (index, side), uses in inputs.varying.items():
        rule = inputs.kernel.rules[index]
        # Where a mask is empty, the kernel reads no samples.
        active = [
            c for c in chunks if not rule.mask or inputs.members[rule.mask][c.group.entities(rule.site, c.items)].any()
        ]
        if not active:
            continue
        points = _Points(inputs, active, index, side or 0, nudge=side is not None)
        others = _Points(inputs, active, index, 1, nudge=False).cells if side is None else None
        for (name, derivative), components in uses.items():
            data = inputs.data[name]
            values = points.evaluate(data, derivative, points.cells)
            if others is not None and data.same_as(data):  # a function of x has one value on both sides
                _check_agreement(name, values, points.evaluate(data, derivative, others), points.cells, others)
            for place, component in components:
                alive.append(np.ascontiguousarray(values.reshape(-1, *values.shape[-3:])[component]))
                for chunk, start in points.starts(alive[-1]):
                    chunk.samples[place] = start, 1
    return alive


class _Points:
    """`x` has shape (dim, simplices, points of the rule, lanes), with the chunks one after another."""

    def __init__(self, inputs: Inputs, chunks: list[Chunk], index: int, side: int, nudge: bool) -> None:
        self.inputs, self.chunks, self.rule = inputs, chunks, inputs.kernel.rules[index]
        compiled, site = inputs.view.compiled, self.rule.site
        lanes, rule = compiled.lanes, inputs.rules + index
        capacity = sum(
            -(-len(chunk) // lanes) * entities_at(site, chunk.group.counts) * inputs.simplices(site, chunk.group)
            for chunk in chunks
        )
        x = np.empty((compiled.dim, capacity, rule.size, lanes))
        cells, entities = np.empty((2, capacity, 1, lanes), np.int32)
        pointers = [compiled.pointer(array) for array in (x, cells, entities)]
        rows, self._first_rows = compiled.ffi.new("int64_t *"), []
        for chunk in chunks:
            self._first_rows.append(rows[0])
            where = C_KINDS[site.kind], side, site.shared, nudge and site.kind == "facet"
            chunk.call(compiled.lib.hc_points, *where, rule, capacity, rows, *pointers)
        self.x, self.cells, self.entities = x[:, : rows[0]], cells[: rows[0]], entities[: rows[0]]

    def starts(self, values: np.ndarray) -> Iterator[tuple[Chunk, Any]]:
        compiled = self.inputs.view.compiled
        first = compiled.ffi.cast("double *", compiled.pointer(values))
        return ((chunk, first + row * values[0].size) for chunk, row in zip(self.chunks, self._first_rows))

    def evaluate(self, data: Data, derivative: tuple[int, ...], cells: np.ndarray) -> np.ndarray:
        kind = self.rule.site.kind

        def at(x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
            if kind == "cell":
                return data.at(x, cells, derivative=derivative)
            dimension = self.inputs.view.dimension(kind)
            return data.at(x, cells, entity_dim=dimension, entities=entities, derivative=derivative)

        masked = (self.rule.mask, self.entities), (self.rule.within, cells)
        conditions = [self.inputs.members[mask][numbers[:, 0]] for mask, numbers in masked if mask]
        if not conditions or (active := conditions[0] & conditions[-1]).all():
            return at(self.x, cells, self.entities)
        # Data is never evaluated outside the set where the form asks for it.
        values = np.zeros(data.shape + self.x.shape[1:])
        if active.any():
            chosen = (numbers[:, 0][active][:, None] for numbers in (cells, self.entities))
            values.swapaxes(-1, -2)[..., active, :] = at(self.x.swapaxes(-1, -2)[:, active], *chosen)
        return values


def _check_agreement(name: str, ours: np.ndarray, theirs: np.ndarray, cells: np.ndarray, others: np.ndarray) -> None:
    apart = np.abs(ours - theirs) > 1e-10 * np.abs(ours).max()
    if apart.any():
        row, _, lane = np.argwhere(apart)[0][-3:]
        raise two_values(name, (cells[row, 0, lane], others[row, 0, lane]))
