"""A field seen on some of the cells of its mesh."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np

from hybridc_runtime.arrays import edge_keys, offsets_from, ranges
from hybridc_runtime.fields import Field, PolynomialField
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.sampling import rule_requests
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh


def holds(whole: Mesh, part: Mesh, numbers: Mapping[int, np.ndarray]) -> bool:
    """Whether the part's cells, facets and vertices are those of the whole that have these numbers."""
    dim = part.dim
    if whole.dim != dim or any(each.max() >= whole.num_faces(d) for d, each in numbers.items()):
        return False
    return np.array_equal(whole.points[numbers[0]], part.points) and all(
        np.array_equal(whole.faces(d, s).take(numbers[d]).values, numbers[s][part.faces(d, s).values])
        for d, s in ((dim, dim - 1), (dim - 1, 0))
    )


def edge_numbers(mesh: Mesh, ends: np.ndarray) -> np.ndarray:
    """Of the edges with these pairs of vertices."""
    known = edge_keys(*mesh.faces(1, 0).values.reshape(-1, 2).T)
    order = np.argsort(known)
    return order[np.searchsorted(known, edge_keys(*ends.T), sorter=order)]


def simplex_counts(mesh: Mesh) -> np.ndarray:
    """How many rows of a State each cell has."""
    return np.bincount(np.concatenate([request.cells.ravel() for request in rule_requests(mesh, mesh.dim, False, 0)]))


def restricted(field: Field, part: Mesh, numbers: Mapping[int, np.ndarray]) -> Field:
    """The field on a part of its mesh. Polynomials and States take their rows along, and let go of the whole."""
    cells, whole = numbers[part.dim], field.mesh
    if isinstance(field, StateField):
        counts, values = simplex_counts(whole), field.values
        rows = ranges(offsets_from(counts)[cells], counts[cells])
        return StateField(part, field.name, cast(int, field.quadrature_degree), values[rows])
    view = Restriction(field, part, numbers)
    if not isinstance(field, PolynomialField):
        return view
    rows = whole.cell_facets.positions(cells) if field.sided else view.entities(field.entity_dim)
    layout = part, field.name, field.entity_dim, field.degree, field.shape
    arrays = field.origins[rows], field.frames[rows], field.coefficients[rows]
    return PolynomialField(*layout, *arrays, field.quadrature_degree, field.sided).living_on(view.region)


class Restriction(Field):
    """`numbers` gives, by dimension, the number in the field's own mesh of each cell, facet and vertex of `mesh`."""

    def __init__(self, field: Field, mesh: Mesh, numbers: Mapping[int, np.ndarray]) -> None:
        super().__init__(
            mesh, field.name, field.entity_dim, field.degree, field.shape, field.quadrature_degree, field.sided
        )
        self.field, self.numbers = field, numbers
        if (whole := field.region) is not None:
            self.living_on(Region(whole.cells[numbers[mesh.dim]], whole.entities[self.entities(field.entity_dim)]))

    def same_as(self, other: object) -> bool:
        return isinstance(other, Restriction) and self.mesh is other.mesh and self.field.same_as(other.field)

    @cached_property
    def _edge_numbers(self) -> np.ndarray:
        return edge_numbers(self.field.mesh, self.numbers[0][self.mesh.faces(1, 0).values.reshape(-1, 2)])

    def entities(self, dimension: int) -> np.ndarray:
        return self._edge_numbers if (numbers := self.numbers.get(dimension)) is None else numbers

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if entities is not None:
            entities = self.entities(entity_dim)[entities]
        cells = self.numbers[self.mesh.dim][cells]
        return self.field.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
