"""What can be done with any field of a solution: evaluate, integrate, measure errors, show."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from math import sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.location import locate
from hybridc_runtime.fields.sampling import BATCH_POINTS, simplex_batches
from hybridc_runtime.fields.topology import entity_name
from hybridc_runtime.fields.values import Shape, format_point, real_array
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class Field(ABC):
    """An immutable function on the cells, facets, edges or vertices of a mesh.

    A sided facet field has a value from each of a facet's cells, as a numerical flux does.
    """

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

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"A field's {name} cannot be changed.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kind = f"shape {self.shape}" if self.shape else "scalar"
        where = "facet of each cell" if self.sided else entity_name(self.mesh, self.entity_dim)
        return f"<Field '{self.name}': {kind}, {self._describe_degree()} on each {where}, {self.mesh.num_cells} cells>"

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        """Values at points whose cells are known; the arguments are those of `Data.at`."""
        place = self.mesh.dim if entities is None else self.mesh.dim - 1 if entity_dim is None else entity_dim
        if self.entity_dim not in (self.mesh.dim, place):
            raise DataError(
                f"The field '{self.name}' is a {entity_name(self.mesh, self.entity_dim)} field: it has no values "
                f"{'inside' if place == self.mesh.dim else 'on'} each {entity_name(self.mesh, place)}. "
                "Use a cell field, such as a reconstruction among the outputs."
            )
        return self._evaluate(x, cells, place, None if place == self.mesh.dim else entities, tuple(derivative))

    def same_as(self, other: object) -> bool:
        """Whether the two are certain to have equal values."""
        return self is other

    def __call__(self, x: Any) -> Any:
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
        """Values at points of shape (dim, ...) whose cells are not known."""
        flat = x.reshape(len(x), -1)
        cells, entities = locate(self.mesh, flat, self.entity_dim)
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

    def integrate(self, per_cell: bool = False) -> Any:
        """The integral over all of the field's entities, or with `per_cell` over those of each cell."""
        integrals = self._integrals(self.at, self.shape, self._integration_degree())
        if not per_cell:
            total = np.array(functional_value(integrals))
            return total if self.shape else float(total)
        if self.entity_dim == self.mesh.dim:
            return integrals
        held = self.mesh.faces(self.mesh.dim, self.entity_dim)
        return np.add.reduceat(integrals if self.sided else integrals[held.values], held.offsets[:-1])

    def l2_error(self, exact: Any) -> float:
        """The absolute L2 distance from `exact`, which is any data value."""
        return self._distance(self.at, "exact", exact, self.shape)

    def h1_error(self, exact_gradient: Any) -> float:
        """The absolute L2 distance of the cell-wise gradient from `exact_gradient`, of shape `shape + (dim,)`."""
        if self.entity_dim != self.mesh.dim:
            where = entity_name(self.mesh, self.entity_dim)
            raise DataError(f"h1_error needs a cell field, but '{self.name}' is a {where} field.")

        def gradient(x: np.ndarray, cells: np.ndarray, **_: Any) -> np.ndarray:
            return np.stack([self.at(x, cells, derivative=(axis,)) for axis in range(len(x))], axis=len(self.shape))

        return self._distance(gradient, "exact_gradient", exact_gradient, (*self.shape, self.mesh.dim))

    def write(self, path: str | os.PathLike[str], subdivisions: int = 0) -> None:
        """Write a .vtu file; see `Solution.write`."""
        from hybridc_runtime.io.solution_vtu import write_solution

        write_solution(self, path, subdivisions)

    def plot(self, **options: Any) -> Any:
        """Draw the field with matplotlib and return the Axes; the options are those of `plot_field`."""
        from hybridc_runtime.plotting import plot_field

        return plot_field(self, **options)

    def _distance(self, evaluate: Callable[..., np.ndarray], name: str, exact: Any, shape: Shape) -> float:
        from hybridc_runtime.fields.data import bind

        tags_of = "cells" if self.entity_dim == self.mesh.dim else "facets"
        data = bind(name, exact, shape, self.mesh, varying=True, tags_of=tags_of)

        def square(x: np.ndarray, cells: np.ndarray, **where: Any) -> np.ndarray:
            error = (evaluate(x, cells, **where) - data.at(x, cells, **where)).reshape(-1, *x.shape[1:])
            return np.einsum("cpn,cpn->pn", error, error)

        degree = max(self.degree, exact.degree) if isinstance(exact, Field) else self.degree
        return sqrt(self._integrals(square, (), self._norm_degree(degree)).sum())

    def _integrals(self, integrand: Callable[..., np.ndarray], shape: Shape, degree: int) -> np.ndarray:
        """One integral for each row of the field."""
        reference, weights = simplex_rule(self.entity_dim, degree)
        totals = np.zeros((self._num_rows(), *shape))
        for batch in simplex_batches(self.mesh, self.entity_dim, self.sided, len(weights)):
            entities = None if self.entity_dim == self.mesh.dim else batch.entities[None]
            values = integrand(
                batch.points(reference), batch.cells[None], entity_dim=self.entity_dim, entities=entities
            )
            np.add.at(totals, batch.rows, np.moveaxis((weights @ values) * batch.measures(), -1, 0))
        return totals

    def _num_rows(self) -> int:
        return len(self.mesh.cell_facets.values) if self.sided else self.mesh.num_faces(self.entity_dim)

    def _norm_degree(self, degree: int) -> int:
        if self.quadrature_degree is not None:
            return self.quadrature_degree
        return min(max(2 * degree + 4, 8), MAX_DEGREE)

    def _integration_degree(self) -> int:
        return self._norm_degree(self.degree)

    def _describe_degree(self) -> str:
        return "a formula"

    @abstractmethod
    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        """`at`, once the place is known to suit the field."""
