"""The value of a Constant on each cell or entity, as a kernel reads it."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.manifest import Kernel, ValueUse
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.sets import companion
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import DataError, Mention
from hybridc_runtime.fields import Data


def two_values(name: str, cells: np.ndarray | tuple[int, int]) -> DataError:
    return DataError(
        f"'{name}' differs between ",
        Mention("cell", (int(cells[0]), int(cells[1])), "cells {} and {}"),
        f', but stands unrestricted under dS. Write {name}("+"), {name}("-") or avg({name}) in the form.',
    )


def constant_table(view: MeshView, kernel: Kernel, use: ValueUse, data: Data) -> tuple[np.ndarray, int, int]:
    """A component's values, with the strides for the cell and for the entity."""
    if data.uniform is not None:
        return np.array([data.uniform.flat[use.component]]), 0, 0
    if data.per_cell is not None and not use.both_sides:
        return np.ascontiguousarray(data.per_cell.reshape(view.mesh.num_cells, -1)[:, use.component]), 1, 0
    kind, table = use.site.kind, None if use.site.kind == "cell" else view.cell_entities(use.site.kind)
    cells, entities = (np.arange(view.mesh.num_cells),) * 2 if table is None else (table.owners, table.values)
    for mask in filter(None, (use.mask, Mask("facet", None, "interior") if kernel.interface else None)):
        needed = view.sets.mask_in(kernel, mask)[entities]
        if others := companion(mask):
            needed |= view.sets.mask(others)[cells]
        cells, entities = cells[needed], entities[needed]
    if use.within is not None:
        needed = view.sets.mask(use.within)[cells]
        cells, entities = cells[needed], entities[needed]
    if targets := view.sets.targets(kernel):
        needed = targets.cells[cells]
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
