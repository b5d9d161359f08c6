"""One field on the whole mesh from the fields of overlapping patches.

A field has a row for each entity or, if it is sided, for each facet of each cell. The rows of all the unions' fields,
one union after the other, are the copies. A sparse matrix of weights (rows, copies) combines them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field, PolynomialField
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.restriction import rows_of, state_row_counts, state_with_values
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.lookups import entity_name, owning_cells, side_numbers
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.union import Union


def combined(patches: Patches, unions: list[Union], fields: list[Any], combine: str) -> Field:
    """`fields` are real, and there is one on each union."""
    if combine not in ("average", "sum", "own"):
        raise DataError(f"combine must be 'average', 'sum' or 'own', not {combine!r}.")
    rows = np.concatenate([_original_rows(union, field) for union, field in zip(unions, fields)])
    weights = _weights(patches, unions, fields, rows, combine)
    field: Field
    if isinstance(fields[0], StateField):
        field = _combined_state(patches.mesh, fields, weights)
    elif isinstance(fields[0], PolynomialField):
        field = _combined_polynomial(patches.mesh, fields, rows, weights)
    else:
        field = CombinedField(unions, fields, weights)
    return field.living_on(_combined_region(unions, fields))


def _original_rows(union: Union, field: Field) -> np.ndarray:
    if field.sided:
        return union.whole.cell_facets.positions(union.originals[union.mesh.dim])
    return union.originals[field.entity_dim]


def _weights(
    patches: Patches, unions: list[Union], fields: list[Field], rows: np.ndarray, combine: str
) -> sp.csr_matrix:
    mesh, field = patches.mesh, fields[0]
    dimension = mesh.dim if field.sided else field.entity_dim
    entities = mesh.cell_facets.owners if field.sided else np.arange(mesh.num_faces(dimension))  # of each row
    what = entity_name(mesh, dimension)
    if combine == "own":
        if len(patches) != mesh.num_faces(dimension):
            raise DataError(
                f"combine='own' takes each {what} of '{field.name}' from the patch of the same number, so it needs "
                f"{mesh.num_faces(dimension)} patches, not {len(patches)}. Use 'average' or 'sum'."
            )
        twins = mesh.identified(dimension)
        own_patches = entities if twins is None else twins
        chosen = np.concatenate([_patches_of_rows(union, field) for union in unions]) == own_patches[rows]
    elif combine == "average":
        # A field with on= lives on a facet of its region's surface only in the patches that reach into the region.
        lives = np.concatenate([_living_rows(each) for each in fields])
        chosen = lives | (np.bincount(rows, lives)[rows] == 0)
    else:
        chosen = np.ones(len(rows), bool)
    copies = np.flatnonzero(chosen)
    counts = np.bincount(rows[copies], minlength=len(entities))
    missing = entities[(counts == 0) & (owning_cells(mesh, dimension)[entities] >= 0)]
    if len(missing) and combine != "sum":
        where = f"patch {missing[0]} does not hold" if combine == "own" else "no patch holds"
        raise DataError(f"'{field.name}' has no {combine} value, since {where} {what} {missing[0]}. Use combine='sum'.")
    shares = 1 / counts[rows[copies]] if combine == "average" else np.ones(len(copies))
    return sp.csr_matrix((shares, (rows[copies], copies)), shape=(len(entities), len(rows)))


def _patches_of_rows(union: Union, field: Field) -> np.ndarray:
    if field.sided:
        return union.indices[union.owners[union.mesh.dim][union.mesh.cell_facets.owners]]
    return union.indices[union.owners[field.entity_dim]]


def _living_rows(field: Field) -> np.ndarray:
    """Those that lie in the field's region, if it has one."""
    if field.region is None:
        return np.zeros(field._num_rows(), bool)
    return field.region.entities[field.mesh.cell_facets.values] if field.sided else field.region.entities


def _combined_region(unions: list[Union], fields: list[Field]) -> Region | None:
    if all(field.region is None for field in fields):
        return None
    mesh, dimension = unions[0].whole, fields[0].entity_dim
    region = Region(np.zeros(mesh.num_cells, bool), np.zeros(mesh.num_faces(dimension), bool))
    for union, field in zip(unions, fields):
        if field.region is not None:
            region.cells[union.originals[mesh.dim][field.region.cells]] = True
            region.entities[union.originals[dimension][field.region.entities]] = True
    return region


