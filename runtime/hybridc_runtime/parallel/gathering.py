"""Join the parts of a solution on rank 0, which saves it like any other. So any number of ranks can load it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.fields import Data, ExpressionField, PolynomialField, Solution, functional_value
from hybridc_runtime.fields.data import FieldData
from hybridc_runtime.fields.expression import Formula
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.restriction import (
    RestrictedField,
    edge_numbers,
    rows_of,
    state_row_counts,
    state_with_values,
)
from hybridc_runtime.fields.sampled import PointValues
from hybridc_runtime.fields.symbolic import FormulaData
from hybridc_runtime.fields.tagged import TaggedData
from hybridc_runtime.fields.values import CellwiseData
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.shapes import Curves
from hybridc_runtime.mesh.topology.periodicity import identifications
from hybridc_runtime.parallel.collective import on_all, unsupported
from hybridc_runtime.parallel.mesh_part import MeshPart


class _Recipe(NamedTuple):
    """A call that rank 0 makes once the ranks no longer wait for it. Its arguments may hold further ones."""

    function: Any
    arguments: tuple[Any, ...]


def gathered(part: MeshPart, entries: Mapping[str, Any], solution: Solution) -> Solution | None:
    """Collective. `entries` are the rank's own. Ranks other than 0 get None."""
    gatherer = _Gatherer(part)
    recipes = {name: gatherer.entry(entry) for name, entry in entries.items()}
    with part.ownership.together():
        if part.comm.rank:
            return None
        made: dict[int, Any] = {}
        values = {name: _made(recipe, made) for name, recipe in recipes.items()}
        lazy = {name: partial(getitem, values, name) for name in values}
        mesh = _made(gatherer.mesh, made)
        return Solution(mesh, lazy, solution.info, solution.outputs, solution.t, solution.complex_names)


def _made(item: Any, made: dict[int, Any]) -> Any:
    if type(item) is list:
        return [_made(each, made) for each in item]
    if isinstance(item, _Recipe) and id(item) not in made:
        made[id(item)] = item.function(*(_made(argument, made) for argument in item.arguments))
    return made[id(item)] if isinstance(item, _Recipe) else item


