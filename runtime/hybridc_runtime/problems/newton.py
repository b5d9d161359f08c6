"""Newton's method for F(u) = 0, with a line search. Each step solves F'(u) s = -F(u), condensed like a linear problem.

A step is halved until the residual falls (Armijo's rule) or the next step is shorter (Deuflhard's natural monotonicity
test, in Newton Methods for Nonlinear Problems). Near the solution the last factors are used again, which is the chord
method. States, steps and loads have an entry for each unknown, and norms one for each of the back end's components.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.assembly.chunks import NotFinite
from hybridc_runtime.assembly.systems import OperatorInverse, base_info
from hybridc_runtime.errors import SolveError, pieces_of
from hybridc_runtime.log import logger
from hybridc_runtime.problems.convergence import LAST_DIGITS, NOISE_MARGIN, Convergence, Noise
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.progress import progress

_SHORTEST_STEP = 2.0**-20
_SHORT_STEP = 2.0**-6  # halving goes beyond this only while some residual falls as a square or faster
_LEAPS = 3  # steps that are taken although no part of them helps, as at a kink, where the Jacobian is one-sided
_DIRICHLET_GROWTH = 10  # a step towards the Dirichlet values is shortened only if the next would be far longer
_NEAR = 3e-3  # after a relative step this short, the old factors may be enough to finish
_CHORD_CONTRACTION = 0.2  # with slower convergence, new factors cost less than the substitutions
_FINISHING_ERROR, _FINISHING_CONTRACTION = 1e-6, 1e-2  # they are if they need only a few substitutions
_STEEP_FALL = 1e-6  # of the residual in one step, which also shows that the solution is near
_SUFFICIENT_FALL = 1e-4  # Armijo's constant: the share of the predicted fall that a step must achieve
_SOLVED = 1e-10  # of its largest; a linear equation's residual is rounding error after one step
_MOST_MISSES = 3  # slow substitutions; a component that is zero takes a few to lose the last solve's error


@dataclass(frozen=True)
class NewtonOptions:
    tolerance: float = 1e-10  # on the last step of each component, relative to its values
    iterations: int = 50


class NewtonFailure(SolveError):
    """Newton's method found no solution."""

    residual_history: list[float]


class _Trial(NamedTuple):
    fraction: float
    state: np.ndarray
    load: np.ndarray
    residuals: np.ndarray  # by component
    correction: np.ndarray | None  # if it was needed
    is_good: bool


