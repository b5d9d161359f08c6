"""Look-ups in a mesh that fields and data share."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from hybridc_runtime.mesh.data import MeshData

T = TypeVar("T")


def once_per_mesh(function: Callable[[MeshData], T]) -> Callable[[MeshData], T]:
    """Keep the result for as long as the mesh lives. The result must not refer to the mesh."""
    results: WeakKeyDictionary[MeshData, T] = WeakKeyDictionary()

    @wraps(function)
    def cached(mesh: MeshData) -> T:
        if mesh not in results:
            results[mesh] = function(mesh)
        return results[mesh]

    return cached


def same_mesh(a: MeshData, b: MeshData) -> bool:
    """Whether both have the same cells, facets and vertices under the same numbers."""
    return a is b or (
        np.array_equal(a.points, b.points) and a.cell_facets == b.cell_facets and a.facet_vertices == b.facet_vertices
    )


def same_curves(a: MeshData, b: MeshData) -> bool:
    """Whether both are straight, or bend the same facets in the same way."""
    if a.curves is None or b.curves is None:
        return a.curves is b.curves
    return np.array_equal(a.curves.facets, b.curves.facets) and np.array_equal(a.curves.nodes, b.curves.nodes)


def entity_name(mesh: MeshData, entity_dim: int) -> str:
    return {0: "vertex", 1: "edge", mesh.dim - 1: "facet", mesh.dim: "cell"}[entity_dim]


def owning_cells(mesh: MeshData, entity_dim: int) -> np.ndarray:
    """For each entity, a cell that holds it; -1 for a vertex that no cell uses."""
    if entity_dim == mesh.dim:
        return np.arange(mesh.num_cells)
    if entity_dim == mesh.dim - 1:
        return mesh.facet_cells[:, 0]
    entities = mesh.faces(mesh.dim, entity_dim)
    cells = np.full(mesh.num_faces(entity_dim), -1, np.int32)
    np.maximum.at(cells, entities.values, entities.owners)
    return cells


def side_numbers(mesh: MeshData, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The position of each (cell, facet) pair in mesh.cell_facets.values."""
    return _sides_of_facets(mesh)[facets, (mesh.facet_cells[facets, 1] == cells).astype(np.intp)]


@once_per_mesh
def _sides_of_facets(mesh: MeshData) -> np.ndarray:
    facets = mesh.cell_facets.values
    sides = np.zeros((mesh.num_facets, 2), np.int64)
    sides[facets, (mesh.facet_cells[facets, 1] == mesh.cell_facets.owners).astype(np.intp)] = np.arange(len(facets))
    return sides
