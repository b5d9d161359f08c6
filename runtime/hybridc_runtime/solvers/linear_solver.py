"""Choosing a route for a global system, and checking what it returns.

The same steps serve one process and many: scale the matrix, choose a route, solve, refine what lags behind, and judge
the residual and the rounding. Vectors hold a process's own rows; see layout.py.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import CompileError, DataError, SolveError, warn
from hybridc_runtime.log import logger
from hybridc_runtime.solvers import costs
from hybridc_runtime.solvers.accuracy import (
    SUSPICIOUS,
    check_residual,
    may_be_spoilt,
    residual_of,
    warn_if_spoilt,
)
from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.compiled import CompiledAlgebra
from hybridc_runtime.solvers.direct import Direct, Factoriser
from hybridc_runtime.solvers.factors import ZeroPivot
from hybridc_runtime.solvers.folding import Folding
from hybridc_runtime.solvers.given import Given
from hybridc_runtime.solvers.iterative import Iterative
from hybridc_runtime.solvers.krylov import Stalled
from hybridc_runtime.solvers.singularity import ADVICE, NEARLY_SINGULAR, check_known_modes, warn_if_nearly_singular
from hybridc_runtime.solvers.structure import Structure
from hybridc_runtime.solvers.system import LinearSystem
from hybridc_runtime.solvers.team import Team

Method = str | Callable[[sp.csr_matrix, np.ndarray], np.ndarray]
METHODS = ("auto", "direct", "iterative")
UNNOTICED_SECONDS = 0.05  # factors that take less are made only to examine a callable's system
SHARED_ENTRIES = 40_000  # fewer do not pay for starting a thread
REFINEMENTS = 8  # at most; they end when one fails to halve the residual
BLIND_REFINEMENTS = 3  # for a weakly held pressure, whose error no norm of the residual shows
ROUGH_TOLERANCE = 1e-3  # for an estimate of the error
SAFE_RANGE = 1e40  # of a load's length about 1, within which no square overflows or underflows


class Route(Protocol):
    """A way to solve with one LinearSystem. It may raise Stalled, and its answers are checked."""

    @property
    def name(self) -> str: ...

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution and the number of iterations."""


class ForeignIteration(NamedTuple):
    """A route that a higher layer offers in place of `Iterative`, as `parallel` does with PETSc."""

    make_route: Callable[[LinearSystem], Route]
    has_own_tolerance: bool  # the user has told it when to stop, so its residual is not judged
    serves_many_loads: bool  # so "auto" takes factors instead, if they fit


def check_method(method: object) -> None:
    """Raise DataError unless `method` names a route or is a callable."""
    if not callable(method) and not (isinstance(method, str) and method in METHODS):
        raise DataError(f"linear_solver must be 'auto', 'direct', 'iterative', 'petsc' or a callable, not {method!r}.")


def check_tolerance(tolerance: object) -> None:
    """Raise DataError unless `tolerance` is None or a relative residual."""
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise DataError(f"The tolerance must be a number between 0 and 1, not {tolerance!r}.")


def prepare(
    matrix: sp.csr_matrix,
    structure: Structure,
    method: Method = "auto",
    threads: int = 1,
    tolerance: float | None = None,
    factoriser: Factoriser | None = None,
) -> LinearSolver | FoldedSolver:
    """A solver for one matrix and any number of right-hand sides. `tolerance` is the default of its solves."""
    check_method(method)
    check_tolerance(tolerance)
    options = method, threads, tolerance, factoriser or Factoriser()
    if structure.imaginary_rows and matrix.shape[0] and _is_better_complex(matrix, structure, method):
        folding = Folding(structure)
        return FoldedSolver(folding, LinearSolver(folding.matrix(matrix), folding.structure, *options))
    return LinearSolver(matrix, structure, *options)


