"""Solve a union's block diagonal system, patch by patch.

Patches of one size n form a stack of matrices (patches, n, n), for LU with partial pivoting after rows and columns
have been scaled to a largest entry of 1. The solutions for a few fixed random sides estimate the condition number.
A large estimate is checked against the least one that any scaling gives, the spectral radius of |inverse| |matrix|
(Bauer, Optimally scaled matrices, 1963), so that the verdict does not depend on units.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import scrambled
from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.errors import DataError, HybridcWarning, SolveError, settling_numbers
from hybridc_runtime.fields.values import number_array
from hybridc_runtime.patches.layout import PatchLayout
from hybridc_runtime.patches.systems import LocalSystem
from hybridc_runtime.solvers.folding import Folding

# Bounds on the condition number
_SINGULAR, _INACCURATE = 1e12, 1e10
_PROBES = 2
_VANISHING = 1e-14  # of a row's entries for the fixed unknowns: what rounding leaves of those that should be zero

LocalSolver = Callable[[LocalSystem], Any]


class BlockSolver:
    """Takes the place of a LinearSolver: LU on stacks of dense matrices, or the user's function on each patch."""

    def __init__(
        self, layout: PatchLayout, operator: Operator, local_solver: LocalSolver | None, folding: Folding | None
    ) -> None:
        """With a `folding`, the operator is the real image of the complex matrix that is solved with."""
        self.layout = layout
        self.info: dict[str, Any] = {}
        self._operator = operator
        self._local_solver = local_solver
        self._folding = folding
        self._matrix = folding.matrix(operator.matrix) if folding else operator.matrix

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        folding = self._folding
        if folding:
            rhs = folding.fold(rhs, folding.row_sign)
        x = self._by_stacks(rhs) if self._local_solver is None else self._one_by_one(self._local_solver, rhs)
        return folding.unfold(x) if folding else x

    def _one_by_one(self, local_solver: LocalSolver, rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        for member in np.flatnonzero(np.diff(self.layout.starts)):
            system = LocalSystem(self.layout, self._matrix, rhs, member)
            with settling_numbers():  # the user's errors are not about the union
                result = local_solver(system)
            x[system._rows] = _checked(result, system)
        return x

    def _by_stacks(self, rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        scales = self._row_scales()
        for members in self.layout.stacks():
            stack = LocalSystem(self.layout, self._matrix, rhs, members)
            if stack.rhs.size:
                x[stack._rows], growth = _solve_stack(stack.matrix, stack.rhs, scales[stack._rows])
                self._check_growth(members, growth)
        return x

    def _row_scales(self) -> np.ndarray:
        """A row that only rounding errors keep from vanishing must not be scaled up."""
        largest = _row_maxima(self._matrix)
        largest_fixed = _row_maxima(self._operator.lift)
        if self._folding:
            largest_fixed = self._folding.fold(largest_fixed).real
        largest[largest <= _VANISHING * largest_fixed] = np.inf
        return 1 / largest

    def _check_growth(self, members: np.ndarray, growth: np.ndarray) -> None:
        if (growth < _INACCURATE).all():
            return
        singular = ~(growth < _SINGULAR)
        member, union = members[np.argmax(singular if singular.any() else growth)], self.layout.union
        cells = union.originals[union.mesh.dim][union.owners[union.mesh.dim] == member]
        patch = f"patch {union.indices[member]}, with the cells {np.array2string(cells, separator=', ', threshold=12)},"
        if singular.any():
            raise SolveError(
                f"The system of {patch} is singular or nearly so. Give the form a condition on the patch's boundary "
                "or a GlobalSpace multiplier, grow the patches, or pass a local_solver for singular systems."
            )
        warnings.warn(f"The system of {patch} is ill-conditioned; few digits may be right.", HybridcWarning, 2)


def _row_maxima(matrix: sp.csr_matrix) -> np.ndarray:
    maxima, filled = np.zeros(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    if len(filled):
        maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    return maxima


def _solve_stack(matrices: np.ndarray, rhs: np.ndarray, row_scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solutions, and estimates of the condition numbers. Overwrites the matrices."""
    size = rhs.shape[1]
    matrices *= row_scales[:, :, None]
    columns = np.abs(matrices).max(axis=1)
    columns[columns == 0] = 1
    matrices /= columns[:, None]
    sides = np.empty((len(rhs), size, 1 + _PROBES), rhs.dtype)
    sides[..., 0] = rhs * row_scales
    sides[..., 1:] = (scrambled(np.arange(size * _PROBES), 0) / 2.0**63 - 1).reshape(size, _PROBES)
    try:
        solved = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        logarithms = np.linalg.slogdet(matrices)[1]
        return rhs, np.where(logarithms > logarithms.min(), 0, np.inf)
    growth = np.abs(solved[..., 1:]).max(axis=(1, 2))
    doubtful = np.isfinite(growth) & (growth >= _INACCURATE)
    if doubtful.any():
        growth[doubtful] = _least_condition(matrices[doubtful])
    return solved[..., 0] / columns, growth


def _least_condition(matrices: np.ndarray) -> np.ndarray:
    """The condition number under the best scaling of rows and columns: the spectral radius of |inverse| |matrix|."""
    product, vectors = np.abs(np.linalg.inv(matrices)) @ np.abs(matrices), np.ones((*matrices.shape[:2], 1))
    for _ in range(8):
        vectors = product @ vectors
        radii = vectors.max(axis=(1, 2))
        vectors /= radii[:, None, None]
    return radii


def _checked(result: Any, system: LocalSystem) -> np.ndarray:
    dtype = complex if np.iscomplexobj(system.rhs) else float
    x = number_array(f"On patch {system.index}, local_solver returned", result, dtype)
    if x.shape != system._rows.shape:
        raise DataError(
            f"local_solver must return {len(system._rows)} numbers for patch {system.index}, not shape {x.shape}."
        )
    if not np.isfinite(x).all():
        raise SolveError(f"local_solver returned NaN or infinity for patch {system.index}.")
    return x
