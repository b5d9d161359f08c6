"""A matrix with what every route needs to know about it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.solvers.algebra import Algebra, Matrix
from hybridc_runtime.solvers.balancing import UNEVEN, Scales, extremes
from hybridc_runtime.solvers.bordering import find_border
from hybridc_runtime.solvers.factors import is_symmetric
from hybridc_runtime.solvers.scaling import Scaling, component_numbers, equilibrate
from hybridc_runtime.solvers.structure import Structure


class System:
    def __init__(self, algebra: Algebra, matrix: Matrix, structure: Structure, scaling: Scaling | None = None) -> None:
        self.algebra, self.matrix, self.structure = algebra, matrix, structure
        self.is_complex = matrix.csr.dtype.kind == "c"
        self.scaling = scaling or equilibrate(matrix, structure)
        self.known_residual: tuple[np.ndarray, np.ndarray] | None = None
        self.smallest: float | None = None  # about the scaled matrix's least singular value, once a route has found it

    def residual(self, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A route that has just made it for the x that it returns leaves both in `known_residual`."""
        known, self.known_residual = self.known_residual, None
        return known[1] if known is not None and known[0] is x else self.matrix.residual(rhs, x)

    def transposed(self) -> System:
        scaling = self.scaling
        swapped = Scaling(np.copysign(scaling.columns, scaling.rows), np.abs(scaling.rows), scaling.depth)
        other = System(self.algebra, self.algebra.matrix(self.matrix.csr.T.tocsr()), self.structure, swapped)
        other.smallest = self.smallest
        return other

    @cached_property
    def has_one_component(self) -> bool:
        unknowns = self.structure.unknowns()
        return not (np.ptp(unknowns.field) or np.ptp(unknowns.component))

    @cached_property
    def component(self) -> np.ndarray:
        return component_numbers(self.structure.unknowns())

    @cached_property
    def evened_scales(self) -> Scales | None:
        """Each component's largest scales, which only take out its unit. None if they are much like the scaling's."""
        scales = np.abs(self.scaling.rows), self.scaling.columns
        if all(each.max() <= UNEVEN * each.min() for each in scales):
            return None
        bounds = [extremes(each, self.component, int(self.component.max()) + 1) for each in scales]
        if all((high <= UNEVEN * low).all() for low, high in bounds):
            return None
        return bounds[0][1][self.component], bounds[1][1][self.component]

    @cached_property
    def border(self) -> np.ndarray:
        return find_border(self.matrix.csr, self.scaling.depth, self.structure.symmetric)

    @cached_property
    def looks_definite(self) -> bool:
        """Symmetric, with a diagonal of one sign and no dense row: worth trying conjugate gradients on."""
        rows = self.scaling.rows
        if self.scaling.depth.any() or rows.min() < 0 < rows.max() or self.border.any():
            return False
        return self.structure.symmetric or is_symmetric(self.matrix.csr, self.scaling.columns)

    def multiply_scaled(self, x: np.ndarray) -> np.ndarray:
        product = self.matrix.multiply(self.scaling.columns * x)
        product *= self.scaling.rows
        return product

    def measure(self, rhs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The true residual, then its scaled size and the solution's, both relative to the scaled right-hand side."""
        norm, rows = self.algebra.norm, self.scaling.rows
        residual = self.matrix.residual(rhs, x)
        size = norm(rows * rhs) or 1.0
        return residual, norm(rows * residual) / size, norm(x / self.scaling.columns) / size