def _weighted(weights: sp.csr_matrix, arrays: list[np.ndarray]) -> np.ndarray:
    copies = np.concatenate(arrays)
    return (weights @ copies.reshape(len(copies), -1)).reshape(weights.shape[0], *copies.shape[1:])


def _combined_polynomial(mesh: Mesh, fields: list[PolynomialField], rows: np.ndarray, weights: sp.csr_matrix) -> Field:
    """All copies of an entity have its basis, so their coefficients combine."""
    first = fields[0]
    origins = np.zeros((weights.shape[0], *first.origins.shape[1:]))
    frames = np.zeros((weights.shape[0], *first.frames.shape[1:]))
    origins[rows] = np.concatenate([field.origins for field in fields])
    frames[rows] = np.concatenate([field.frames for field in fields])
    coefficients = _weighted(weights, [field.coefficients for field in fields])
    layout = mesh, first.name, first.entity_dim, first.degree, first.shape
    return PolynomialField(*layout, origins, frames, coefficients, first.quadrature_degree, first.sided)


def _combined_state(mesh: Mesh, states: list[StateField], weights: sp.csr_matrix) -> Field:
    """All copies of a cell have its quadrature points, so their values combine."""
    counts = state_row_counts(states[0], mesh)
    copy_counts = np.concatenate([state_row_counts(state, state.mesh) for state in states])
    terms = weights.tocoo()
    places = rows_of(counts, terms.row), rows_of(copy_counts, terms.col)
    by_row = sp.csr_matrix((terms.data.repeat(counts[terms.row]), places), shape=(counts.sum(), copy_counts.sum()))
    return state_with_values(states[0], mesh, _weighted(by_row, [state.by_point for state in states]))


class CombinedField(Field):
    """A weighted sum of fields that are no polynomials, evaluated copy by copy."""

    def __init__(self, unions: list[Union], fields: list[Field], weights: sp.csr_matrix) -> None:
        one = fields[0]
        super().__init__(
            unions[0].whole, one.name, one.entity_dim, one.degree, one.shape, one.quadrature_degree, one.sided
        )
        self._unions = unions
        self._fields = fields
        self._weights = weights
        self._starts = offsets_from([field._num_rows() for field in fields])

    def same_as(self, other: object) -> bool:
        return self is other and all(field.same_as(field) for field in self._fields)

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        rows = cells if entities is None or self.entity_dim == self.mesh.dim else entities
        rows = np.broadcast_to(side_numbers(self.mesh, cells, rows) if self.sided else rows, x.shape[1:]).ravel()
        terms, points = self._weights[rows].tocoo(), x.reshape(len(x), -1)
        chunks = np.searchsorted(self._starts, terms.col, side="right") - 1
        values = np.zeros((len(rows), *self.shape))
        for chunk in np.unique(chunks):
            own = chunks == chunk
            copies = self._on_copies(chunk, points[:, terms.row[own]], terms.col[own] - self._starts[chunk], derivative)
            np.add.at(values, terms.row[own], np.moveaxis(copies * terms.data[own], -1, 0))
        return np.moveaxis(values, 0, -1).reshape(self.shape + x.shape[1:])

    def _on_copies(self, chunk: int, x: np.ndarray, rows: np.ndarray, derivative: Shape) -> np.ndarray:
        field = self._fields[chunk]
        if self.sided:
            cells, entities = field.mesh.cell_facets.owners[rows], field.mesh.cell_facets.values[rows]
        elif field.region is not None and self.entity_dim < self.mesh.dim:
            cells, entities = field.region.owning_cells(field.mesh, self.entity_dim)[rows], rows
        else:
            cells, entities = owning_cells(field.mesh, self.entity_dim)[rows], rows
        with self._unions[chunk].naming_originals():
            return field.at(x, cells, entity_dim=self.entity_dim, entities=entities, derivative=derivative)
