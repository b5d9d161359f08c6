"""Walk over the simplices of a mesh's cells, facets, edges or vertices, a bounded batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations
from math import factorial
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from hybridc_runtime.arrays import cross, norm
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.points import Request
from hybridc_runtime.fields.topology import once_per_mesh, owning_cells
from hybridc_runtime.mesh.subdivision import subdivide_cells, triangulate_facets
from hybridc_runtime.quadrature import simplex_rule

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

BATCH_POINTS = 1 << 15  # temporaries of this size stay in cache
_BATCH_ENTITIES = 1 << 12
MAX_SUBDIVISIONS = 64


class Source(Protocol):
    """A field or data."""

    def at(self, x: np.ndarray, cells: np.ndarray, *, entity_dim: int, entities: np.ndarray | None) -> np.ndarray: ...


class Simplices(NamedTuple):
    """Corners (n, entity_dim + 1, dim), and for each simplex its row of the field, its cell and its entity."""

    corners: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    entities: np.ndarray

    def batches(self, points_each: int) -> Iterator[Simplices]:
        step = max(1, BATCH_POINTS // points_each)
        for start in range(0, len(self.rows), step):
            yield Simplices(*(array[start : start + step] for array in self))

    def request(self, reference: np.ndarray) -> Request:
        """For values at the images of the reference points."""
        x, place = self.points(reference), reference.shape[1]
        return Request(x, self.cells[None], place, None if place == len(x) else self.entities[None], ())

    def sample(self, source: Source, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of the reference points, and the values of a field or of data there."""
        request = self.request(reference)
        return request.x, source.at(request.x, request.cells, entity_dim=request.place, entities=request.entities)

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


def simplices_of(mesh: Mesh, entity_dim: int, sided: bool, chunk: int = _BATCH_ENTITIES) -> Iterator[Simplices]:
    """All entities of a dimension, or if `sided` each facet of each cell, in order and `chunk` at a time."""
    cells = mesh.cell_facets.owners if sided else owning_cells(mesh, entity_dim)
    used = np.flatnonzero(cells >= 0)
    for first in range(0, len(used), chunk):
        rows = used[first : first + chunk]
        offsets, corners = split_entities(mesh, entity_dim, mesh.cell_facets.values[rows] if sided else rows)
        rows = np.repeat(rows, np.diff(offsets))
        yield Simplices(corners, rows, cells[rows], mesh.cell_facets.values[rows] if sided else rows)


def simplex_batches(mesh: Mesh, entity_dim: int, sided: bool, points_each: int) -> Iterator[Simplices]:
    for simplices in simplices_of(mesh, entity_dim, sided):
        yield from simplices.batches(points_each)


@once_per_mesh
def _known_rules(mesh: Mesh) -> dict[tuple[int, bool, int | None], dict[Request, None]]:
    return {}


def rule_requests(mesh: Mesh, entity_dim: int, sided: bool, degree: int | None) -> dict[Request, None]:
    """What an integral by the rule of that degree asks for; without a degree, the corners of the simplices."""
    known, key = _known_rules(mesh), (entity_dim, sided, degree)
    if key not in known:
        reference = np.eye(entity_dim + 1)[:, 1:] if degree is None else simplex_rule(entity_dim, degree)[0]
        batches = simplex_batches(mesh, entity_dim, sided, len(reference))
        known[key] = {batch.request(reference).kept(): None for batch in batches}
    return known[key]


def lattice(dim: int, subdivisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, dim) of the unit simplex, and its subdivisions**dim equal, positively oriented pieces."""
    if isinstance(subdivisions, bool) or not isinstance(subdivisions, Integral):
        raise DataError(f"subdivisions must be a whole number, not {subdivisions!r}.")
    if not 1 <= (count := int(subdivisions)) <= MAX_SUBDIVISIONS:
        raise DataError(f"An edge can be cut into 1 to {MAX_SUBDIVISIONS} subdivisions, not {count}.")
    if dim == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), np.intp)
    # Kuhn's triangulation of a grid of cubes contains the simplex count >= s[0] >= s[1] >= ... >= 0.
    walks = [np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[list(p)]]) for p in permutations(range(dim))]
    starts = np.indices((count,) * dim).reshape(dim, -1).T
    pieces = (starts[:, None, None] + np.cumsum(walks, axis=1)).reshape(-1, dim + 1, dim)
    pieces = -np.diff(pieces, axis=2, append=0)
    pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
    inverted = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
    pieces[inverted, :2] = pieces[inverted, 1::-1]
    points, numbers = np.unique(pieces.reshape(-1, dim), axis=0, return_inverse=True)
    return points / count, numbers.reshape(-1, dim + 1)
