"""Walk over the simplices of a mesh's cells, facets, edges or vertices, a bounded batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from math import factorial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime.fields.topology import owning_cells
from hybridc_runtime.mesh.arrays import cross, norm
from hybridc_runtime.mesh.subdivision import subdivide_cells, triangulate_facets

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

BATCH_POINTS = 1 << 15  # temporaries of this size stay in cache
_BATCH_ENTITIES = 1 << 12


class Simplices(NamedTuple):
    """Corners (n, entity_dim + 1, dim), and for each simplex its row of the field, its cell and its entity."""

    corners: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    entities: np.ndarray

    def points(self, reference: np.ndarray) -> np.ndarray:
        """The images (dim, points, n) of points (points, entity_dim) of the unit simplex."""
        corners = np.ascontiguousarray(self.corners.transpose(2, 1, 0))
        return corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])

    def measures(self) -> np.ndarray:
        edges = (self.corners[:, 1:] - self.corners[:, :1]).transpose(1, 2, 0)
        if len(edges) < 2:
            return norm(edges[0]) if len(edges) else np.ones(len(self.rows))
        spanned = cross(edges[0], edges[1])
        if len(edges) == 3:
            spanned = (spanned * edges[2]).sum(axis=0)
        return (np.abs(spanned) if spanned.ndim == 1 else norm(spanned)) / factorial(len(edges))


def split_entities(mesh: Mesh, entity_dim: int, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and the corners of the simplices that make up each of the entities."""
    if entity_dim == mesh.dim:
        return subdivide_cells(mesh, entities)
    if entity_dim == 2:
        offsets, vertices = triangulate_facets(mesh, entities)
        return offsets, mesh.points[vertices]
    vertices = mesh.faces(entity_dim, 0).values.reshape(-1, entity_dim + 1)[entities]
    return np.arange(len(entities) + 1), mesh.points[vertices]


def simplex_batches(mesh: Mesh, entity_dim: int, sided: bool, points_each: int) -> Iterator[Simplices]:
    """All entities of a dimension, or if `sided` each facet of each cell, in order."""
    cells = mesh.cell_facets.owners if sided else owning_cells(mesh, entity_dim)
    used = np.flatnonzero(cells >= 0)
    step = max(1, BATCH_POINTS // points_each)
    for first in range(0, len(used), _BATCH_ENTITIES):
        rows = used[first : first + _BATCH_ENTITIES]
        offsets, corners = split_entities(mesh, entity_dim, mesh.cell_facets.values[rows] if sided else rows)
        rows = np.repeat(rows, np.diff(offsets))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            yield Simplices(
                corners[start : start + step], part, cells[part], mesh.cell_facets.values[part] if sided else part
            )