class Newton:
    """One solve. No test adds up two components, whose units may differ; only the reported history does."""

    inverse: OperatorInverse  # of the last Jacobian

    def __init__(self, equations: Equations, options: NewtonOptions) -> None:
        self.equations = equations
        self.options = options
        self.backend = equations.backend
        self.iterations = 0
        self.factorisations = 0
        self._residuals: list[np.ndarray] = []  # by component

    def solve(self, state: np.ndarray) -> np.ndarray:
        """The solution from this first guess, or a NewtonFailure."""
        with progress(None, "Newton's steps") as advance:
            solution = self._iterate(state, advance)
        logger.debug("Newton's method converged in %d steps.", self.iterations)
        return solution

    def _iterate(self, state: np.ndarray, advance: Callable[[], object]) -> np.ndarray:
        equations, fixed = self.equations, self.equations.fixed
        target = equations.fixed_values()
        self._judge = judge = Convergence(equations, self.options.tolerance, state)
        load: np.ndarray | None = None
        leaps = 0
        while self.iterations < self.options.iterations:
            self.iterations += 1
            gap = target - state[fixed]
            step = self._step(state, gap)
            advance()
            if load is None:
                load = equations.load(state)
                self._record_first_residual(load, gap)
            self._log_step()
            if (solution := judge.solution(self.inverse, state, load, step)) is not None:
                return solution
            trial = self._search(state, step, on_target=self.backend.agree(not gap.any()))
            if trial is None or not trial.is_good:
                if (solution := judge.last_resort(self.inverse, state, step)) is not None:
                    return solution
                leaps += 1
                if trial is None or leaps > _LEAPS:
                    raise self._failure(f"found no step that lowers the residual{self._pending_names()}.")
            state, load = trial.state, trial.load
            self._residuals.append(trial.residuals)
            if trial.fraction < 1:
                logger.debug("The line search took %.3g of that step.", trial.fraction)
                continue
            state[fixed] = target
            if (solution := self._finish(trial)) is not None:
                return solution
        if (solution := judge.zero_solution(self.inverse, state)) is not None:
            return solution
        raise self._failure(f"did not converge in {self.iterations} steps{self._pending_names()}.")

    def solve_with(self, inverse: OperatorInverse, noise: Noise, state: np.ndarray) -> tuple[np.ndarray | None, int]:
        """The solution by the factors of an earlier Jacobian, or None if they converge slowly; and the steps taken."""
        equations, self.inverse = self.equations, inverse
        self._judge = Convergence(equations, self.options.tolerance, state)
        self._judge.noise = noise
        try:
            gap = equations.fixed_values() - state[equations.fixed]
            load = equations.load(state)
            step = inverse.solve(equations.assembler.condensed(inverse.operator, load), gap, equations.timer)
            return self._substitute(state, load, step, _CHORD_CONTRACTION)
        except SolveError:
            return None, 0
        finally:
            del self.inverse

    def _step(self, state: np.ndarray, gap: np.ndarray) -> np.ndarray:
        equations = self.equations
        vars(self).pop("inverse", None)  # free the old factors before making new ones
        try:
            operator, vector = equations.assembled(state)
            self.factorisations += 1
            self._judge.noise = Noise()
            self.inverse = equations.inverted(operator, state)
            return self.inverse.solve(vector, gap, equations.timer)
        except SolveError as error:
            raise self._failure(f"stopped at step {self.iterations}. ", *pieces_of(error)) from None

    def _log_step(self) -> None:
        """Without communication, since the ranks may log at different levels."""
        if logger.isEnabledFor(logging.DEBUG):
            residual = np.linalg.norm(self._residuals[-1])
            logger.debug("Newton step %d starts from a residual of %.3e.", self.iterations, residual)

    def _record_first_residual(self, load: np.ndarray, gap: np.ndarray) -> None:
        """It includes what the Dirichlet values, which the guess may lack, will add."""
        load = load.copy()
        load[: self.equations.fixed.start] -= self.inverse.operator.lift @ gap
        self._residuals.append(self.backend.norms(self.backend.collected(load)))

    def _search(self, state: np.ndarray, step: np.ndarray, on_target: bool) -> _Trial | None:
        """Halve the step until it does every component good. Failing that, return the longest that is finite."""
        fraction = 1.0
        longest = None
        last = self._residuals[-1]
        idle = 0  # halvings in a row in which no residual fell as a square
        # A step from a nearly singular Jacobian is far longer than the state, so short is measured by both.
        sizes, lengths = self.backend.norms(state), self._judge.lengths
        is_wild = self._judge.pending & (sizes > 0) & (lengths > sizes)
        short = _SHORT_STEP * (sizes[is_wild] / lengths[is_wild]).min(initial=1)
        while fraction >= _SHORTEST_STEP and not (idle > 1 and fraction < short):
            with suppress(NotFinite):
                trial = self._trial(state, step, fraction, on_target)
                if trial.is_good:
                    return trial
                if np.isfinite(trial.residuals).all():
                    longest = longest or trial
                    is_falling = (trial.residuals < last / 3) & (trial.residuals > self._residuals[-1])
                    idle = 0 if is_falling[self._judge.pending].any() else idle + 1
                    last = trial.residuals
            fraction /= 2
        return longest

    def _trial(self, start: np.ndarray, step: np.ndarray, fraction: float, on_target: bool) -> _Trial:
        state, correction = start + fraction * step, None
        load = self.equations.load(state)
        residuals = self.backend.norms(load)
        is_good = bool(np.isfinite(residuals).all())
        if is_good and not self._is_lower(state, load, residuals, fraction):
            correction = self.equations.correction(self.inverse, state, load)
            is_good = self._contracts(start, step, fraction, correction, on_target)
        return _Trial(fraction, state, load, residuals, correction, is_good)

    def _is_lower(self, trial: np.ndarray, load: np.ndarray, now: np.ndarray, fraction: float) -> bool:
        """Whether the residual falls, with each component weighed by its largest so far, and none sets a record."""
        before, peaks = self._residuals[-1], np.max(self._residuals, axis=0)
        counts = now > _SOLVED * peaks
        if (now > peaks).any():  # it may never have been more, which a change of the last digits shows
            rounding = self.equations.load(trial * (1 + LAST_DIGITS)) - load
            counts &= now > NOISE_MARGIN * self.backend.norms(rounding)
        if not counts.any() or (now > peaks)[counts].any():
            return False
        new, old = (np.linalg.norm(each[counts] / peaks[counts]) for each in (now, before))
        return bool(new <= (1 - _SUFFICIENT_FALL * fraction) * old)

    def _contracts(
        self, state: np.ndarray, step: np.ndarray, fraction: float, correction: np.ndarray, on_target: bool
    ) -> bool:
        """Deuflhard's natural monotonicity test, by component: the next step must be shorter than this one.

        A component that the others drive, such as a pressure, may fail it while they converge. So may one that is
        only rounding errors. It is excused if their part of the step alone disturbs it about as much.
        """
        judge, norms = self._judge, self.backend.norms
        ratio = 1 - fraction / 2 if on_target else _DIRICHLET_GROWTH
        allowed = np.maximum(ratio * judge.lengths, self.options.tolerance * judge.sizes)
        failing = ~(norms(correction) <= allowed)
        if not failing.any() or failing.all():
            return not failing.any()
        move = fraction * step * ~failing[self.backend.components] + LAST_DIGITS * state
        disturbance = norms(judge.defect(self.inverse, state, step, move))
        return bool((norms(correction - (1 - fraction) * step) <= NOISE_MARGIN * disturbance)[failing].all())

    def _finish(self, trial: _Trial) -> np.ndarray | None:
        """After a whole step that came near, go on with its factors while they converge fast. That counts as one."""
        judge = self._judge
        was_short = (judge.lengths <= _NEAR * judge.sizes)[judge.pending].any()
        fell_steeply = self._residuals[-1].sum() <= _STEEP_FALL * self._residuals[-2].sum()
        if not was_short and not fell_steeply:
            return None
        correction = trial.correction
        if correction is None:
            correction = self.equations.correction(self.inverse, trial.state, trial.load)
        if not (self.backend.norms(correction) <= _FINISHING_ERROR * judge.sizes)[judge.pending].any():
            return None
        before = judge.lengths
        solution, substitutions = self._substitute(trial.state, trial.load, correction, _FINISHING_CONTRACTION)
        if solution is None:
            judge.lengths = before
        elif substitutions > 1:
            self.iterations += 1
        else:  # the last step's own error was within the tolerance
            self._residuals.pop()
        return solution

    def _substitute(
        self, state: np.ndarray, load: np.ndarray, step: np.ndarray, contraction: float
    ) -> tuple[np.ndarray | None, int]:
        """The chord method, from a state with its load and its step."""
        judge = self._judge
        misses = 0
        for substitutions in range(1, self.options.iterations + 1):
            logger.debug("Chord step %d, with the factors of an earlier Jacobian.", substitutions)
            if (solution := judge.solution(self.inverse, state, load, step)) is not None:
                return solution, substitutions
            misses += not judge.contraction <= contraction
            if misses > _MOST_MISSES:
                break
            try:
                state = state + step
                load = self.equations.load(state)
                step = self.equations.correction(self.inverse, state, load)
            except NotFinite:
                break
        return None, 0

    def info(self, solution: np.ndarray) -> dict[str, Any]:
        equations = self.equations
        history = _totals([*self._residuals, self.backend.norms(equations.load(solution))])
        return {
            **base_info(equations.assembler, equations.timer),
            **self.inverse.linear_solver.info,
            "iterations": self.iterations,
            "newton_iterations": self.iterations,
            "residual": history[-1] / (max(history) or 1),
            "residual_history": history,
        }

    def _pending_names(self) -> str:
        blocks, fields = self.backend.blocks, self.equations.assembler.compiled.fields
        names = dict.fromkeys(fields[blocks[i % len(blocks)][0]].name for i in np.flatnonzero(self._judge.pending))
        return f", for {', '.join(map(repr, names))}" if names else ""

    def _failure(self, *what: object) -> NewtonFailure:
        history = _totals(self._residuals)
        error = NewtonFailure(
            "Newton's method ",
            *what,
            f"\nResidual history: {', '.join(f'{r:.3e}' for r in history) or 'none yet'}\n"
            "A first guess may help: solve(earlier_solution, ...) with milder data, or solve({field: value}, ...).",
        )
        error.residual_history = history
        return error


def _totals(residuals: list[np.ndarray]) -> list[float]:
    return [float(np.linalg.norm(each)) for each in residuals]
