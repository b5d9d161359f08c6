"""A function on a mesh's entities, as data, files and pictures need it. `Field` adds what users do with one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.points import Request
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.sampling import BATCH_POINTS
from hybridc_runtime.fields.values import Shape, format_point, real_array
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.location import locate
from hybridc_runtime.mesh.lookups import entity_name, same_mesh
from hybridc_runtime.quadrature import MAX_DEGREE

F = TypeVar("F", bound="MeshFunction")


class MeshFunction(ABC):
    """A sided one lives on facets and has a value from each of a facet's cells, as a numerical flux does."""

    is_complex = False
    region: Region | None = None
    holds_function_of_x = False  # then its degree says little of the rule that it needs
    # Whatever holds a State is exact only at the State's points, so it is integrated by the State's rule.
    state_degree: int | None = None
    own_degree: int | None = None  # of that rule on the cells that bring their own

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        entity_dim: int,
        degree: int,
        shape: Shape,
        quadrature_degree: int | None,
        sided: bool,
    ) -> None:
        if not 0 <= entity_dim <= mesh.dim or (sided and entity_dim != mesh.dim - 1):
            raise ValueError(f"no {'sided ' if sided else ''}field has dimension {entity_dim} in {mesh.dim}D")
        self.mesh, self.name, self.entity_dim, self.degree, self.shape = mesh, name, entity_dim, degree, tuple(shape)
        self.quadrature_degree, self.sided = quadrature_degree, sided

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"A field's {name} cannot be changed.")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        for value in state.values():
            if isinstance(value, np.ndarray):  # copies of arrays come back writeable
                value.flags.writeable = False

    def living_on(self: F, region: Region | None) -> F:
        """Give a new function its region, if it has one, and return it.

        :meta private:
        """
        if region is not None:
            self.region = region
        return self

    def _take_rule_of(self: F, other: MeshFunction) -> F:
        """Give a new function the rule of any State that another holds, and return it."""
        self.state_degree, self.own_degree = other.state_degree, other.own_degree
        return self

    @property
    def cell_values(self) -> np.ndarray | None:
        """The value on each cell, if the field is of degree 0 on cells; otherwise None."""
        return None

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        """Values of shape `shape + x.shape[1:]` at points whose cells are known, which saves the search.

        Args:
            x: Points, of shape (dim, ...).
            cells: The cell that each point is seen from.
            entity_dim: The dimension of `entities`; by default that of facets.
            entities: The facet, edge or vertex that each point lies on, if any.
            derivative: The axes to differentiate along.
        """
        place = self.mesh.dim if entities is None else self.mesh.dim - 1 if entity_dim is None else entity_dim
        if self.entity_dim not in (self.mesh.dim, place):
            raise DataError(
                f"The field '{self.name}' is a {entity_name(self.mesh, self.entity_dim)} field: it has no values "
                f"{'inside' if place == self.mesh.dim else 'on'} each {entity_name(self.mesh, place)}. "
                "Use a cell field, such as a reconstruction among the outputs."
            )
        return self._evaluate(x, cells, place, None if place == self.mesh.dim else entities, tuple(derivative))

    def same_as(self, other: object) -> bool:
        """Whether `other` is certain to have the same values."""
        return self is other

    def __call__(self, x: ArrayLike) -> Any:
        """The value at a point (dim,), or the values, shape + (n,), at points (dim, n)."""
        points = real_array(f"The field '{self.name}' was called with", x)
        if points.shape[:1] != (self.mesh.dim,):
            raise DataError(
                f"The field '{self.name}' takes a point of shape ({self.mesh.dim},) or points of shape "
                f"({self.mesh.dim}, n), not {points.shape}. For one point in each row, pass points.T."
            )
        values = self.at_points(points)
        return values if values.ndim else float(values)

    def at_points(self, x: np.ndarray, derivative: Shape = ()) -> np.ndarray:
        """Values at points `x` of shape (dim, ...), differentiated along the axes in `derivative`."""
        flat = x.reshape(len(x), -1)
        cells, entities = locate(self.mesh, flat, self.entity_dim, self.region and self.region.priorities)
        if (cells < 0).any():
            missed = np.flatnonzero(cells < 0)
            in_cells = self.entity_dim == self.mesh.dim
            where = "outside" if in_cells else f"on no {entity_name(self.mesh, self.entity_dim)} of"
            others = f", like {len(missed) - 1} more of the {len(cells)} points" if len(missed) > 1 else ""
            raise DataError(
                f"The point {format_point(flat[:, missed[0]])} is {where} the mesh of the field '{self.name}'{others}."
            )
        values = np.empty((*self.shape, len(cells)))
        for start in range(0, len(cells), BATCH_POINTS // 4):
            part = slice(start, start + BATCH_POINTS // 4)
            values[..., part] = self.at(
                flat[:, part], cells[part], entity_dim=self.entity_dim, entities=entities[part], derivative=derivative
            )
        return values.reshape(self.shape + x.shape[1:])

    def _answer(self, request: Request) -> np.ndarray:
        return self.at(
            request.x, request.cells, entity_dim=request.place, entities=request.entities, derivative=request.derivative
        )

    def _norm_degree(self, degree: int) -> int:
        if self.state_degree is not None:
            return self.state_degree
        if self.quadrature_degree is not None:
            return self.quadrature_degree
        return min(max(2 * degree + 4, 8), MAX_DEGREE)

    def _integration_degree(self) -> int:
        return self._norm_degree(self.degree)

    def _describe_degree(self) -> str:
        return "a formula"

    def _num_rows(self) -> int:
        return len(self.mesh.cell_facets.values) if self.sided else self.mesh.num_faces(self.entity_dim)

    @abstractmethod
    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        """`at`, once the place is known to suit the field."""


def rule_holder(mesh: Mesh, functions: Sequence[MeshFunction]) -> MeshFunction | None:
    """The one whose State's rule serves an integral of them all: the finest, unless the others' squares need more."""
    if any(each.holds_function_of_x for each in functions):
        return None
    holders = [each for each in functions if each.state_degree is not None and same_mesh(each.mesh, mesh)]
    finest = max(holders, key=lambda each: each.state_degree or 0, default=None)
    needed = max((2 * each.degree for each in functions if each.state_degree is None), default=0)
    return finest if finest is not None and needed <= (finest.state_degree or 0) else None
