"""Newton's method with a line search. Each step is condensed like a linear problem."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.chunks import NotFinite
from hybridc_runtime.assembly.systems import Inverse, Timer, base_info
from hybridc_runtime.errors import SolveError

_SHORTEST_STEP = 2.0**-20
_ROUNDING_STEP = 1e-7  # a relative step below this that no longer shrinks is rounding error


class Newton:
    """Convergence is judged on the step, which unlike the residual does not depend on how equations are scaled."""

    def __init__(self, backend: Backend, data: Bound, tolerance: float = 1e-10, iterations: int = 50) -> None:
        self.backend, self.data, self.norm = backend, data, backend.norm
        self.assembler = assembler = backend.assembler
        self.tolerance, self.iterations = tolerance, iterations
        self.fixed = slice(assembler.numbering.free, assembler.numbering.kept)
        self.timer = Timer()
        self.history: list[float] = []

    def inverse(self, state: np.ndarray) -> tuple[Inverse, np.ndarray]:
        with self.timer("assemble"):
            operator, vector = self.assembler.assemble(self.data, state)
        with self.timer("solve"):
            self._last_inverse = self.backend.inverse(operator, self.data, state)
        return self._last_inverse, vector

    def _residual(self, state: np.ndarray) -> np.ndarray:
        with self.timer("assemble"):
            load = self.assembler.vector("load", self.data, state)
        load[self.fixed] = 0
        return load

    def _correction(self, inverse: Inverse, load: np.ndarray) -> np.ndarray:
        """The next step as the last Jacobian sees it, which costs no new factors."""
        return inverse.solve(self.assembler.condensed(inverse.operator, load), 0 * load[self.fixed], self.timer)

    def solve(self, state: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        target, first_size, last_step = self.assembler.fixed_values(self.data), self.norm(state), math.inf
        for iteration in range(1, self.iterations + 1):
            gap = np.zeros_like(state)
            gap[self.fixed] = target - state[self.fixed]
            try:
                inverse, vector = self.inverse(state)
                step = inverse.solve(vector, gap[self.fixed], self.timer)
            except SolveError as error:
                raise self._failure(f"stopped at step {iteration}. {error}") from None
            if not self.history:
                load = self._residual(state)
                load[: self.fixed.start] -= inverse.operator.lift @ gap[self.fixed]
                self.history.append(self.norm(self.backend.collected(load)))
            size, length = max(self.norm(state + step), first_size), self.norm(step)
            if length <= self.tolerance * size or last_step / 1.1 < length < _ROUNDING_STEP * size:
                return self._finish(state + step, inverse, iteration)
            on_target = not self.norm(gap)
            fraction, state, load = self._search(inverse, state, step, on_target, length < _ROUNDING_STEP * size)
            last_step = length
            if fraction == 1:
                state[self.fixed] = target
                if self.history[-1] <= 1e-6 * max(self.history):
                    correction = self._correction(inverse, load)
                    if self.norm(correction) <= self.tolerance * size:
                        self.history.pop()
                        return self._finish(state + correction, inverse, iteration)
        raise self._failure(f"did not converge in {self.iterations} steps.")

    def solve_each(self, guess: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """One norm overlooks a patch with small values, so each must also pass on its own scale."""
        state = self.solve(guess)[0]
        if owners.any():
            step = self._correction(self._last_inverse, self._residual(state))
            left, size, first_size = (np.sqrt(np.bincount(owners, each**2)) for each in (step, state, guess))
            if (left > self.tolerance * np.maximum(size, first_size)).any():
                raise self._failure("left some patches behind.")
        return state

    def _search(
        self, inverse: Inverse, state: np.ndarray, step: np.ndarray, on_target: bool, is_tiny: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Halve the step until the residual or the next step shrinks. Steps towards the Dirichlet values need only
        a finite residual, since there is none before them to compare with."""
        fraction = 1.0
        while fraction >= _SHORTEST_STEP:
            trial = state + fraction * step
            try:
                load = self._residual(trial)
            except NotFinite:
                fraction /= 2
                continue
            residual = self.norm(load)
            if math.isfinite(residual) and (
                is_tiny
                or not on_target
                or residual <= (1 - 1e-4 * fraction) * self.history[-1]
                or (
                    residual < 1e3 * self.history[-1]
                    and self.norm(self._correction(inverse, load)) <= (1 - fraction / 2) * self.norm(step)
                )
            ):
                self.history.append(residual)
                return fraction, trial, load
            fraction /= 2
        raise self._failure("found no step that lowers the residual.")

    def _finish(self, state: np.ndarray, inverse: Inverse, iterations: int) -> tuple[np.ndarray, dict[str, Any]]:
        self.history.append(self.norm(self._residual(state)))
        return state, {
            **base_info(self.assembler, self.timer),
            **inverse.linear_solver.info,
            "iterations": iterations,
            "newton_iterations": iterations,
            "residual": self.history[-1] / (max(self.history) or 1),
            "residual_history": self.history,
        }

    def _failure(self, what: str) -> SolveError:
        error = SolveError(
            f"Newton's method {what}\nResidual history: {', '.join(f'{r:.3e}' for r in self.history) or 'none yet'}\n"
            "A first guess may help: solve(earlier_solution, ...) with milder data, or solve({field: value}, ...)."
        )
        error.residual_history = list(self.history)  # type: ignore[attr-defined]
        return error
