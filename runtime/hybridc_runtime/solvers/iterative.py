"""Iterative solves: conjugate gradients where the matrix allows, and GMRES otherwise."""

from __future__ import annotations

import math

import numpy as np

from hybridc_runtime.solvers.algebra import dot, norm
from hybridc_runtime.solvers.factors import factor_incompletely
from hybridc_runtime.solvers.krylov import EPSILON, NotDefinite, Operator, Progress, Stalled, conjugate_gradients, gmres
from hybridc_runtime.solvers.preconditioners import block_preconditioner, multilevel
from hybridc_runtime.solvers.singularity import SINGULAR, check_known_modes, singular_error, warn_if_nearly_singular
from hybridc_runtime.solvers.system import System

DEFAULT_TOLERANCE = 1e-13  # as accurate as factors, on any mesh large enough to be solved iteratively
RESTART = 40
CG_BUDGET, GMRES_BUDGET = 100_000, 3_000
PROBED_ENTRIES = 2_000_000  # below this, an extra solve to look for null vectors of any kind is cheap


class Iterative:
    """A hierarchy for one matrix.

    `budget` is the number of iterations after which something else would be faster, or None if there is nothing else.
    """

    def __init__(self, system: System, budget: float | None) -> None:
        self._system, self._budget = system, budget
        self._probed = False
        check_known_modes(system)
        # Replaced as a whole, since other threads may be solving.
        self._stage: tuple[str, str, Operator]
        if system.looks_definite:
            self._stage = ("CG", "multilevel", multilevel(system.algebra, system.matrix, system.structure))
        else:
            self._stage = self._block_stage()

    @property
    def name(self) -> str:
        return f"iterative ({self._stage[0]}, {self._stage[1]})"

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution and the number of iterations. Raises Stalled, or ZeroPivot from a preconditioner."""
        if not self._probed and (self._system.matrix.csr.nnz < PROBED_ENTRIES or not rhs.any()):
            self._probe()
        return self._solve(rhs, tolerance) if rhs.any() else (np.zeros(len(rhs)), 0)

    def _probe(self) -> None:
        """Solve with a random load: no singular matrix allows that, and a nearly singular one answers hugely."""
        system, scaling = self._system, self._system.scaling
        load = np.random.default_rng(0).uniform(-1, 1, system.matrix.rows)
        mode = self._solve(load / scaling.rows, 1e-3 / math.sqrt(len(load)))[0] / scaling.columns
        smallest = abs(dot(load, mode)) / dot(mode, mode) if system.looks_definite else norm(load) / norm(mode)
        if smallest < SINGULAR:
            raise singular_error(system.structure, mode)
        warn_if_nearly_singular(smallest)
        self._probed = True

    def _solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        spent = 0
        while True:
            method, kind, precondition = self._stage
            progress = Progress(min(self._budget or math.inf, CG_BUDGET if method == "CG" else GMRES_BUDGET))
            try:
                x = (self._cg if method == "CG" else self._gmres)(precondition, rhs, tolerance, progress)
                return x, spent + progress.iterations
            except NotDefinite:
                self._stage = self._block_stage()
            except Stalled:
                if self._budget is not None or method == "CG" or kind == "ILU":
                    raise
                self._stage = self._incomplete_stage()
            spent += progress.iterations

    def _block_stage(self) -> tuple[str, str, Operator]:
        system = self._system
        kind = "block multilevel" if system.scaling.depth.any() else "multilevel"
        return "GMRES", kind, block_preconditioner(system)

    def _incomplete_stage(self) -> tuple[str, str, Operator]:
        """Gauss-Seidel and Galerkin coarsening fail when advection dominates, and there ILU is at its best."""
        return "GMRES", "ILU", factor_incompletely(self._system.scaling.apply(self._system.matrix.csr)).solve

    def _cg(self, precondition: Operator, rhs: np.ndarray, tolerance: float | None, progress: Progress) -> np.ndarray:
        system = self._system
        reduction = max(tolerance or DEFAULT_TOLERANCE, EPSILON)
        x = conjugate_gradients(system.algebra, system.matrix, precondition, rhs, reduction, progress)
        for _ in range(4):  # the recurrence may have drifted from the true residual
            residual, size, x_size = system.measure(rhs, x)
            target = (tolerance or 100 * DEFAULT_TOLERANCE) + 50 * EPSILON * x_size
            if size <= min(target, max(tolerance or 0, 1e-2)):
                return x
            progress.restart()
            reduction = min(0.1, 0.2 * target / size)
            x += conjugate_gradients(system.algebra, system.matrix, precondition, residual, reduction, progress)
        raise Stalled

    def _gmres(
        self, precondition: Operator, rhs: np.ndarray, tolerance: float | None, progress: Progress
    ) -> np.ndarray:
        """A small residual bounds the error less well than CG's estimate, so the default goes on to round-off."""
        system, algebra = self._system, self._system.algebra
        residual = rhs = system.scaling.rows * rhs
        x = np.zeros(len(rhs))
        size = rhs_size = algebra.norm(rhs)
        round_off = min(2 * EPSILON * algebra.norm(precondition(rhs)), 1e-11 * rhs_size)
        while size > (target := max((tolerance or DEFAULT_TOLERANCE / 10) * rhs_size, round_off)):
            x += gmres(algebra, system.multiply_scaled, precondition, residual, target / 2, RESTART, progress)
            residual = rhs - system.multiply_scaled(x)
            previous, size = size, algebra.norm(residual)
            round_off = min(4 * EPSILON * algebra.norm(x), 1e-5 * rhs_size)
            if previous / 2 < size <= 50 * round_off:
                break
            if not size < previous:
                raise Stalled
        return system.scaling.columns * x
