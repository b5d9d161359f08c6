"""A matrix with what every route needs to know about it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.algebra import Algebra, Matrix
from hybridc_runtime.solvers.bordering import find_border
from hybridc_runtime.solvers.factors import is_symmetric
from hybridc_runtime.solvers.scaling import equilibrate
from hybridc_runtime.solvers.structure import Structure


class System:
    def __init__(self, algebra: Algebra, matrix: Matrix, structure: Structure) -> None:
        self.algebra, self.matrix, self.structure = algebra, matrix, structure
        if not np.isfinite(matrix.multiply(np.zeros(matrix.rows))).all():
            raise SolveError("The global matrix holds NaN or infinity. Check the coefficients and the form.")
        self.scaling = equilibrate(matrix, structure)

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
