"""Where a field with on= lives, which decides its value on the surface of that part of the mesh."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime.mesh.lookups import owning_cells

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class Region(NamedTuple):
    """A truth value for each cell, and one for each entity of the field's dimension."""

    cells: np.ndarray
    entities: np.ndarray

    def priorities(self, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
        """Of entities seen from cells, from 0 to TOP_PRIORITY. Where several meet, the highest gives the value."""
        return 2 * self.entities[entities] + self.cells[cells]

    def owning_cells(self, mesh: Mesh, entity_dim: int) -> np.ndarray:
        """For each facet, edge or vertex a cell that holds it: one of the region, if there is any."""
        owners, own = owning_cells(mesh, entity_dim).copy(), np.flatnonzero(self.cells)
        held = mesh.faces(mesh.dim, entity_dim).take(own)
        owners[held.values] = own[held.owners]
        return owners


TOP_PRIORITY = 3


def union_of(regions: Iterable[Region | None]) -> Region | None:
    """Of those that there are. A field that lives everywhere has none, and prefers no side."""
    known = [region for region in regions if region is not None]
    return Region(*(np.logical_or.reduce(masks) for masks in zip(*known))) if known else None
