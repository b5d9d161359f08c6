"""Choosing a route for a global system, and checking what it returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import CompileError, DataError, HybridcWarning, SolveError
from hybridc_runtime.solvers import costs
from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.direct import Direct
from hybridc_runtime.solvers.factors import ZeroPivot
from hybridc_runtime.solvers.iterative import Iterative
from hybridc_runtime.solvers.krylov import Stalled
from hybridc_runtime.solvers.singularity import ADVICE, check_known_modes
from hybridc_runtime.solvers.structure import Structure
from hybridc_runtime.solvers.system import System
from hybridc_runtime.solvers.team import Team

Method = str | Callable[[sp.csr_matrix, np.ndarray], np.ndarray]
METHODS = ("auto", "direct", "iterative")
DEFINITE_ITERATIONS, OTHER_ITERATIONS = 30, 300  # what "auto" expects to pay, set-up and orthogonalisation included
UNNOTICED_SECONDS = 0.05


def check_method(method: object) -> None:
    """Raise DataError unless `method` names a route or is a callable."""
    if not callable(method) and not (isinstance(method, str) and method in METHODS):
        raise DataError(f"linear_solver must be 'auto', 'direct', 'iterative', 'petsc' or a callable, not {method!r}.")


def check_tolerance(tolerance: object) -> None:
    """Raise DataError unless `tolerance` is None or a relative residual."""
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise DataError(f"The tolerance must be a number between 0 and 1, not {tolerance!r}.")


class Memory:
    """What the solvers of successive matrices with one pattern share."""


def prepare(
    matrix: sp.csr_matrix,
    structure: Structure,
    method: Method = "auto",
    threads: int = 1,
    tolerance: float | None = None,
    memory: Memory | None = None,
) -> LinearSolver:
    """A solver for one matrix and any number of right-hand sides. `tolerance` is the default of its solves."""
    check_method(method)
    check_tolerance(tolerance)
    return LinearSolver(matrix, structure, method, threads, tolerance, memory or Memory())


class LinearSolver:
    """Keeps the factors or the hierarchy of one matrix. `info` describes the last solve."""

    def __init__(
        self,
        matrix: sp.csr_matrix,
        structure: Structure,
        method: Method,
        threads: int,
        tolerance: float | None,
        memory: Memory,
    ) -> None:
        self._tolerance, self._memory = tolerance, memory
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        self._method, self._size = method, matrix.shape[0]
        if not self._size:
            return
        self._team = Team(threads)
        self._costs = costs.estimate(matrix, structure.dim, structure.symmetric)
        self._regret = 0.0  # the time that factors would have saved so far
        may_iterate = method == "iterative" or (method == "auto" and not self._factors_beat(DEFINITE_ITERATIONS))
        algebra = _fastest_algebra(self._team) if may_iterate else Algebra()
        with self._team.working(), np.errstate(all="ignore"):
            self._system = System(algebra, algebra.matrix(matrix), structure)
            if callable(method):
                check_known_modes(self._system)
                if self._costs.factoring < UNNOTICED_SECONDS:
                    self._factor()  # only to find null vectors of any other kind
            else:
                self._route = self._first_route(may_iterate)

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """`tolerance` is a relative residual that is enough; by default the solution is as good as round-off allows."""
        rhs = np.ascontiguousarray(rhs, float)
        if rhs.shape != (self._size,):
            raise DataError(f"The right-hand side has shape {rhs.shape}; the system has {self._size} unknowns.")
        check_tolerance(tolerance)
        tolerance = tolerance or self._tolerance
        if not np.isfinite(rhs).all():
            raise SolveError("The global right-hand side holds NaN or infinity. Check the data and the form.")
        if not self._size:
            return np.zeros(0)
        # A power of two changes no digit, and keeps squares in range.
        unit = math.ldexp(1.0, math.frexp(np.abs(self._system.scaling.rows * rhs).max())[1])
        given = self._call(self._method, rhs) if callable(self._method) else None
        rhs = rhs / unit
        with self._team.working(), np.errstate(all="ignore"):
            x, name, iterations = self._solve(rhs, tolerance) if given is None else (given / unit, "callable", 0)
            _, residual, x_size = self._system.measure(rhs, x)
        _check_residual(name, residual, tolerance or 0.0, x_size)
        self.info = {"linear_solver": name, "iterations": iterations, "residual": residual}
        x *= unit
        return x

    def _factors_beat(self, iterations: int) -> bool:
        model = self._costs
        return model.factoring < costs.STARTUP + iterations * model.iteration and model.factors_fit()

    def _first_route(self, may_iterate: bool) -> Direct | Iterative:
        automatic = self._method == "auto"
        if not may_iterate or (automatic and not self._system.looks_definite and self._factors_beat(OTHER_ITERATIONS)):
            return self._factor()
        has_fallback = automatic and self._costs.factors_fit()
        try:
            return Iterative(self._system, self._costs.factoring / self._costs.iteration if has_fallback else None)
        except (Stalled, ZeroPivot):
            return self._fall_back()

    def _solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, str, int]:
        model = self._costs
        if self._method == "auto" and self._regret > model.factoring and model.factors_fit():
            self._regret = -math.inf  # one attempt
            with suppress(MemoryError):  # the iteration works, so it can go on
                self._route = Direct(self._system)
        route = self._route
        try:
            x, iterations = route.solve(rhs, tolerance)
        except (Stalled, ZeroPivot):
            route = self._route = self._fall_back()
            x, iterations = route.solve(rhs, tolerance)
        self._regret += max(0.0, iterations * model.iteration - model.substitution)
        return x, route.name, iterations

    def _factor(self) -> Direct:
        try:
            return Direct(self._system)
        except MemoryError as error:
            raise SolveError(
                f"The factors of the global system ({self._size} unknowns) do not fit in memory. Use "
                "linear_solver='iterative', install cvxopt for smaller factors, or use a coarser mesh."
            ) from error

    def _fall_back(self) -> Direct:
        if self._method != "auto":
            remedy = "linear_solver='direct' solves ill-conditioned systems, and tells them from singular ones."
        elif self._costs.factors_fit():
            return self._factor()
        else:
            remedy = f"Its factors would need about {self._costs.factor_bytes / 1e9:.2g} GB, which is not free."
        raise SolveError(
            f"The iterative solver stalled: the global system is singular, or too ill-conditioned for it. {remedy} "
            f"If it is singular: {ADVICE}"
        ) from None

    def _call(self, function: Callable[[sp.csr_matrix, np.ndarray], Any], rhs: np.ndarray) -> np.ndarray:
        """The user's function gets copies, as many solvers overwrite their input."""
        result = function(self._system.matrix.csr.copy(), rhs.copy())
        try:
            x = np.asarray(result)
        except ValueError:
            x = np.array(None)
        if x.dtype.kind not in "fiu" or x.shape not in ((self._size,), (self._size, 1)):
            found = f"{x.dtype} values of shape {x.shape}" if isinstance(result, np.ndarray) else type(result).__name__
            raise DataError(f"The linear_solver callable must return only x, {self._size} real numbers, not {found}.")
        return x.astype(float).ravel()


def _fastest_algebra(team: Team) -> Algebra:
    from hybridc_runtime.solvers.compiled import CompiledAlgebra

    try:
        return CompiledAlgebra(team)
    except CompileError as error:
        reason = str(error).splitlines()[0]
        warnings.warn(f"The iterative solver runs several times slower without its C. {reason}", HybridcWarning, 4)
        return Algebra()


def _check_residual(name: str, residual: float, tolerance: float, x_size: float) -> None:
    """Rounding x alone leaves a residual in proportion to x, which excuses an ill-conditioned system up to a point."""
    round_off = 1e-13 * x_size
    if residual <= max(tolerance, 1e-6, min(round_off, 1e-4)):
        return
    text = f"The linear solver ({name}) left a relative residual of {residual:.1e}"
    if not residual <= max(1e-4, min(round_off, 0.1)):
        raise SolveError(f"{text}: it did not converge, or the system is singular or incompatible. If so: {ADVICE}")
    warnings.warn(f"{text}, which may exceed the discretisation error.", HybridcWarning, 3)
