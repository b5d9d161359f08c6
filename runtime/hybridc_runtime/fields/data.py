"""Turn whatever a user gives for a Constant or Coefficient into checked data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError, Mention, pieces_of, settle_numbers
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.symbolic import bind_sympy, holds_sympy
from hybridc_runtime.fields.tagged import KnownTags, TaggedData, bind_tagged
from hybridc_runtime.fields.values import CallableData, CellwiseData, Data, Shape, real_array, require_finite
from hybridc_runtime.mesh.lookups import entity_name, same_mesh

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

__all__ = ["Data", "FieldData", "bind"]


def bind(
    name: str,
    value: Any,
    shape: Shape,
    mesh: Mesh,
    *,
    varying: bool,
    tags_of: str | None = None,
    tags: KnownTags | None = None,
) -> Data:
    """Check `value` and tie it to the mesh. Unless `varying`, it must be constant on each cell or tag.

    A tag may name both cells and facets. `tags_of`, "cells" or "facets", says which it then means;
    without that it means cells, with a warning. `tags` are those that count, if not the mesh's present ones.
    """
    shape = tuple(shape)
    if isinstance(value, Mapping) and hasattr(value, "outputs"):
        raise DataError(f"'{name}' was given a whole solution. Pick one of its fields: {', '.join(value)}.")
    if str(type(value).__module__).startswith("hybridc.language"):
        raise DataError(
            f"'{name}' was given an expression of the form language, which is compiled. "
            "Write it in the form, or give a function of x or a SymPy expression."
        )
    if isinstance(value, Mapping):
        data = bind_tagged(
            name,
            value,
            shape,
            mesh,
            tags or KnownTags.of(mesh),
            tags_of,
            lambda label, piece: bind(label, piece, shape, mesh, varying=varying, tags_of=tags_of, tags=tags),
        )
    elif isinstance(value, MeshFunction):
        data = _bind_field(name, value, shape, mesh)
    elif isinstance(value, Data):  # a formula at one time
        data = value
    elif holds_sympy(value):
        formula = bind_sympy(name, value, shape, mesh.dim)
        data = formula if isinstance(formula, Data) else _bind_array(name, formula, shape, mesh)
    elif callable(value):
        data = CallableData(name, shape, value)
    else:
        data = _bind_array(name, real_array(f"'{name}' was given", value), shape, mesh)
    if not varying and data.per_cell is None and not isinstance(data, TaggedData):
        raise DataError(
            f"'{name}' is a Constant, so it takes one value, one for each cell or one for each tag. "
            "Declare it with hc.Coefficient to let it vary within a cell or facet."
        )
    return data


def _bind_array(name: str, values: np.ndarray, shape: Shape, mesh: Mesh) -> Data:
    if values.ndim == 0 and values == 0:  # only zero means the same for every shape
        values = np.zeros(shape)
    if values.shape not in (shape, (mesh.num_cells, *shape)):
        one = f"a tensor of shape {shape}" if shape else "a number"
        found = f"shape {values.shape}" if values.ndim else "a single number"
        raise DataError(
            f"'{name}' takes {one}, or one for each cell in an array of shape {(mesh.num_cells, *shape)}, "
            f"but was given {found}."
        )
    finite = np.isfinite(values)
    if not finite.all():
        first = np.unravel_index(np.argmin(finite), values.shape) if values.ndim else ()
        fault = f"'{name}' is {'NaN' if np.isnan(values[first]) else 'infinite'}"
        if values.shape == shape:
            raise DataError(f"{fault}.")
        raise DataError(f"{fault} in ", Mention.of("cell", int(first[0])), ".")
    return CellwiseData(name, shape, values, mesh.num_cells)


def _bind_field(name: str, field: MeshFunction, shape: Shape, mesh: Mesh) -> Data:
    if field.is_complex:
        raise DataError(f"'{name}' is real, but the field '{field.name}' is complex. Give its .real or its .imag.")
    if field.shape != shape:
        raise DataError(f"'{name}' has shape {shape}, but the field '{field.name}' has shape {field.shape}.")
    if field.mesh.dim != mesh.dim:
        raise DataError(f"'{name}' is needed in {mesh.dim}D, but the field '{field.name}' is {field.mesh.dim}D.")
    shares_mesh = same_mesh(field.mesh, mesh)
    if not shares_mesh and field.entity_dim != mesh.dim:
        raise DataError(
            f"'{name}' was given the {entity_name(mesh, field.entity_dim)} field '{field.name}' of another mesh. "
            "Only cell fields carry over to another mesh."
        )
    if shares_mesh and field.cell_values is not None:
        return _bind_array(name, field.cell_values, shape, mesh)
    return FieldData(name, field, shares_mesh)


class FieldData(Data):
    """A field of an earlier solution. On another mesh than its own, each point is first located."""

    def __init__(self, name: str, field: MeshFunction, shares_mesh: bool) -> None:
        super().__init__(name, field.shape)
        self.field, self.shares_mesh = field, shares_mesh

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        try:
            if self.shares_mesh:
                values = self.field.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
            else:
                values = self.field.at_points(x, derivative)
        except DataError as error:
            if not self.shares_mesh:
                settle_numbers(error)
            raise DataError(f"'{self.name}' cannot be evaluated. ", *pieces_of(error)) from None
        return require_finite(self.name, values, x, cells)

    def same_as(self, other: object) -> bool:
        return isinstance(other, FieldData) and self.field.same_as(other.field)

    def with_fields(self, replace: Callable[[MeshFunction], MeshFunction]) -> Data:
        return FieldData(self.name, replace(self.field), self.shares_mesh)
