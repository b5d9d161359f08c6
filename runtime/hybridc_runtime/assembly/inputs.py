"""The rules, masks and data that one run of a kernel reads."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import Kernel, ValueUse
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.entities import Mask, Site
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data
from hybridc_runtime.quadrature import simplex_rule


def two_values(name: str, cells: Any) -> DataError:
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
        self.members = {
            m: view.mask(m) & False if interior and m.kind != "cell" else view.mask(m) for m in kernel.masks
        }
        self.masks = ffi.new("uint8_t *[]", [pointer(self.members[mask]) for mask in kernel.masks])
        self._values = [_constant_table(view, use, data[use.name], kernel.interface) for use in kernel.values]
        self.values = ffi.new("hc_value[]", [(pointer(table), *strides) for table, *strides in self._values])
        self.c_fields = {"rules": self.rules, "masks": self.masks, "values": self.values}
        self._uniform: dict[int, np.ndarray] = {}
        self.varying: dict[tuple[int, int | None], dict[tuple[str, tuple[int, ...]], list[tuple[int, int]]]] = {}
        for points, uses in kernel.samples.items():
            for (name, derivative), components in uses.items():
                if (value := data[name].uniform) is None:
                    self.varying.setdefault(points, {})[name, derivative] = components
                    continue
                for index, component in components:
                    self._uniform[index] = np.full(view.compiled.lanes, 0.0 if derivative else value.flat[component])

    def points_per_entity(self, rule: int, group: Group) -> int:
        """An upper bound."""
        return self.simplices(self.kernel.rules[rule].site, group) * len(self._rules[rule][1])

    def sampled_points(self, group: Group) -> int:
        """At most how many points of an item the data is evaluated at in one go."""
        sites = ((rule, self.kernel.rules[rule].site) for rule, _ in self.varying)
        return max(
            (self.points_per_entity(rule, group) * entities_at(site, group.counts) for rule, site in sites), default=0
        )

    def simplices(self, site: Site, group: Group) -> int:
        return {"cell": group.c.cell_simplices, "facet": group.c.facet_simplices}.get(site.kind, 1)

    def new_samples(self) -> Any:
        samples = self.view.compiled.ffi.new("hc_samples[]", self.kernel.sample_count)
        for index, lanes in self._uniform.items():
            samples[index].values = self.view.compiled.pointer(lanes)
        return samples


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
        raise two_values(use.name, cells[keys == keys[differing[0]]])
    if (by_cell[cells] != values).any():
        raise DataError(
            f"'{use.name}' is a Constant, so it takes cell tags or facet tags. For both, use hc.Coefficient."
        )
    return by_cell, 1, 0
