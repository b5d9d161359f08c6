"""What can be done with any field of a solution: evaluate, integrate, measure errors, show."""

from __future__ import annotations

import os
from collections.abc import Callable
from math import sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.data import bind
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.grids import Writable, write_grid
from hybridc_runtime.fields.pictures import Component, plot_field
from hybridc_runtime.fields.sampling import simplex_batches
from hybridc_runtime.fields.topology import entity_name
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh.pictures import chosen_cells
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Field(MeshFunction, Writable):
    """An immutable function on the cells, facets, edges or vertices of a mesh: an entry of a `Solution`.

    Attributes:
        mesh: The mesh that it lives on.
        name: Its name in the solution.
        shape: The shape of its values; `()` for a scalar.
        degree: Its polynomial degree, or an estimate for a formula.
        entity_dim: The dimension of the entities that it lives on.

    Example:
        ```python
        u = solution["u"]
        u([0.5, 0.5]), u.integrate(), u.l2_error(lambda x: x[0] * x[1])
        ```
    """

    def __repr__(self) -> str:
        kind = f"shape {self.shape}" if self.shape else "scalar"
        where = "facet of each cell" if self.sided else entity_name(self.mesh, self.entity_dim)
        return f"<Field '{self.name}': {kind}, {self._describe_degree()} on each {where}, {self.mesh.num_cells} cells>"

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
        """Write a .vtu file for ParaView; the arguments are those of `Solution.write`."""
        write_grid(path, self.mesh, {self.name: self}, subdivisions)

    def plot(
        self,
        *,
        ax: Axes | None = None,
        cells: Any = None,
        component: Component = None,
        subdivisions: int | None = None,
        edges: bool = True,
        colorbar: bool = True,
        **style: Any,
    ) -> Axes:
        """Draw the field with matplotlib, and return the Axes. In 3D this shows the surface.

        Args:
            ax: The Axes to draw on.
            cells: The cells to show: a tag, a predicate of centroids, indices or a mask.
            component: An index, or a pair for a tensor. The default is the magnitude.
            subdivisions: Into how many parts each edge is cut for sampling.
            edges: Whether to draw the mesh.
            colorbar: Whether to draw the scale.
            **style: Keywords for matplotlib, such as `cmap`, `vmin` and `vmax`.
        """
        return plot_field(self, chosen_cells(self.mesh, cells), component, subdivisions, edges, colorbar, ax, style)

    def _distance(self, evaluate: Callable[..., np.ndarray], name: str, exact: Any, shape: Shape) -> float:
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

    def _norm_degree(self, degree: int) -> int:
        if self.quadrature_degree is not None:
            return self.quadrature_degree
        return min(max(2 * degree + 4, 8), MAX_DEGREE)

    def _integration_degree(self) -> int:
        return self._norm_degree(self.degree)

    def _describe_degree(self) -> str:
        return "a formula"
