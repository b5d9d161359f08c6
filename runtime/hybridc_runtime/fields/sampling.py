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
from hybridc_runtime.mesh.curves import curved_rules
from hybridc_runtime.mesh.curves.curved_rules import Bent, BentEdges
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.lookups import once_per_mesh, owning_cells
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
    """Corners (n, entity_dim + 1, dim), and for each simplex its row of the field, its cell and its entity.

    The last ones are curved if there is `bent`. A batch is all straight or all curved, and only a batch has points.
    Those from `first_own` on belong to curved entities.
    """

    corners: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    entities: np.ndarray
    bent: Bent | BentEdges | None = None
    first_own: int | None = None

    def _take(self, part: slice, bent: Bent | BentEdges | None) -> Simplices:
        return Simplices(self.corners[part], self.rows[part], self.cells[part], self.entities[part], bent)

    def _kinds(self) -> list[Simplices]:
        if self.bent is None:
            return [self]
        count = len(self.rows) - len(self.bent.nodes)
        return [self._take(slice(count), None), self._take(slice(count, None), self.bent)]

    def batches(self, points_each: int) -> Iterator[Simplices]:
        step = max(1, BATCH_POINTS // points_each)
        for kind in self._kinds():
            for part in (slice(start, start + step) for start in range(0, len(kind.rows), step)):
                yield kind._take(part, None if kind.bent is None else kind.bent.take(part))

    def rule_batches(
        self, degree: int, own_degree: int | None = None
    ) -> Iterator[tuple[Simplices, np.ndarray, np.ndarray]]:
        """Batches, each with the points and weights of its rule. `own_degree` is that on curved entities."""
        if own_degree is not None and self.first_own is not None:
            yield from self._take(slice(self.first_own), None).rule_batches(degree)
            yield from self._take(slice(self.first_own, None), self.bent).rule_batches(own_degree)
            return
        for kind in self._kinds():
            entity_dim = self.corners.shape[1] - 1
            reference, weights = simplex_rule(entity_dim, degree) if kind.bent is None else kind.bent.rule(degree)
            yield from ((batch, reference, weights) for batch in kind.batches(len(weights)))

    def densities(self, reference: np.ndarray) -> np.ndarray:
        """What the weights at these points multiply: of shape (1, n), or (points, n) on curved simplices."""
        return self.measures()[None] if self.bent is None else self.bent.at(reference)[1].T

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
        if self.bent is not None:
            return np.ascontiguousarray(self.bent.at(reference)[0].T)
        corners = np.ascontiguousarray(self.corners.transpose(2, 1, 0))
        return corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])

    def measures(self) -> np.ndarray:
        """Those of the straight simplices between the corners."""
        edges = (self.corners[:, 1:] - self.corners[:, :1]).transpose(1, 2, 0)
        if len(edges) < 2:
            return norm(edges[0]) if len(edges) else np.ones(len(self.rows))
        spanned = cross(edges[0], edges[1])
        if len(edges) == 3:
            spanned = (spanned * edges[2]).sum(axis=0)
        return (np.abs(spanned) if spanned.ndim == 1 else norm(spanned)) / factorial(len(edges))


def split_entities(mesh: Mesh, entity_dim: int, rows: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> Simplices:
    """The simplices that make up the entities, each of which has a row and a cell."""
    owners, corners, bent = curved_rules.pieces(mesh, entity_dim, entities)
    first_own = None if bent is None else int(np.argmax(curved_rules.are_curved(mesh, entity_dim, entities)[owners]))
    return Simplices(corners, rows[owners], cells[owners], entities[owners], bent, first_own)


def simplices_of(mesh: Mesh, entity_dim: int, sided: bool, chunk: int = _BATCH_ENTITIES) -> Iterator[Simplices]:
    """All entities of a dimension, or if `sided` each facet of each cell, in order and `chunk` at a time."""
    cells = mesh.cell_facets.owners if sided else owning_cells(mesh, entity_dim)
    used = np.flatnonzero(cells >= 0)
    for first in range(0, len(used), chunk):
        rows = used[first : first + chunk]
        yield split_entities(mesh, entity_dim, rows, cells[rows], mesh.cell_facets.values[rows] if sided else rows)


def simplex_batches(mesh: Mesh, entity_dim: int, sided: bool, points_each: int) -> Iterator[Simplices]:
    for simplices in simplices_of(mesh, entity_dim, sided):
        yield from simplices.batches(points_each)


def rule_batches(
    mesh: Mesh, entity_dim: int, sided: bool, degree: int, own_degree: int | None = None
) -> Iterator[tuple[Simplices, np.ndarray, np.ndarray]]:
    for simplices in simplices_of(mesh, entity_dim, sided):
        yield from simplices.rule_batches(degree, own_degree)


@once_per_mesh
def _known_rules(mesh: MeshData) -> dict[tuple[int, bool, int | None, int | None], dict[Request, None]]:
    return {}


def rule_requests(
    mesh: Mesh, entity_dim: int, sided: bool, degree: int | None, own_degree: int | None = None
) -> dict[Request, None]:
    """What an integral by the rule of that degree asks for; without a degree, the corners of the simplices."""
    known, key = _known_rules(mesh), (entity_dim, sided, degree, own_degree)
    if key not in known:
        if degree is None:
            corners = np.eye(entity_dim + 1)[:, 1:]
            requests = (batch.request(corners) for batch in simplex_batches(mesh, entity_dim, sided, len(corners)))
        else:
            batches = rule_batches(mesh, entity_dim, sided, degree, own_degree)
            requests = (batch.request(points) for batch, points, _ in batches)
        known[key] = {request.kept(): None for request in requests}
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