def _is_better_complex(image: sp.csr_matrix, structure: Structure, method: Method) -> bool:
    """Iterations run on the real image. They suit it if it is Hermitian, and so may be definite."""
    if method != "auto":
        return method != "iterative"
    model = costs.estimate(image.shape[0], image.nnz, structure.dim, True)
    is_hermitian = structure.symmetric and structure.imaginary_rows > 0
    return (
        model.factors_beat(2 * model.definite_iterations) if is_hermitian else costs.is_free(model.factor_bytes / 1.4)
    )


class LinearSolver:
    """Keeps the factors or the hierarchy of one matrix. `info` describes the last solve.

    Under MPI `matrix` is a process's share, and every method is collective.
    """

    def __init__(
        self,
        matrix: sp.csr_matrix,
        structure: Structure,
        method: Method,
        threads: int,
        tolerance: float | None,
        factoriser: Factoriser,
        foreign: ForeignIteration | None = None,
    ) -> None:
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        self._method = method
        self._tolerance = tolerance
        self._factoriser = factoriser
        self._foreign = foreign
        self._layout = structure.layout
        self._rows = len(self._layout.own_rows(np.empty(matrix.shape[0], bool)))
        self._is_empty = not self._layout.sum(self._rows)
        self._is_complex = matrix.dtype.kind == "c"
        if self._is_complex and method == "iterative":
            raise DataError("linear_solver='iterative' takes a complex system only as its real image.")
        if self._is_empty:
            return
        is_alone = callable(method) or matrix.nnz < SHARED_ENTRIES  # a user's function may fork
        self._team = Team(1 if is_alone else threads)
        # The time that factors would have saved so far. The model of costs knows only our own iterations.
        self._regret = -math.inf if foreign else 0.0
        self._has_warned = False
        self._transposed: LinearSolver | None = None
        algebra, self._without_c = (Algebra(), "") if self._is_complex else _fastest_algebra(self._team)
        with self._team.working(), np.errstate(all="ignore"):
            self._system = system = LinearSystem(algebra, algebra.matrix(matrix), structure)
            self._costs = costs.estimate(system.total_rows, system.total_entries, structure.dim, structure.symmetric)
            self._route: Route = self._first_route()
        self._warn_if_nearly_singular()

    def solve(self, rhs: np.ndarray, tolerance: float | None = None, transposed: bool = False) -> np.ndarray:
        """Solve for a vector, or for each column of an array, with the matrix or its plain transpose.

        `tolerance` is a relative residual that is enough; by default the solution is as good as round-off allows.
        """
        if np.iscomplexobj(rhs) and not self._is_complex:
            return self.solve(rhs.real, tolerance, transposed) + 1j * self.solve(rhs.imag, tolerance, transposed)
        rhs = np.asarray(rhs, complex if self._is_complex else float)
        if rhs.ndim not in (1, 2) or len(rhs) != self._rows:
            raise DataError(f"The right-hand side has shape {rhs.shape}; the system has {self._rows} unknowns.")
        check_tolerance(tolerance)
        loads = np.ascontiguousarray(rhs[None] if rhs.ndim == 1 else rhs.T)
        if self._is_empty or not len(loads):
            return np.zeros_like(rhs)
        solver = self._transpose() if transposed else self
        with self._team.working(), np.errstate(all="ignore"):
            x = solver._solve_all(loads, tolerance or self._tolerance)
        self.info = solver.info
        return x[0] if rhs.ndim == 1 else np.transpose(x)

    def _transpose(self) -> LinearSolver:
        if self._system.structure.symmetric and not self._is_complex:
            return self
        if self._transposed is None:
            other = copy.copy(self)
            with self._team.working(), np.errstate(all="ignore"):
                factors = self._route.transposed() if isinstance(self._route, Direct) else None
                other._system = self._system.transposed()
                other._route = factors or other._first_route()
            self._transposed = other
        return self._transposed

    def _solve_all(self, loads: np.ndarray, tolerance: float | None) -> list[np.ndarray]:
        """For the rows of `loads`."""
        units = [self._unit(load) for load in loads]
        if any(unit != 1 for unit in units):
            loads = loads / np.array(units)[:, None]
        if isinstance(self._route, Direct):  # its factors are then read once for several loads
            answers = [(x, 0) for x in self._route.solve(loads.T, tolerance)[0].T]
        else:
            answers = [self._solve(load, tolerance) for load in loads]
        checked = [self._finish(load, x, tolerance) for load, (x, _) in zip(loads, answers)]
        self.info = {
            "linear_solver": self._route.name,
            "iterations": max(first + more for (_, first), (_, more, _) in zip(answers, checked)),
            "residual": max(residual for _, _, residual in checked),
        }
        return [x if unit == 1 else unit * x for unit, (x, _, _) in zip(units, checked)]

    def _unit(self, load: np.ndarray) -> float:
        """A power of two, which changes no digit and keeps squares in range."""
        layout = self._layout
        scaled = self._system.scaling.rows * load
        if 1 / SAFE_RANGE < layout.length(scaled) < SAFE_RANGE:
            return 1.0
        if not layout.everywhere(np.isfinite(load).all()):
            raise SolveError("The global right-hand side holds NaN or infinity. Check the data and the form.")
        return math.ldexp(1.0, math.frexp(layout.largest(np.abs(scaled)))[1])

    def _finish(self, rhs: np.ndarray, x: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int, float]:
        """Refine and check a solution. Also returns the iterations that this took, and the relative residual."""
        system = self._system
        enough = tolerance or 0.0
        is_doubtful = isinstance(self._route, Direct) and (system.smallest or 1) < SUSPICIOUS
        if is_doubtful and self._layout.anywhere(system.scaling.depth.any()):
            # A weakly held pressure magnifies a residual that is rounding beside the pressure, though not beside the
            # terms of its constraint. Refinement makes each row's residual small beside its own terms (Skeel).
            for _ in range(BLIND_REFINEMENTS):
                x = x + self._solve(system.matrix.residual(rhs, x), tolerance)[0]
        residual = residual_of(system, rhs, x, enough)
        if self._foreign and self._foreign.has_own_tolerance:
            return x, 0, residual.size
        iterations = 0
        for _ in range(0 if callable(self._method) else REFINEMENTS):
            is_done = residual.is_rounding or residual.size <= enough or not isinstance(self._route, Direct)
            if is_done and not residual.lagging:
                break
            correction, more = self._solve(residual.vector, tolerance)
            iterations += more
            refined = x + correction
            better = residual_of(system, rhs, refined, enough)
            before = max(residual.size, residual.lagging)
            after = max(better.size, better.lagging)
            if after < before or (residual.lagging and not better.lagging):
                x, residual = refined, better
            if not after < before / 2:
                break
        self._warn_if_nearly_singular()
        check_residual(self._route.name, residual, enough)
        if not self._has_warned and may_be_spoilt(system, rhs, x):
            self._has_warned = warn_if_spoilt(system, x, lambda load: self._solve(load, ROUGH_TOLERANCE)[0])
        return x, iterations, max(residual.size, residual.lagging)

    def _warn_if_nearly_singular(self) -> None:
        smallest = self._system.smallest
        if not self._has_warned and smallest is not None and smallest < NEARLY_SINGULAR:
            self._has_warned = True
            warn_if_nearly_singular(smallest)

    def _first_route(self) -> Route:
        if callable(self._method):
            check_known_modes(self._system)
            if self._costs.factoring < UNNOTICED_SECONDS:
                self._factor().examine()  # only to find null vectors of any other kind
            return Given(self._system, self._method)
        takes_factors = self._method == "direct"
        if self._method == "auto":
            takes_factors, reason = self._automatic_choice()
            self._tell(f"takes the {'direct' if takes_factors else 'iterative'} route", reason)
        if takes_factors:
            return self._factor()
        if self._foreign:
            return self._foreign.make_route(self._system)
        if self._without_c:
            warn(f"The iterative solver runs several times slower without its C. {self._without_c}")
        has_fallback = self._method == "auto" and self._factors_fit()
        try:
            return Iterative(self._system, self._costs.factoring / self._costs.iteration if has_fallback else None)
        except (Stalled, ZeroPivot) as stall:
            return self._fall_back(stall)

    def _automatic_choice(self) -> tuple[bool, str]:
        """Whether to factor, and why."""
        model = self._costs
        if self._is_complex:
            return True, "the system is complex"
        if self._foreign and not self._foreign.serves_many_loads:
            return False, "PETSc's iterations run on all ranks, and factors on one"
        if not self._factors_fit():
            return False, f"factors would need about {model.factor_bytes / 1e9:.2g} GB, which is not free"
        if self._foreign:
            return True, "the factors fit in memory, and will serve many loads"
        if model.factors_beat(model.definite_iterations):
            return True, "factors are expected to be faster than any iteration"
        if not self._system.structure.plain:
            return True, "the multilevel cycle does not know the basis of some field"
        if model.factors_beat(model.other_iterations) and not self._system.looks_definite:
            return True, "the system is not definite, so it would take many iterations"
        return False, "iterations are expected to be faster than factors"

    def _tell(self, decision: str, reason: str) -> None:
        logger.info('linear_solver="auto" %s for %d unknowns: %s.', decision, self._system.total_rows, reason)

    def _factors_fit(self) -> bool:
        return self._layout.everywhere(self._costs.factors_fit())

    def _solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """By the present route, or by the one that takes its place."""
        model = self._costs
        if self._method == "auto" and self._regret > model.factoring and self._factors_fit():
            self._change_to_factors()
        try:
            x, iterations = self._route.solve(rhs, tolerance)
        except (Stalled, ZeroPivot) as stall:
            self._route = self._fall_back(stall)
            x, iterations = self._route.solve(rhs, tolerance)
        self._regret += max(0.0, iterations * model.iteration - model.substitution)
        return x, iterations

    def _change_to_factors(self) -> None:
        self._regret = -math.inf  # one attempt
        try:
            self._route = Direct(self._system, self._team, self._factoriser)
        except MemoryError:  # the iteration works, so it can go on
            return
        self._tell("changes to the direct route", "the solves so far would have paid for factors")

    def _factor(self) -> Direct:
        try:
            return Direct(self._system, self._team, self._factoriser)
        except MemoryError as error:
            size = self._system.total_rows
            remedy = "a coarser mesh" if self._is_complex else "linear_solver='iterative', or a coarser mesh"
            raise SolveError(
                f"The factors of the global system ({size} unknowns) do not fit in memory. Use {remedy}."
            ) from error

    def _fall_back(self, stall: Exception) -> Direct:
        """The route after an iteration has given up. It may have said why in its exception."""
        if self._method != "auto":
            remedy = "linear_solver='direct' solves ill-conditioned systems, and tells them from singular ones."
        elif self._factors_fit():
            self._tell("changes to the direct route", "the iteration stalled, or would take longer than factors")
            return self._factor()
        else:
            remedy = f"Its factors would need about {self._costs.factor_bytes / 1e9:.2g} GB, which is not free."
        usual = "The iterative solver stalled: the global system is singular, or too ill-conditioned for it."
        raise SolveError(f"{str(stall) or usual} {remedy} If it is singular: {ADVICE}") from None


class FoldedSolver:
    """Solves the real image of a complex system through a solver of the complex one."""

    def __init__(self, folding: Folding, solver: LinearSolver) -> None:
        self._folding, self._solver, self.info = folding, solver, solver.info

    def solve(self, rhs: np.ndarray, tolerance: float | None = None, transposed: bool = False) -> np.ndarray:
        # The transpose of the image is the image of the conjugate transpose.
        before, after = (-1, -self._folding.row_sign) if transposed else (self._folding.row_sign, 1)
        x = self._solver.solve(self._folding.fold(rhs, before), tolerance, transposed)
        self.info = self._solver.info
        return self._folding.unfold(x, after)


def _fastest_algebra(team: Team) -> tuple[Algebra, str]:
    """Also the reason why it is not the compiled one, if so."""
    try:
        return CompiledAlgebra(team), ""
    except CompileError as error:
        return Algebra(), str(error).splitlines()[0]
