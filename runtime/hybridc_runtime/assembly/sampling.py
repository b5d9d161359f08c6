"""Evaluate Coefficients in Python, at the quadrature points of some chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hybridc_runtime.assembly.chunks import Chunk
from hybridc_runtime.assembly.constants import two_values
from hybridc_runtime.assembly.inputs import Inputs, Points
from hybridc_runtime.fields import Data
from hybridc_runtime.fields.values import CallableData

Uses = Mapping[tuple[str, tuple[int, ...]], list[tuple[int, int]]]


def sample(inputs: Inputs, wanted: Mapping[Points, Uses], chunks: list[Chunk]) -> list[np.ndarray]:
    """Point each chunk's samples at their values. The caller keeps the returned arrays while the kernels run."""
    alive, is_periodic = [], inputs.view.representatives("facet") is not None
    for (index, side), uses in wanted.items():
        active = [chunk for chunk in chunks if inputs.setup.reaches(index, chunk.group)]
        if not active:
            continue
        points = _Points(inputs, active, index, side or 0, nudge=side is not None)
        opposite = _Points(inputs, active, index, 1, nudge=False) if side is None else None
        for (name, derivative), components in uses.items():
            data = inputs.data[name]
            values = points.evaluate(data, derivative)
            # A function of x has one value on both sides, unless they are those of a periodic seam.
            if opposite is not None and (is_periodic or not isinstance(data, CallableData)):
                points.check_agreement(name, data, derivative, values, opposite)
            for place, component in components:
                alive.append(np.ascontiguousarray(values.reshape(-1, *values.shape[-3:])[component]))
                for chunk, start in points.starts(alive[-1]):
                    chunk.samples[place] = start, 1
    return alive


class _Points:
    """`x` has shape (dim, simplices, points of the rule, lanes), with the chunks one after another."""

    def __init__(self, inputs: Inputs, chunks: list[Chunk], index: int, side: int, nudge: bool) -> None:
        self.inputs, self.chunks, self.rule = inputs, chunks, inputs.kernel.rules[index]
        setup, compiled = inputs.setup, inputs.view.compiled
        lanes, rule, where = compiled.lanes, setup.rules + index, setup.where(index, side, nudge)
        capacity = sum(-(-len(chunk) // lanes) * setup.rows(index, chunk.group) for chunk in chunks)
        x = np.empty((compiled.dim, capacity, rule.size, lanes))
        cells, entities = np.empty((2, capacity, 1, lanes), np.int32)
        pointers = [compiled.pointer(array) for array in (x, cells, entities)]
        rows, self._first_rows = compiled.ffi.new("int64_t *"), []
        for chunk in chunks:
            self._first_rows.append(rows[0])
            chunk.call(compiled.lib.hc_points, *where.values(), rule, capacity, rows, *pointers)
            if side != where["side"]:  # the points are those of the other cell's edges or vertices
                items = np.arange(chunk.items.start, chunk.items.stop + -len(chunk) % lanes).clip(
                    max=chunk.items.stop - 1
                )
                seen_from = chunk.group.cells[side, items].reshape(-1, 1, lanes)
                cells[self._first_rows[-1] : rows[0]] = seen_from.repeat(setup.rows(index, chunk.group), axis=0)
        self.x, self.cells, self.entities = x[:, : rows[0]], cells[: rows[0]], entities[: rows[0]]

    def starts(self, values: np.ndarray) -> Iterator[tuple[Chunk, Any]]:
        compiled = self.inputs.view.compiled
        first = compiled.ffi.cast("double *", compiled.pointer(values))
        return ((chunk, first + row * values[0].size) for chunk, row in zip(self.chunks, self._first_rows))

    def evaluate(self, data: Data, derivative: tuple[int, ...], x: np.ndarray | None = None) -> np.ndarray:
        """At its own points, or at others of the same shape."""
        kind, cells, x = self.rule.site.kind, self.cells, self.x if x is None else x

        def at(x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
            if kind == "cell":
                return data.at(x, cells, derivative=derivative)
            dimension = self.inputs.view.dimension(kind)
            return data.at(x, cells, entity_dim=dimension, entities=entities, derivative=derivative)

        masked, holds = ((self.rule.mask, self.entities), (self.rule.within, cells)), self.inputs.setup.holds
        conditions = [holds(mask, cells[:, 0], numbers[:, 0]) for mask, numbers in masked if mask]
        if not conditions or (active := conditions[0] & conditions[-1]).all():
            return at(x, cells, self.entities)
        # Data is never evaluated outside the set where the form asks for it.
        values = np.zeros(data.shape + self.x.shape[1:])
        if active.any():
            chosen = (numbers[:, 0][active][:, None] for numbers in (cells, self.entities))
            values.swapaxes(-1, -2)[..., active, :] = at(x.swapaxes(-1, -2)[:, active], *chosen)
        return values

    def check_agreement(
        self, name: str, data: Data, derivative: tuple[int, ...], ours: np.ndarray, opposite: _Points
    ) -> None:
        gaps, size = np.abs(ours - opposite.evaluate(data, derivative)), np.abs(ours).max()
        if gaps.max() > 1e-10 * size:  # both may be zeros spoilt by rounding, so take the size inside the cells too
            centres = np.moveaxis(self.inputs.view.mesh.cell_centroids[self.cells], -1, 0)
            size = max(size, np.abs(self.evaluate(data, derivative, 0.7 * self.x + 0.3 * centres)).max())
        if (apart := gaps > 1e-10 * size).any():
            row, _, lane = np.argwhere(apart)[0][-3:]
            raise two_values(name, (self.cells[row, 0, lane], opposite.cells[row, 0, lane]))