class _Gatherer:
    """Each method is collective, and sends the rows of the entities that this rank owns."""

    def __init__(self, part: MeshPart) -> None:
        self.part = part
        self.comm = part.comm
        self.numbers = part.ownership.numbers
        self._recipes: dict[int, tuple[Any, Any]] = {}
        self.mesh = self._mesh()

    def _rows(self, dimension: int, values: np.ndarray, counts: np.ndarray | None = None) -> _Recipe:
        """`values` has a row for each entity, or `counts` of them."""
        own = np.flatnonzero(self.part.ownership.ranks(dimension) == self.comm.rank)
        rows = own if counts is None else rows_of(counts, own)
        if dimension in self.numbers:
            keys = self.numbers[dimension][own]
        else:  # an edge is known by its vertices
            keys = self.numbers[0][self.part.faces(1, 0).values.reshape(-1, 2)[own]]
        shares = self.comm.gather((keys, None if counts is None else counts[own], values[rows]))
        return _Recipe(_in_order, (tuple(shares or ()), None if dimension in self.numbers else self.mesh))

    def _table(self, dimension: int, table: Ragged, of: int) -> _Recipe:
        offsets = _Recipe(offsets_from, (self._rows(dimension, table.counts),))
        return _Recipe(Ragged, (offsets, self._rows(dimension, self.numbers[of][table.values], table.counts)))

    def _mesh(self) -> _Recipe:
        part, dim = self.part, self.part.dim
        topology = [
            self._rows(0, part.points),
            self._table(dim, part.cell_facets, dim - 1),
            self._rows(dim, part.cell_facet_signs, part.cell_facets.counts),
            self._table(dim - 1, part.facet_vertices, 0),
        ]
        tags = [
            self.comm.gather({tag: self.numbers[d][members] for tag, members in known.items()})
            for d, known in ((dim, part.cell_tags), (dim - 1, part.facet_tags))
        ]
        classes = [self._rows(d, part._classes[d]) for d in (dim - 1, 0) if part._classes]
        curves = self.comm.gather(part.curves and (self.numbers[dim - 1][part.curves.facets], part.curves.nodes))
        cell_data = [self._rows(dim, values) for values in part.cell_data.values()]
        return _Recipe(_whole_mesh, (part, topology, tuple(tags), classes, tuple(curves or ()), cell_data))

    def entry(self, entry: Any) -> Any:
        if isinstance(entry, MeshFunction):
            return self._field(getattr(entry, "local", entry))
        if hasattr(entry, "per_cell"):
            return _Recipe(functional_value, (self._rows(self.part.dim, entry.per_cell),))
        return entry

    def _field(self, field: MeshFunction) -> Any:
        if id(field) not in self._recipes:
            self._recipes[id(field)] = field, self._with_region(field, self._new_field(field))
        return self._recipes[id(field)][1]

    def _with_region(self, field: MeshFunction, recipe: Any) -> Any:
        """A rank far from the region may know of none."""
        part = self.part
        if isinstance(field, RestrictedField) or on_all(self.comm, field.region is None):
            return recipe
        dimensions = part.dim, field.entity_dim
        masks = field.region or [np.zeros(part.num_faces(d), bool) for d in dimensions]
        region = _Recipe(Region, tuple(map(self._rows, dimensions, masks)))
        return _Recipe(MeshFunction.living_on, (recipe, region))

    def _new_field(self, field: MeshFunction) -> Any:
        part = self.part
        layout = self.mesh, field.name, field.entity_dim, field.degree, field.shape
        options = field.quadrature_degree, field.sided
        if isinstance(field, RestrictedField):
            return field.field
        if isinstance(field, Polynomials):
            dimension, counts = (part.dim, part.cell_facets.counts) if field.sided else (field.entity_dim, None)
            arrays = [self._rows(dimension, each, counts) for each in (field.origins, field.frames, field.coefficients)]
            return _Recipe(PolynomialField, (*layout, *arrays, *options))
        if isinstance(field, PointValues):
            values = self._rows(part.dim, field.by_point, state_row_counts(field, part))
            return _Recipe(state_with_values, (field, self.mesh, values))
        if not isinstance(field, Formula):
            raise unsupported(f"Saving the field '{field.name}'", "Make hc.project(..., space) of it the output.")
        inputs = [self._input(field, source) for source in field.inputs]
        return _Recipe(ExpressionField, (*layout, field.tape, field.outputs, field.gradient_outputs, inputs, *options))

    def _input(self, formula: Formula, source: Data | MeshFunction) -> Any:
        if on_all(self.comm, self._is_storable(source)):
            return self._data(source) if isinstance(source, Data) else self._field(source)
        with self.part.ownership.together(), warnings.catch_warnings():
            if self.comm.rank:  # one warning is enough
                warnings.simplefilter("ignore", HybridcWarning)
            stand_in = formula.stand_in(source, "saved")
        return self._field(stand_in)

    def _is_storable(self, source: Data | MeshFunction) -> bool:
        """Collective: tagged data may be a plain array on the ranks whose cells all have a tag."""
        if len(set(self.comm.allgather(type(source)))) > 1:
            return False
        if isinstance(source, TaggedData):
            return all([self._is_storable(piece) for piece in source.pieces])  # noqa: C419
        if isinstance(source, FieldData):
            return not source.shares_mesh or self._is_storable(source.field)
        return isinstance(source, CellwiseData | FormulaData | Polynomials | PointValues | Formula | RestrictedField)

    def _data(self, data: Data) -> Any:
        dim = self.part.dim
        if isinstance(data, CellwiseData):
            values = self._rows(dim, data.per_cell)
            return _Recipe(CellwiseData, (data.name, data.shape, values, self.part.total_cells))
        if isinstance(data, FieldData) and data.shares_mesh:
            return _Recipe(FieldData, (data.name, self._field(data.field), True))
        if not isinstance(data, TaggedData):
            return data
        pieces, on_cells = [self._data(piece) for piece in data.pieces], self._rows(dim, data.cell_pieces)
        on_facets = None if data.facet_pieces is None else self._rows(dim - 1, data.facet_pieces)
        return _Recipe(TaggedData, (data.name, data.shape, self.mesh, data.labels, pieces, on_cells, on_facets))


def _in_order(shares: tuple[tuple[np.ndarray, Any, np.ndarray], ...], mesh_of_edges: Mesh | None) -> np.ndarray:
    keys, counts, values = zip(*shares)
    numbers = np.concatenate(keys)
    order = np.argsort(numbers if mesh_of_edges is None else edge_numbers(mesh_of_edges, numbers))
    if counts[0] is not None:
        order = rows_of(np.concatenate(counts), order)
    return np.concatenate(values)[order]


def _whole_mesh(
    part: MeshPart,
    topology: list[Any],
    tags: tuple[list[Mapping[Any, np.ndarray]], ...],
    classes: list[np.ndarray],
    curves: tuple[tuple[np.ndarray, np.ndarray] | None, ...],
    cell_data: list[np.ndarray],
) -> Mesh:
    cell_tags, facet_tags = (
        {tag: np.unique(np.concatenate([each[tag] for each in shares])) for tag in shares[0]} for shares in tags
    )
    identified, curved = None, None
    if classes:
        identified = identifications(part.dim, len(topology[0]), topology[3], classes[0])
        identified = {**identified, part.dim - 1: classes[0], 0: classes[1]}
    if any(curves):
        facets, nodes = map(np.concatenate, zip(*filter(None, curves)))
        facets, first = np.unique(facets, return_index=True)
        curved = Curves(facets, nodes[first])
    return Mesh(
        *topology,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        cell_data=dict(zip(part.cell_data, cell_data)),
        curves=curved,
        repairs=part.repairs,
        identified=identified,
    )
