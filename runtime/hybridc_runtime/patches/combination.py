"""One field on the whole mesh from the fields of overlapping patches."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field, PolynomialField
from hybridc_runtime.fields.topology import entity_name, owning_cells, side_numbers
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.patches.restriction import original_rows
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.union import Union


def combined(patches: Patches, unions: list[Union], fields: list[Any], combine: str) -> Field:
    first, mesh = fields[0], patches.mesh
    weights = _weights(patches, unions, first, combine)
    if not isinstance(first, PolynomialField):
        return CombinedField(unions, fields, weights)
    # All copies of an entity have its basis, so their coefficients combine.
    origins, frames, coefficients = (
        np.zeros((weights.shape[0], *array.shape[1:])) for array in (first.origins, first.frames, first.coefficients)
    )
    copies = np.concatenate([field.coefficients for field in fields])
    coefficients[:] = (weights @ copies.reshape(len(copies), -1)).reshape(coefficients.shape)
    for union, field in zip(unions, fields):
        rows = original_rows(field, mesh, union.originals)
        origins[rows], frames[rows] = field.origins, field.frames
    arrays = origins, frames, coefficients
    return PolynomialField(
        mesh, first.name, first.entity_dim, first.degree, first.shape, *arrays, first.quadrature_degree, first.sided
    )


def _weights(patches: Patches, unions: list[Union], field: Field, combine: str) -> sp.csr_matrix:
    """From the rows of all the unions' fields to those of the whole mesh's."""
    if combine not in ("average", "sum", "own"):
        raise DataError(f"combine must be 'average', 'sum' or 'own', not {combine!r}.")
    mesh = patches.mesh
    d = mesh.dim if field.sided else field.entity_dim
    entities = mesh.cell_facets.owners if field.sided else np.arange(mesh.num_faces(d))
    rows = np.concatenate([original_rows(field, mesh, union.originals) for union in unions])
    chosen, what = np.arange(len(rows)), entity_name(mesh, d)
    if combine == "own":
        if len(patches) != mesh.num_faces(d):
            raise DataError(
                f"combine='own' takes each {what} of '{field.name}' from the patch of the same number, so it needs "
                f"{mesh.num_faces(d)} patches, not {len(patches)}. Use 'average' or 'sum'."
            )
        owners = [u.indices[u.owners[d].repeat(u.mesh.cell_facets.counts if field.sided else 1)] for u in unions]
        twins = mesh.identified(d)
        chosen = np.flatnonzero(np.concatenate(owners) == (entities if twins is None else twins)[rows])
    counts = np.bincount(rows[chosen], minlength=len(entities))
    missing = entities[(counts == 0) & (owning_cells(mesh, d)[entities] >= 0)]
    if len(missing) and combine != "sum":
        where = f"patch {missing[0]} does not hold" if combine == "own" else "no patch holds"
        raise DataError(f"'{field.name}' has no {combine} value, since {where} {what} {missing[0]}. Use combine='sum'.")
    shares = 1 / counts[rows[chosen]] if combine == "average" else np.ones(len(chosen))
    return sp.csr_matrix((shares, (rows[chosen], chosen)), shape=(len(entities), len(rows)))


class CombinedField(Field):
    """A weighted sum of fields that are no polynomials, evaluated copy by copy."""

    def __init__(self, unions: list[Union], fields: list[Field], weights: sp.csr_matrix) -> None:
        one = fields[0]
        super().__init__(
            unions[0].whole, one.name, one.entity_dim, one.degree, one.shape, one.quadrature_degree, one.sided
        )
        self._unions, self._fields, self._weights = unions, fields, weights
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
        else:
            cells, entities = owning_cells(field.mesh, self.entity_dim)[rows], rows
        with self._unions[chunk].naming_originals():
            return field.at(x, cells, entity_dim=self.entity_dim, entities=entities, derivative=derivative)
