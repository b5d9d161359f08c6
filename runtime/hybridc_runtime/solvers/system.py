"""A matrix with what every route needs to know about it. Vectors hold a process's own rows; see layout.py."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra, SparseMatrix
from hybridc_runtime.solvers.balancing import UNEVEN, Scales, extremes
from hybridc_runtime.solvers.bordering import find_border
from hybridc_runtime.solvers.factors import is_symmetric
from hybridc_runtime.solvers.scaling import Scaling, component_numbers, equilibrate
from hybridc_runtime.solvers.structure import Structure

# In a product of the scaled matrix with two random vectors. Scaled entries are of order 1; this lies far above their
# rounding, and far below any term that a form means to have.
ASYMMETRY_NOISE = 1e-9


class LinearSystem:
    """`share` is the matrix, or under MPI this process's share of it."""

    def __init__(
        self, algebra: Algebra, share: SparseMatrix, structure: Structure, scaling: Scaling | None = None
    ) -> None:
        self.algebra = algebra
        self.structure = structure
        self.layout = structure.layout
        self.matrix = self.layout.matrix(share)
        self.total_rows = self.layout.sum(self.matrix.rows)
        self.total_entries = self.layout.sum(int(share.csr.nnz))
        self.is_complex = share.csr.dtype.kind == "c"
        self.scaling = scaling or equilibrate(self.matrix, structure)
        self.known_residual: tuple[np.ndarray, np.ndarray] | None = None
        self.smallest: float | None = None  # about the scaled matrix's least singular value, once a route has found it

    def residual(self, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A route that has just made it for the x that it returns leaves both in `known_residual`."""
        known = self.known_residual
        self.known_residual = None
        return known[1] if known is not None and known[0] is x else self.matrix.residual(rhs, x)

    def transposed(self) -> LinearSystem:
        """The system of the plain transpose. Signs stay with the rows' scales."""
        scaling = self.scaling
        swapped = Scaling(np.copysign(scaling.columns, scaling.rows), np.abs(scaling.rows), scaling.depth)
        other = LinearSystem(self.algebra, self.algebra.matrix(self.matrix.csr.T.tocsr()), self.structure, swapped)
        other.smallest = self.smallest
        return other

    def like(self, share: sp.csr_matrix) -> SparseMatrix:
        """Another matrix on the same rows."""
        return self.layout.matrix(self.algebra.matrix(share))

    @cached_property
    def has_one_component(self) -> bool:
        unknowns, layout = self.structure.unknowns(), self.layout
        return all(layout.least(labels) == layout.largest(labels) for labels in (unknowns.field, unknowns.component))

    @cached_property
    def component(self) -> np.ndarray:
        """Of each row, from 0. The rows of one component of one field have one unit."""
        return component_numbers(self.structure.unknowns(), self.layout)

    @cached_property
    def component_count(self) -> int:
        return int(self.layout.largest(self.component)) + 1

    @cached_property
    def evened_scales(self) -> Scales | None:
        """Each component's largest scales, which only take out its unit. None if they are much like the scaling's."""
        layout = self.layout
        scales = np.abs(self.scaling.rows), self.scaling.columns
        if all(layout.largest(each) <= UNEVEN * layout.least(each) for each in scales):
            return None
        bounds = [extremes(layout, each, self.component, self.component_count) for each in scales]
        if all((high <= UNEVEN * low).all() for low, high in bounds):
            return None
        of_rows, of_columns = (high[self.component] for _, high in bounds)
        return of_rows, of_columns

    @cached_property
    def scale_contrast(self) -> float:
        """The ratio of the largest diagonal entry to the least, as the scales see them."""
        scales = self.scaling.columns
        ratio = self.layout.largest(scales) / self.layout.least(scales)
        return ratio * ratio

    @cached_property
    def component_contrast(self) -> float:
        """The same within one component, among its means over the entities, so that units play no part."""
        is_mean = self.structure.unknowns().degree == 0
        low, high = extremes(self.layout, self.scaling.columns[is_mean], self.component[is_mean], self.component_count)
        return float((high / low).max(initial=1.0) ** 2)

    @cached_property
    def border(self) -> np.ndarray:
        """Mask of the dense rows, for the iterations of one process."""
        return find_border(self.matrix.csr, self.scaling.depth, self.structure.symmetric)

    @cached_property
    def looks_definite(self) -> bool:
        """Symmetric, with a diagonal of one sign and no dense row: worth trying one process's CG on."""
        rows = self.scaling.rows
        if self.scaling.depth.any() or rows.min() < 0 < rows.max() or self.border.any():
            return False
        return self.structure.symmetric or is_symmetric(self.matrix.csr, self.scaling.columns)

    def is_symmetric_with(self, signs: np.ndarray) -> bool:
        """Whether the scaled matrix is symmetric once its rows have these signs. A zero leaves an unknown out."""
        layout = self.layout
        x, y = layout.random().uniform(-1, 1, (2, len(signs))) * (signs != 0)
        skew = layout.dot(signs * y, self.multiply_scaled(x)) - layout.dot(signs * x, self.multiply_scaled(y))
        return bool(abs(skew) <= ASYMMETRY_NOISE * layout.length(x))

    def multiply_scaled(self, x: np.ndarray) -> np.ndarray:
        product = self.matrix.multiply(self.scaling.columns * x)
        product *= self.scaling.rows
        return product

    def measure(self, rhs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The true residual, then its scaled size and the solution's, both relative to the scaled right-hand side."""
        rows = self.scaling.rows
        residual = self.matrix.residual(rhs, x)
        vectors = rows * residual, x / self.scaling.columns, rows * rhs
        left, size, load = np.sqrt(self.layout.sum(np.array([self.algebra.dot(each, each) for each in vectors])))
        return residual, float(left / (load or 1.0)), float(size / (load or 1.0))
