"""A field seen on some of the cells of its mesh."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hybridc_runtime.arrays import edge_keys
from hybridc_runtime.fields import Field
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


class Restriction(Field):
    """`numbers` gives, by dimension, the number in the field's own mesh of each cell, facet and vertex of `mesh`."""

    def __init__(self, field: Field, mesh: Mesh, numbers: Mapping[int, np.ndarray]) -> None:
        super().__init__(
            mesh, field.name, field.entity_dim, field.degree, field.shape, field.quadrature_degree, field.sided
        )
        self.field, self.numbers = field, numbers

    def same_as(self, other: object) -> bool:
        return isinstance(other, Restriction) and self.mesh is other.mesh and self.field.same_as(other.field)

    @cached_property
    def _edge_numbers(self) -> np.ndarray:
        known = edge_keys(*self.field.mesh.faces(1, 0).values.reshape(-1, 2).T)
        wanted = edge_keys(*self.numbers[0][self.mesh.faces(1, 0).values.reshape(-1, 2).T])
        order = np.argsort(known)
        return order[np.searchsorted(known, wanted, sorter=order)]

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if entities is not None:
            numbers = self.numbers.get(entity_dim)
            entities = (self._edge_numbers if numbers is None else numbers)[entities]
        cells = self.numbers[self.mesh.dim][cells]
        return self.field.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
