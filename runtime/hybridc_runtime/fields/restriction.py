"""Carry fields and data from a whole mesh to a part of it: a rank's cells, or copies of the cells of some patches.

A part is a mesh of its own. For its entities of dimension d, `originals[d]` gives their numbers in the whole mesh.
Several entities may have one original. Edges in 3D may be left out, and are then found by their vertices.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from hybridc_runtime.arrays import edge_keys, offsets_from, ranges
from hybridc_runtime.errors import Renumbering, settling_numbers
from hybridc_runtime.fields.complex_values import ComplexField
from hybridc_runtime.fields.field import Field, PolynomialField, StateField
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.sampled import PointValues, state_points
from hybridc_runtime.fields.solution import Solution
from hybridc_runtime.fields.values import Data, Shape
from hybridc_runtime.mesh import Mesh

Originals = Mapping[int, np.ndarray]


class Restriction:
    """From a mesh of `total_cells` cells to its part `mesh`.

    An error in a field of the whole mesh keeps that mesh's numbers, unless it is itself a part and has a `renumber`.
    """

    def __init__(self, mesh: Mesh, originals: Originals, total_cells: int, renumber: Renumbering | None = None) -> None:
        self.mesh = mesh
        self.originals = originals
        self.total_cells = total_cells
        self.renumber = renumber
        self.cells = originals[mesh.dim]

    def starts_from(self, whole: Mesh) -> bool:
        """Whether the part's cells, facets and vertices are those that have their original numbers in this mesh."""
        part, originals = self.mesh, self.originals
        if whole.dim != part.dim or whole.num_cells != self.total_cells:
            return False
        if any(numbers.max() >= whole.num_faces(d) for d, numbers in originals.items()):
            return False
        return np.array_equal(whole.points[originals[0]], part.points) and all(
            np.array_equal(whole.faces(d, s).take(originals[d]).values, originals[s][part.faces(d, s).values])
            for d, s in ((part.dim, part.dim - 1), (part.dim - 1, 0))
        )

    def field(self, field: Field) -> Field:
        """A real field on the part. Polynomials and States take their rows along, and let go of the whole."""
        if isinstance(field, StateField):
            rows = rows_of(state_row_counts(field, field.mesh), self.cells)
            return state_with_values(field, self.mesh, field.by_point[rows])
        view = RestrictedField(field, self)
        if not isinstance(field, PolynomialField):
            return view
        rows = field.mesh.cell_facets.positions(self.cells) if field.sided else view.original_entities(field.entity_dim)
        layout = self.mesh, field.name, field.entity_dim, field.degree, field.shape
        arrays = field.origins[rows], field.frames[rows], field.coefficients[rows]
        return PolynomialField(*layout, *arrays, field.quadrature_degree, field.sided).living_on(view.region)

    def entry(self, entry: Any) -> Any:
        """The part's share of a real entry of a solution."""
        if isinstance(entry, Field):
            return self.field(entry)
        return functional_value(entry.per_cell[self.cells]) if hasattr(entry, "per_cell") else entry

    def data(self, values: Mapping[str, Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
        """Data values by name. Unknown names pass, for binding to report."""
        return {name: self.datum(name, each, shapes[name]) if name in shapes else each for name, each in values.items()}

    def datum(self, name: str, value: Any, shape: Shape) -> Any:
        """Any data value. One that does not refer to the entities of the whole mesh stays as it is."""
        if is_by_tag(value):
            return each_piece(name, value, lambda label, piece: self.datum(label, piece, shape))
        if isinstance(value, ComplexField):
            return ComplexField(self._field_as_datum(name, value.parts))
        if isinstance(value, Field):
            return self._field_as_datum(name, value)
        return self._array_as_datum(name, value) if is_by_cell(value, shape) else value

    def _field_as_datum(self, name: str, field: Field) -> Field:
        if field.mesh is self.mesh or not self.starts_from(field.mesh):
            return field
        if isinstance(field, StateField) or field.cell_values is not None:
            return self.field(field)
        return RestrictedField(field, self)  # which knows when it is given again, so that factors are kept

    def _array_as_datum(self, name: str, array: Any) -> Any:
        return np.asanyarray(array)[self.cells] if len(array) == self.total_cells else array


class RestrictedField(Field):
    """Asks `field`, on the whole mesh, for each value."""

    def __init__(self, field: Field, restriction: Restriction) -> None:
        layout = restriction.mesh, field.name, field.entity_dim, field.degree, field.shape
        super().__init__(*layout, field.quadrature_degree, field.sided)
        self.field = field
        self._restriction = restriction
        if (whole := field.region) is not None:
            entities = self.original_entities(field.entity_dim)
            self.living_on(Region(whole.cells[restriction.cells], whole.entities[entities]))

    def same_as(self, other: object) -> bool:
        return isinstance(other, RestrictedField) and self.mesh is other.mesh and self.field.same_as(other.field)

    def original_entities(self, dimension: int) -> np.ndarray:
        numbers = self._restriction.originals.get(dimension)
        return self._original_edges if numbers is None else numbers

    @cached_property
    def _original_edges(self) -> np.ndarray:
        ends = self.mesh.faces(1, 0).values.reshape(-1, 2)
        return edge_numbers(self.field.mesh, self._restriction.originals[0][ends])

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        cells = self._restriction.cells[cells]
        if entities is not None:
            entities = self.original_entities(entity_dim)[entities]
        with settling_numbers(self._restriction.renumber):
            return self.field.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)


def is_by_tag(value: Any) -> bool:
    return isinstance(value, Mapping) and not isinstance(value, Solution)


def each_piece(name: str, value: Mapping[Any, Any], convert: Callable[[str, Any], Any]) -> dict[Any, Any]:
    """Data by tag, with `convert(label, piece)` for each piece.

    Tags may overlap where they were given the very same value, so that stays one object.
    """
    converted: dict[int, Any] = {}
    for tag, piece in value.items():
        if id(piece) not in converted:
            converted[id(piece)] = convert(f"{name}[{tag!r}]", piece)
    return {tag: converted[id(piece)] for tag, piece in value.items()}


def is_by_cell(value: Any, shape: Shape) -> bool:
    """Whether it is an array with one more axis than a single value has."""
    if isinstance(value, Data | Field):
        return False
    try:
        found = np.shape(value)
    except (ValueError, TypeError):  # binding explains what is wrong with it
        return False
    return len(found) == len(shape) + 1 and found[1:] == tuple(shape)


def edge_numbers(mesh: Mesh, ends: np.ndarray) -> np.ndarray:
    """Of the edges with these pairs of vertices."""
    known = edge_keys(*mesh.faces(1, 0).values.reshape(-1, 2).T)
    order = np.argsort(known)
    return order[np.searchsorted(known, edge_keys(*ends.T), sorter=order)]


def rows_of(counts: np.ndarray, items: np.ndarray) -> np.ndarray:
    """The rows of some items, such as cells, in an array that has `counts[i]` rows for each item i in turn."""
    return ranges(offsets_from(counts)[items], counts[items])


def state_row_counts(state: PointValues, mesh: Mesh) -> np.ndarray:
    """How many points each cell has, for a State with the rule of this one on `mesh`."""
    return state_points(mesh, cast(int, state.quadrature_degree), state.own_degree).counts


def state_with_values(state: PointValues, mesh: Mesh, by_point: np.ndarray) -> StateField:
    """A State with the name and the rule of this one."""
    return StateField(mesh, state.name, cast(int, state.quadrature_degree), by_point[:, None], state.own_degree)
