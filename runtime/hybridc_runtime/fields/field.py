"""What can be done with any field of a solution: evaluate, integrate, measure errors, show."""

from __future__ import annotations

import os
from cmath import isfinite
from collections.abc import Callable, Sequence
from math import prod, sqrt
from numbers import Complex
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.data import bind
from hybridc_runtime.fields.expression import Formula, linear_tape
from hybridc_runtime.fields.function import MeshFunction, rule_holder
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.grids import Writable
from hybridc_runtime.fields.pictures import Component, plot_field
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.region import union_of
from hybridc_runtime.fields.sampled import PointValues
from hybridc_runtime.fields.sampling import rule_batches
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh.lookups import entity_name, same_mesh
from hybridc_runtime.mesh.views.pictures import chosen_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Terms = Sequence[tuple[np.ndarray, "Field"]]


class Field(MeshFunction, Writable):
    """An immutable function on the cells, facets, edges or vertices of a mesh: an entry of a `Solution`.

    Fields of one shape on one mesh add and subtract, and numbers scale them.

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

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to the field

    def __add__(self, other: Field | complex) -> Field:
        return self._sum(1, other, 1)

    def __sub__(self, other: Field | complex) -> Field:
        return self._sum(1, other, -1)

    def __rsub__(self, other: complex) -> Field:
        return self._sum(-1, other, 1)

    def __mul__(self, factor: complex) -> Field:
        return self._sum(factor, 0, 0) if isinstance(factor, Complex) else NotImplemented

    def __truediv__(self, divisor: complex) -> Field:
        return self._sum(1 / complex(divisor), 0, 0) if isinstance(divisor, Complex) else NotImplemented

    def __neg__(self) -> Field:
        return self._sum(-1, 0, 0)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def real(self) -> Field:
        """The real part."""
        return self

    @property
    def imag(self) -> Field:
        """The imaginary part."""
        return 0 * self

    def integrate(self, per_cell: bool = False) -> Any:
        """The integral over all of the field's cells, facets or edges; on vertices, the sum.

        Args:
            per_cell: Whether to give an array instead, with the integral over the entities of each cell.
        """
        integrals = self._integrals(self.at, self.shape, self._integration_degree(), self.own_degree)
        if not per_cell:
            total = np.array(functional_value(integrals))
            return total if self.shape else float(total)
        if self.entity_dim == self.mesh.dim:
            return integrals
        held = self.mesh.faces(self.mesh.dim, self.entity_dim)
        return np.add.reduceat(integrals if self.sided else integrals[held.values], held.offsets[:-1])

    def l2_error(self, exact: Any) -> float:
        """The absolute L2 distance from another function.

        Args:
            exact: Any data value, such as a function of x, a SymPy expression or a field. 0 gives the norm.
        """
        return self._distance(self.at, "exact", exact, self.shape)

    def h1_error(self, exact_gradient: Any) -> float:
        """The absolute L2 distance of the cell-wise gradient from another function.

        Args:
            exact_gradient: Any data value of shape `shape + (dim,)`.
        """
        return self._gradient_error(exact_gradient, len(self.shape))

    def write(self, path: str | os.PathLike[str], subdivisions: int = 0) -> None:
        """Write a .vtu file for ParaView; the arguments are those of `Solution.write`."""
        self._write_entries(path, {self.name: self}, subdivisions)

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

    def _sum(self, weight: complex, other: Field | complex, other_weight: complex) -> Field:
        if isinstance(other, Field):
            if not same_mesh(self.mesh, other.mesh):
                raise DataError(
                    f"The fields '{self.name}' and '{other.name}' are on different meshes, so they cannot be added. "
                    "Give one as data to a problem on the other's mesh, or compare them with l2_error."
                )
            if (self.entity_dim, self.shape) != (other.entity_dim, other.shape):
                raise DataError(f"Only fields of one shape on one kind of entity add up, not {self} and {other}.")
            if other.is_complex and not self.is_complex:
                return other._plus(other_weight, self, weight)
        elif not isinstance(other, Complex):
            return NotImplemented
        elif not (isfinite(weight) and isfinite(other)):
            raise DataError(f"The field '{self.name}' can be scaled or shifted by finite numbers only.")
        elif other and self.shape:
            raise DataError(f"A number cannot be added to the field '{self.name}', which has shape {self.shape}.")
        return self._plus(complex(weight), other if isinstance(other, Field) else complex(other), other_weight)

    def _plus(self, weight: complex, other: Field | complex, other_weight: complex) -> Field:
        constant = 0 if isinstance(other, Field) else other_weight * other
        if weight.imag or constant.imag:
            raise DataError(f"The field '{self.name}' is real, so it takes real factors and shifts only.")
        identity = np.eye(prod(self.shape))
        terms = [
            (weight.real * identity, self),
            *([(other_weight * identity, other)] if isinstance(other, Field) else []),
        ]
        return self._combined(terms, np.full(len(identity), constant.real, float), self.shape, self.name)

    def _combined(self, terms: Terms, constant: np.ndarray, shape: Shape, name: str) -> Field:
        """The constant plus each matrix times the flat components of its field."""
        fields = [field for _, field in terms]
        layout = self.mesh, name, self.entity_dim, max(field.degree for field in fields), shape
        asked_degree = self.quadrature_degree if self.state_degree is None else None  # a State's is no user's choice
        options = asked_degree, any(field.sided for field in fields)
        region = union_of(field.region for field in fields)
        # A sum of polynomials in the same frames is one, and keeps no reference to its terms.
        if isinstance(self, Polynomials) and (total := self.combination(terms, constant)) is not None:
            return PolynomialField(*layout, self.origins, self.frames, total, *options).living_on(region)
        recipe = linear_tape([matrix for matrix, _ in terms], constant, self.mesh.dim)
        return ExpressionField(*layout, *recipe, fields, *options).living_on(region)

    def _gradient_error(self, exact: Any, axis: int) -> float:
        if self.entity_dim != self.mesh.dim:
            where = entity_name(self.mesh, self.entity_dim)
            raise DataError(f"h1_error needs a cell field, but '{self.name}' is a {where} field.")

        def gradient(x: np.ndarray, cells: np.ndarray, **_: object) -> np.ndarray:
            return np.stack([self.at(x, cells, derivative=(along,)) for along in range(len(x))], axis=axis)

        return self._distance(
            gradient, "exact_gradient", exact, (*self.shape[:axis], self.mesh.dim, *self.shape[axis:])
        )

    def _distance(self, evaluate: Callable[..., np.ndarray], name: str, exact: Any, shape: Shape) -> float:
        tags_of = "cells" if self.entity_dim == self.mesh.dim else "facets"
        data = bind(name, exact, shape, self.mesh, varying=True, tags_of=tags_of)

        def square(x: np.ndarray, cells: np.ndarray, **where: Any) -> np.ndarray:
            error = (evaluate(x, cells, **where) - data.at(x, cells, **where)).reshape(-1, *x.shape[1:])
            return np.einsum("cpn,cpn->pn", error, error)

        degree = max(self.degree, exact.degree) if isinstance(exact, Field) else self.degree
        rule = self._norm_degree(degree), self.own_degree
        if isinstance(exact, Field) and self.entity_dim == self.mesh.dim:
            if holder := rule_holder(self.mesh, [self, exact]):
                rule = holder._norm_degree(degree), holder.own_degree
            elif self.state_degree is not None:  # its rule is too coarse for the other field
                rule = exact._norm_degree(degree), None
        return sqrt(self._integrals(square, (), *rule).sum())

    def _integrals(
        self, integrand: Callable[..., np.ndarray], shape: Shape, degree: int, own_degree: int | None
    ) -> np.ndarray:
        """One integral for each row of the field."""
        totals = np.zeros((self._num_rows(), *shape))
        owners = None
        if self.region is not None and self.entity_dim < self.mesh.dim and not self.sided:
            owners = self.region.owning_cells(self.mesh, self.entity_dim)
        for batch, reference, weights in rule_batches(self.mesh, self.entity_dim, self.sided, degree, own_degree):
            entities = None if self.entity_dim == self.mesh.dim else batch.entities[None]
            cells = batch.cells if owners is None else owners[batch.entities]
            values = integrand(batch.points(reference), cells[None], entity_dim=self.entity_dim, entities=entities)
            densities = batch.densities(reference)
            sums = (weights @ values) * densities[0] if len(densities) == 1 else weights @ (values * densities)
            np.add.at(totals, batch.rows, np.moveaxis(sums, -1, 0))
        return totals


class PolynomialField(Polynomials, Field):
    """A field that is a polynomial on each entity."""


class ExpressionField(Formula, Field):
    """A field that is a formula in polynomials and data."""


class StateField(PointValues, Field):
    """A state after a solve. It has values at quadrature points, and between them a polynomial fit in each cell."""

    def fitted(self) -> Field:
        """The fit alone. Unlike the state itself, it may be given for a state on another mesh or rule."""
        fit = self.fit
        return PolynomialField(
            self.mesh, self.name, self.entity_dim, fit.degree, self.shape, fit.origins, fit.frames, fit.coefficients
        )
