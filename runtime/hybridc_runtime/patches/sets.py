"""`Patches`: lists of cells, which may overlap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.values import number_array
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.topology.incidence import composed


@dataclass(frozen=True)
class PerPatch:
    """Data with one value for each patch."""

    values: np.ndarray


@dataclass(frozen=True)
class PerPatchState:
    """Data that gives each patch a State of its own. `values` has `row_counts[i]` rows for each patch i in turn."""

    patches: Patches
    model: StateField  # has their name and their rule
    row_counts: np.ndarray
    values: np.ndarray


class Patches:
    """Lists of cell numbers. `patches[i]` holds the distinct cells of patch i in ascending order."""

    def __init__(self, mesh: Mesh, cells: Any) -> None:
        self.mesh = _checked(mesh)
        lists = _as_lists(cells)
        outside = np.flatnonzero((lists.values < 0) | (lists.values >= mesh.num_cells))
        if len(outside):
            patch, cell = lists.owners[outside[0]], lists.values[outside[0]]
            raise DataError(f"Patch {patch} lists cell {cell}, but the mesh has cells 0 to {mesh.num_cells - 1}.")
        if not len(lists.values):
            raise DataError("No patch holds a cell.")
        self._cells = Ragged.from_pairs(lists.owners, lists.values, len(lists))

    @classmethod
    def cells(cls, mesh: Mesh) -> Patches:
        """Patch i is cell i alone."""
        return cls(mesh, np.arange(_checked(mesh).num_cells)[:, None])

    @classmethod
    def vertex_stars(cls, mesh: Mesh) -> Patches:
        """Patch i holds the cells around vertex i."""
        return cls(mesh, _cells_around(_checked(mesh), 0)[1])

    @classmethod
    def facets(cls, mesh: Mesh) -> Patches:
        """Patch i holds the one or two cells of facet i."""
        return cls(mesh, _cells_around(mesh, _checked(mesh).dim - 1)[1])

    def grown(self, layers: int = 1, through: str = "vertices") -> Patches:
        """The same patches with layers of neighbours, which share "vertices" or "facets" with them."""
        if isinstance(layers, bool) or not isinstance(layers, Integral) or layers < 0:
            raise DataError(f"layers must be a whole number from 0 on, not {layers!r}.")
        if through not in ("vertices", "facets"):
            raise DataError(f"Patches grow through 'vertices' or 'facets', not {through!r}.")
        neighbours = composed(*_cells_around(self.mesh, 0 if through == "vertices" else self.mesh.dim - 1))
        cells = self._cells
        for _ in range(layers):
            cells, before = composed(cells, neighbours), cells
            if cells == before:
                break
        return type(self)(self.mesh, cells)

    def per_patch(self, values: Any) -> PerPatch:
        """Data that takes `values[i]` on patch i."""
        array = number_array("per_patch was given", values, complex)
        array = np.array(array if array.imag.any() else array.real)
        if array.shape[:1] != (len(self),):
            raise DataError(f"per_patch takes one value for each of the {len(self)} patches, not shape {array.shape}.")
        if not np.isfinite(array).all():
            raise DataError(f"per_patch was given NaN or infinity for patch {np.argwhere(~np.isfinite(array))[0, 0]}.")
        return PerPatch(array)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, index: int) -> np.ndarray:
        if not isinstance(index, Integral):
            raise DataError(f"Patches are indexed by one whole number, not {index!r}.")
        return self._cells[index]

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._cells)

    def __repr__(self) -> str:
        counts = self._cells.counts
        return f"<Patches: {len(self)} of {counts.min()} to {counts.max()} cells, on {self.mesh.num_cells} cells>"


def _checked(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise DataError(f"Patches are made on a mesh, such as hc.read_mesh(path) gives, not {type(mesh).__name__}.")
    if mesh.is_distributed:
        raise DataError("Patches need a whole mesh, not one rank's part of a distributed one.")
    return mesh


def _as_lists(cells: Any) -> Ragged:
    try:
        if isinstance(cells, Ragged) or (isinstance(cells, np.ndarray) and cells.dtype != bool):
            return Ragged.from_lists(cells)
        rows = list(cells)
        if not any(isinstance(next(iter(row), 0), (bool, np.bool_)) for row in rows):
            return Ragged.from_lists(rows)
    except (MeshError, TypeError):
        pass
    raise DataError("Patches takes a list of whole cell numbers for each patch, such as [[0, 1], [1, 2, 5]].")


def _cells_around(mesh: Mesh, dimension: int) -> tuple[Ragged, Ragged]:
    """Each cell's entities, and each entity's cells. Of periodic twins, the representative has them all."""
    entities, twins = mesh.faces(mesh.dim, dimension), mesh.identified(dimension)
    entities = entities if twins is None else entities.with_values(twins[entities.values])
    return entities, entities.transposed(mesh.num_faces(dimension))
