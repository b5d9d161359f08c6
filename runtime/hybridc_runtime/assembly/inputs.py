"""The rules, masks and data that one run of a kernel reads."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import C_KINDS, Kernel, Mask, Rule, Site, ValueUse
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data
from hybridc_runtime.quadrature import simplex_rule


def _two_values(name: str, cells: Any) -> DataError:
    return DataError(
        f"'{name}' differs between cells {cells[0]} and {cells[1]}, but stands unrestricted under dS. "
        f'Write {name}("+"), {name}("-") or avg({name}) in the form.'
    )


class Inputs:
    """With `interior`, facet masks are empty, as on a cell far from any boundary."""

    def __init__(
        self, view: MeshView, kernel: Kernel, data: Bound, quadrature_degree: int | None, interior: bool = False
    ) -> None:
        self.view, self.kernel, self.data = view, kernel, data
        ffi, pointer = view.compiled.ffi, view.compiled.pointer
        self._rules = [
            simplex_rule(
                view.dimension(r.site.kind),
                r.degree if quadrature_degree is None or not r.adjustable else quadrature_degree,
            )
            for r in kernel.rules
        ]
        self._rules = [(np.ascontiguousarray(points), np.ascontiguousarray(weights)) for points, weights in self._rules]
        self.rules = ffi.new("hc_rule[]", [(len(w), pointer(p), pointer(w)) for p, w in self._rules])
        self._masks = {m: view.mask(m) & False if interior and m.kind != "cell" else view.mask(m) for m in kernel.masks}
        self.masks = ffi.new("uint8_t *[]", [pointer(self._masks[mask]) for mask in kernel.masks])
        self._values = [_constant_table(view, use, data[use.name], kernel.interface) for use in kernel.values]
        self.values = ffi.new("hc_value[]", [(pointer(table), *strides) for table, *strides in self._values])
        self._uniform: dict[int, np.ndarray] = {}
        self._varying: dict[tuple[int, int | None], dict[tuple[str, tuple[int, ...]], list[tuple[int, int]]]] = {}
        for points, uses in kernel.samples.items():
            for (name, derivative), components in uses.items():
                if (value := data[name].uniform) is None:
                    self._varying.setdefault(points, {})[name, derivative] = components
                    continue
                for index, component in components:
                    self._uniform[index] = np.full(view.compiled.lanes, 0.0 if derivative else value.flat[component])

    def points_per_entity(self, rule: int, group: Group) -> int:
        """An upper bound."""
        return self._simplices(self.kernel.rules[rule].site, group) * len(self._rules[rule][1])

    def sampled_points(self, group: Group) -> int:
        """At most how many points of an item the data is evaluated at in one go."""
        sites = ((rule, self.kernel.rules[rule].site) for rule, _ in self._varying)
        return max(
            (self.points_per_entity(rule, group) * entities_at(site, group.counts) for rule, site in sites), default=0
        )

    def _simplices(self, site: Site, group: Group) -> int:
        return {"cell": group.c.cell_simplices, "facet": group.c.facet_simplices}.get(site.kind, 1)

    def new_samples(self) -> Any:
        samples = self.view.compiled.ffi.new("hc_samples[]", self.kernel.sample_count)
        for index, lanes in self._uniform.items():
            samples[index].values = self.view.compiled.pointer(lanes)
        return samples

    def sample(self, worker: Any, group: Group, samples: Any) -> list[np.ndarray]:
        """Evaluate the varying data on the worker's chunk. Returns the arrays that `samples` points into."""
        alive = []
        for (index, side), uses in self._varying.items():
            rule = self.kernel.rules[index]
            if rule.mask and not self._masks[rule.mask][group.entities(rule.site, worker.chunk)].any():
                continue  # the kernel skips it too
            x, cells, entities = self._points(worker, group, index, side or 0, side is not None)
            other = self._points(worker, group, index, 1, False)[1] if side is None else None
            for (name, derivative), components in uses.items():
                values = self._evaluate(self.data[name], rule, derivative, x, cells, entities)
                if other is not None and self.data[name].same_as(self.data[name]):  # a function of x has one value
                    _check_agreement(
                        name,
                        values,
                        self._evaluate(self.data[name], rule, derivative, x, other, entities),
                        cells,
                        other,
                    )
                for place, component in components:
                    alive.append(np.ascontiguousarray(values.reshape(-1, *values.shape[-3:])[component]))
                    samples[place] = self.view.compiled.pointer(alive[-1]), 1
        return alive

    def _points(self, worker: Any, group: Group, index: int, side: int, nudge: bool) -> tuple[np.ndarray, ...]:
        compiled, site, chunk = self.view.compiled, self.kernel.rules[index].site, worker.chunk
        batches = -(-(chunk.stop - chunk.start) // compiled.lanes)
        capacity = batches * entities_at(site, group.counts) * self._simplices(site, group)
        x = np.empty((compiled.dim, capacity, self.rules[index].size, compiled.lanes))
        cells, entities = np.empty((2, capacity, 1, compiled.lanes), np.int32)
        rows = compiled.ffi.new("int64_t *", capacity)
        where = C_KINDS[site.kind], side, site.shared, nudge and site.kind == "facet"
        worker.call(
            compiled.lib.hc_points, *where, self.rules + index, rows, *map(compiled.pointer, (x, cells, entities))
        )
        return x[:, : rows[0]], cells[: rows[0]], entities[: rows[0]]

    def _evaluate(
        self,
        data: Data,
        rule: Rule,
        derivative: tuple[int, ...],
        x: np.ndarray,
        cells: np.ndarray,
        entities: np.ndarray,
    ) -> np.ndarray:
        def at(x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
            if rule.site.kind == "cell":
                return data.at(x, cells, derivative=derivative)
            return data.at(
                x, cells, entity_dim=self.view.dimension(rule.site.kind), entities=entities, derivative=derivative
            )

        conditions = [
            self._masks[mask][each[:, 0]] for mask, each in ((rule.mask, entities), (rule.within, cells)) if mask
        ]
        if not conditions or (active := conditions[0] & conditions[-1]).all():
            return at(x, cells, entities)
        # Data is never evaluated outside the set where the form asks for it.
        values = np.zeros(data.shape + x.shape[1:])
        chosen = (each[:, 0][active][:, None] for each in (cells, entities))
        if active.any():
            values.swapaxes(-1, -2)[..., active, :] = at(x.swapaxes(-1, -2)[:, active], *chosen)
        return values


def _check_agreement(name: str, ours: np.ndarray, theirs: np.ndarray, cells: np.ndarray, others: np.ndarray) -> None:
    apart = np.abs(ours - theirs) > 1e-10 * np.abs(ours).max()
    if apart.any():
        row, _, lane = np.argwhere(apart)[0][-3:]
        raise _two_values(name, (cells[row, 0, lane], others[row, 0, lane]))


def _constant_table(view: MeshView, use: ValueUse, data: Data, interface: bool) -> tuple[np.ndarray, int, int]:
    """A component's values, with the strides for the cell and for the entity."""
    if data.uniform is not None:
        return np.array([data.uniform.flat[use.component]]), 0, 0
    if data.per_cell is not None and not use.both_sides:
        return np.ascontiguousarray(data.per_cell.reshape(view.mesh.num_cells, -1)[:, use.component]), 1, 0
    kind, table = use.site.kind, None if use.site.kind == "cell" else view.cell_entities(use.site.kind)
    cells, entities = (np.arange(view.mesh.num_cells),) * 2 if table is None else (table.owners, table.values)
    for mask in filter(None, (use.mask, Mask("facet", None, "interior") if interface else None)):
        needed = view.mask(mask)[entities]
        cells, entities = cells[needed], entities[needed]
    if use.within is not None:
        needed = view.mask(use.within)[cells]
        cells, entities = cells[needed], entities[needed]
    where = {} if table is None else {"entity_dim": view.dimension(kind), "entities": entities}
    values = data.at(np.zeros((view.mesh.dim, len(cells))), cells, **where)  # type: ignore[arg-type]
    values = values.reshape(int(np.prod(data.shape)), len(cells))[use.component]
    twins = view.representatives(kind) if use.both_sides else None
    by_entity, by_cell = np.ones(view.count(kind)), np.ones(view.mesh.num_cells)
    keys = entities if twins is None else twins[entities]
    by_entity[keys], by_cell[cells] = values, values
    differing = np.flatnonzero(by_entity[keys] != values)
    if not len(differing):
        return by_entity if twins is None else by_entity[twins], 0, 1
    if use.both_sides:
        raise _two_values(use.name, cells[keys == keys[differing[0]]])
    if (by_cell[cells] != values).any():
        raise DataError(
            f"'{use.name}' is a Constant, so it takes cell tags or facet tags. For both, use hc.Coefficient."
        )
    return by_cell, 1, 0
