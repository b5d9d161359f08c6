"""Functions that are a polynomial on each cell, facet, edge or vertex."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.values import Shape, aligned
from hybridc_runtime.mesh.lookups import side_numbers

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class Polynomials(MeshFunction):
    """On entity e, component c is sum_j coefficients[e, c, j] * monomial_j(frames[e] @ (x - origins[e])).

    A sided field has one row for each (cell, facet) pair, in the order of mesh.cell_facets.values.
    The arrays are kept without a copy, so the caller must not write to them afterwards.
    """

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        entity_dim: int,
        degree: int,
        shape: Shape,
        origins: np.ndarray,
        frames: np.ndarray,
        coefficients: np.ndarray,
        quadrature_degree: int | None = None,
        sided: bool = False,
    ) -> None:
        super().__init__(mesh, name, entity_dim, degree, shape, quadrature_degree, sided)
        rows = self._num_rows()
        self.origins = _frozen("origins", origins, (rows, mesh.dim))
        self.frames = _frozen("frames", frames, (rows, entity_dim, mesh.dim))
        self.coefficients = _frozen(
            "coefficients", coefficients, (rows, prod(shape), monomials.count(entity_dim, degree))
        )

    @property
    def cell_values(self) -> np.ndarray | None:
        is_cellwise = self.entity_dim == self.mesh.dim and self.degree == 0
        return self.coefficients.reshape(-1, *self.shape) if is_cellwise else None

    def combination(self, terms: Sequence[tuple[np.ndarray, MeshFunction]], constant: np.ndarray) -> np.ndarray | None:
        """The coefficients of the constant plus each matrix times its function; None unless all have these frames."""
        count = monomials.count(self.entity_dim, max(each.degree for _, each in terms))
        total = np.zeros((len(self.origins), len(constant), count))
        total[..., 0] = constant
        for matrix, each in terms:
            if not isinstance(each, Polynomials) or not (each is self or self._has_frames_of(each)):
                return None
            # Monomials are ordered by degree.
            total[..., : each.coefficients.shape[-1]] += np.einsum("ij,rjm->rim", matrix, each.coefficients)
        return total

    def _has_frames_of(self, other: Polynomials) -> bool:
        pairs = (self.origins, other.origins), (self.frames, other.frames)
        return self.sided == other.sided and all(np.array_equal(a, b) for a, b in pairs)

    def _integration_degree(self) -> int:
        return self.degree

    def _describe_degree(self) -> str:
        return f"degree {self.degree}"

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if len(derivative) > self.degree or (derivative and self.entity_dim == 0) or x.size == 0:
            return np.broadcast_to(0.0, self.shape + x.shape[1:])
        rows = cells if entities is None or self.entity_dim == self.mesh.dim else entities
        rows = aligned(side_numbers(self.mesh, cells, rows) if self.sided else rows, x)
        # With the entities along the last axis, each gather is done once and NumPy's inner loops are long.
        order = sorted(range(rows.ndim), key=lambda axis: rows.shape[axis] != 1)
        points = x.transpose(0, *(axis + 1 for axis in order))
        values = self._on_rows(points.reshape(len(x), -1, rows.size), rows.ravel(), derivative)
        values = values.reshape(-1, *points.shape[1:]).transpose(0, *(np.argsort(order) + 1))
        return values.reshape(self.shape + x.shape[1:])

    def _on_rows(self, x: np.ndarray, rows: np.ndarray, derivative: Shape) -> np.ndarray:
        """Values (components, points, rows) at x (dim, points, rows)."""
        dim, degree = self.entity_dim, self.degree
        frames = np.ascontiguousarray(self.frames[rows].transpose(1, 2, 0))
        coefficients = np.ascontiguousarray(self.coefficients[rows].transpose(2, 1, 0))
        for axis in derivative:
            degree -= 1
            parts = []
            for variable in range(dim):
                sources, factors = _derivative_table(dim, degree, variable)
                parts.append(coefficients[sources] * (factors[:, None, None] * frames[variable, axis]))
            coefficients = np.sum(parts, axis=0)
        shape = (coefficients.shape[1], *x.shape[1:])
        if degree == 0 or dim == 0:
            return np.broadcast_to(coefficients[0][:, None], shape)
        local = np.einsum("ijr,jpr->ipr", frames, x - np.ascontiguousarray(self.origins[rows].T)[:, None])
        return _horner(dict(zip(monomials.exponents(dim, degree), coefficients[:, :, None])), local, degree, ())


def _horner(coefficients: dict[Shape, np.ndarray], local: np.ndarray, degree: int, powers: Shape) -> np.ndarray:
    """The polynomial in the remaining variables that multiplies the given powers of the first ones."""
    if len(powers) == len(local):
        return coefficients[powers]
    value = _horner(coefficients, local, 0, (*powers, degree))
    for power in range(degree - 1, -1, -1):
        # The first product allocates the result; the rest work in place.
        value = np.multiply(value, local[len(powers)], out=None if power == degree - 1 else value)
        value += _horner(coefficients, local, degree - power, (*powers, power))
    return value


@cache
def _derivative_table(dim: int, degree: int, variable: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial up to `degree`, the monomial whose derivative it is, and the factor."""
    numbers = {powers: number for number, powers in enumerate(monomials.exponents(dim, degree + 1))}
    raised = [tuple(p + (i == variable) for i, p in enumerate(powers)) for powers in monomials.exponents(dim, degree)]
    return np.array([numbers[powers] for powers in raised]), np.array([powers[variable] for powers in raised], float)


def _frozen(what: str, values: np.ndarray, shape: Shape) -> np.ndarray:
    view = np.asarray(values, dtype=float).view()
    if view.shape != shape:
        raise ValueError(f"{what} must have shape {shape}, not {view.shape}")
    view.flags.writeable = False
    return view
