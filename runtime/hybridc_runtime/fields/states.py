"""States: values at the points of one quadrature rule on the simplices of each cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.data import FieldData, bind
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.sampled import state_points
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.lookups import same_curves, same_mesh


class StateData(FieldData):
    """A state as given to a solve. `packed` is what kernels read: [simplex][point][independent component]."""

    def __init__(self, name: str, field: StateField, packed: np.ndarray) -> None:
        super().__init__(name, field, True)
        self.packed = packed

    def same_as(self, other: object) -> bool:
        return isinstance(other, StateData) and (self.field is other.field or np.array_equal(self.packed, other.packed))


def state_field(
    name: str,
    packed: np.ndarray,
    shape: Shape,
    component_map: Sequence[int],
    mesh: Mesh,
    degree: int,
    own_degree: int | None = None,
) -> StateField:
    """The field of an array that a kernel wrote, which must not be written to again."""
    values = _columns(packed, component_map).reshape(*packed.shape[:2], *shape)
    return StateField(mesh, name, degree, values, own_degree)


def bind_state(
    name: str,
    value: Any,
    shape: Shape,
    component_map: Sequence[int],
    mesh: Mesh,
    degree: int,
    own_degree: int | None = None,
) -> StateData:
    """Any data value, at the points of the rule of that degree, and of `own_degree` on curved cells."""
    shape, points = tuple(shape), state_points(mesh, degree, own_degree)
    data = bind(name, value, shape, mesh, varying=True, tags_of="cells")
    if not isinstance(value, StateField):
        values = points.listed([data.at(request.x, request.cells) for request in points.requests])
        value = StateField(mesh, name, degree, values[:, None], own_degree)
    elif not same_mesh(value.mesh, mesh):
        raise _foreign_state(name, "mesh")
    elif not same_curves(value.mesh, mesh):
        raise _foreign_state(name, "mesh, whose facets are curved differently")
    elif value.quadrature_degree != degree:
        raise _foreign_state(name, f"rule, of degree {value.quadrature_degree} and not {degree}")
    elif mesh.curves is not None and value.own_degree != own_degree:
        raise _foreign_state(name, f"rule on the curved cells, of degree {value.own_degree} and not {own_degree}")
    flat = value.values.reshape(*value.values.shape[:2], -1)
    packed = np.ascontiguousarray(_columns(flat, np.unique(component_map, return_index=True)[1].tolist()))
    if packed.shape != flat.shape and np.abs(_columns(packed, component_map) - flat).max() > 1e-12 * np.abs(flat).max():
        raise DataError(f"The state '{name}' is symmetric, but the value given for it is not.")
    return StateData(name, value, packed)


def _foreign_state(name: str, other: str) -> DataError:
    return DataError(
        f"The state given for '{name}' belongs to another {other}. "
        "Its values exist only at its own points. To carry over a polynomial fit of it, give state.fitted()."
    )


def _columns(values: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    return values if list(columns) == list(range(values.shape[-1])) else values.take(columns, axis=-1)
