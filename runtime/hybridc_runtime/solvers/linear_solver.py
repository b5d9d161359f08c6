"""Choosing a route for a global system, and checking what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import DataError, SolveError
from hybridc_runtime.solvers.direct import Direct
from hybridc_runtime.solvers.krylov import norm
from hybridc_runtime.solvers.scaling import equilibrate
from hybridc_runtime.solvers.singularity import ADVICE, check_known_modes
from hybridc_runtime.solvers.structure import Structure

Method = str | Callable[[sp.csr_matrix, np.ndarray], np.ndarray]
METHODS = ("auto", "direct", "iterative")


def check_method(method: object) -> None:
    """Raise DataError unless `method` names a route or is a callable."""
    if not callable(method) and not (isinstance(method, str) and method in METHODS):
        raise DataError(
            f"linear_solver must be 'auto', 'direct', 'iterative' or a callable (matrix, rhs) -> x, not {method!r}."
        )


def prepare(matrix: sp.csr_matrix, structure: Structure, method: Method = "auto", threads: int = 1) -> LinearSolver:
    """A solver for one matrix and any number of right-hand sides."""
    check_method(method)
    return LinearSolver(matrix, structure, method, threads)


class LinearSolver:
    """Keeps the factors of one matrix. `info` describes the last solve."""

    def __init__(self, matrix: sp.csr_matrix, structure: Structure, method: Method, threads: int) -> None:
        self._matrix, self._method = matrix, method
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        if not matrix.shape[0]:
            return
        if not np.isfinite(matrix.data).all():
            raise SolveError("The global matrix holds NaN or infinity. Check the coefficients and the form.")
        self._scaling = equilibrate(matrix)
        if callable(method):
            check_known_modes(matrix, structure, self._scaling)
        else:
            self._route = Direct(matrix, structure, self._scaling)

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        if not len(rhs):
            return np.zeros(0)
        if callable(self._method):
            x, name = np.asarray(self._method(self._matrix, rhs), float), "callable"
        else:
            x, name = self._route.solve(rhs, tolerance), self._route.name
        residual, size = norm(self._scaling.rows * (rhs - self._matrix @ x)), norm(self._scaling.rows * rhs)
        if not residual <= (tolerance or 1e-6) * size + 1e-13 * norm(x / self._scaling.columns):
            raise SolveError(f"The linear solver left a relative residual of {residual / size:.1e}. {ADVICE}")
        self.info = {"linear_solver": name, "iterations": 0, "residual": residual / size if size else 0.0}
        return x
