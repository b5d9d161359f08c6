"""Solve a union's block diagonal system, patch by patch."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import scrambled
from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.errors import DataError, HybridcWarning, SolveError
from hybridc_runtime.fields.values import real_array
from hybridc_runtime.patches.layout import Layout
from hybridc_runtime.patches.systems import LocalSystem

# Bounds on the condition number
_SINGULAR, _INACCURATE = 1e12, 1e10
_PROBES = 2

LocalSolver = Callable[[LocalSystem], Any]


class BlockSolver:
    """Takes the place of a LinearSolver: LU on stacks of dense matrices, or the user's function on each patch."""

    def __init__(self, layout: Layout, operator: Operator, local_solver: LocalSolver | None) -> None:
        self.layout, self.operator, self.local_solver = layout, operator, local_solver
        self.info: dict[str, Any] = {}

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        layout, x = self.layout, np.empty(len(rhs))
        if self.local_solver is not None:
            for member in np.flatnonzero(np.diff(layout.starts)):
                system = LocalSystem(layout, self.operator.matrix, rhs, member)
                x[system._rows] = _checked(self.local_solver(system), system)
            return x
        largest = _row_maxima(self.operator.matrix)
        # A row that only rounding errors keep from vanishing must not be scaled up.
        largest[largest <= 1e-14 * _row_maxima(self.operator.lift)] = np.inf
        for members in layout.stacks():
            stack = LocalSystem(layout, self.operator.matrix, rhs, members)
            if stack.rhs.size:
                x[stack._rows], growth = _solve_stack(stack.matrix, stack.rhs, 1 / largest[stack._rows])
                self._check_growth(members, growth)
        return x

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
    sides = np.empty((len(rhs), size, 1 + _PROBES))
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
    x = real_array(f"On patch {system.index}, local_solver returned", result)
    if x.shape != system._rows.shape:
        raise DataError(
            f"local_solver must return {len(system._rows)} numbers for patch {system.index}, not shape {x.shape}."
        )
    if not np.isfinite(x).all():
        raise SolveError(f"local_solver returned NaN or infinity for patch {system.index}.")
    return x
