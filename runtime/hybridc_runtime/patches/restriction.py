"""Carry fields and data from a mesh to copies of its cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, settle_numbers
from hybridc_runtime.fields import Field, PolynomialField, Solution, bind
from hybridc_runtime.fields.topology import same_mesh
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.patches.sets import Patches, PerPatch
from hybridc_runtime.patches.union import Union

Originals = Mapping[int, np.ndarray]  # by dimension, what each entity is a copy of


def original_rows(field: Field, original: Mesh, originals: Originals) -> np.ndarray:
    """A field has a row for each entity or, if it is sided, for each facet of each cell."""
    return original.cell_facets.positions(originals[original.dim]) if field.sided else originals[field.entity_dim]


def restricted(field: Field, mesh: Mesh, originals: Originals) -> Field:
    if not isinstance(field, PolynomialField):
        return RestrictedField(field, mesh, originals)
    rows = original_rows(field, field.mesh, originals)
    arrays = field.origins[rows], field.frames[rows], field.coefficients[rows]
    return PolynomialField(
        mesh, field.name, field.entity_dim, field.degree, field.shape, *arrays, field.quadrature_degree, field.sided
    )


class RestrictedField(Field):
    def __init__(self, field: Field, mesh: Mesh, originals: Originals) -> None:
        super().__init__(
            mesh, field.name, field.entity_dim, field.degree, field.shape, field.quadrature_degree, field.sided
        )
        self._field, self._originals = field, originals

    def same_as(self, other: object) -> bool:
        return self is other and self._field.same_as(self._field)

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        cells = self._originals[self.mesh.dim][cells]
        entities = None if entities is None else self._originals[entity_dim][entities]
        try:
            return self._field.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
        except DataError as error:
            settle_numbers(error)
            raise


def carried(name: str, value: Any, shape: Shape, patches: Patches) -> Callable[[Union], Any]:
    """Check a data value against the whole mesh. The result gives the same data for any union of its patches."""
    mesh = patches.mesh
    if isinstance(value, PerPatch):
        if value.values.shape != (len(patches), *shape):
            raise DataError(
                f"'{name}' needs values per patch of shape {(len(patches), *shape)}, not {value.values.shape}."
            )
        return lambda union: value.values[union.indices[union.owners[mesh.dim]]]
    if isinstance(value, Mapping) and not isinstance(value, Solution):
        pieces = {id(piece): carried(f"{name}[{tag!r}]", piece, shape, patches) for tag, piece in value.items()}
        return partial(_carried_by_tag, {tag: id(piece) for tag, piece in value.items()}, pieces)
    data = bind(name, value, shape, mesh, varying=True)
    if (uniform := data.uniform) is not None:
        return lambda union: uniform
    if (per_cell := data.per_cell) is not None:
        return lambda union: per_cell[union.originals[mesh.dim]]
    if isinstance(value, Field) and same_mesh(value.mesh, mesh):
        return lambda union: restricted(value, union.mesh, union.originals)
    return lambda union: value


def _carried_by_tag(keys: Mapping[Any, int], pieces: Mapping[int, Callable[[Union], Any]], union: Union) -> Any:
    """Tags may overlap where they were given the very same value, so that stays one object."""
    values = {key: piece(union) for key, piece in pieces.items()}
    return {tag: values[key] for tag, key in keys.items()}
