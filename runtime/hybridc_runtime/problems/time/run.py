"""`Solver.steps`: from an initial state to each requested time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import base_info
from hybridc_runtime.errors import DataError, SolveError
from hybridc_runtime.fields import Solution
from hybridc_runtime.fields.values import real_array
from hybridc_runtime.problems.newton import NewtonOptions
from hybridc_runtime.problems.time.control import Control
from hybridc_runtime.problems.time.schemes import BDF, DIRK, IMEX, RK, Scheme
from hybridc_runtime.problems.time.stages import Stages
from hybridc_runtime.problems.time.start import initial_state, initial_values, stepper_for
from hybridc_runtime.problems.time.steppers import Step
from hybridc_runtime.problems.time.timed_data import TimedData
from hybridc_runtime.progress import progress
from hybridc_runtime.reserved import EXPLICIT

_ROUNDING = 8 * np.finfo(float).eps
_MOST_REJECTIONS = 30  # in a row


class Run:
    """Checks its arguments at once, and steps when it is iterated over."""

    def __init__(
        self,
        backend: Backend,
        options: NewtonOptions,
        initial: Guess,
        times: ArrayLike,
        scheme: Scheme,
        data: Mapping[str, Any],
    ) -> None:
        if not isinstance(scheme, BDF | DIRK | RK | IMEX):
            raise DataError(f"steps takes a scheme, such as hc.schemes.BDF(2, dt=0.01), not {scheme!r}.")
        self.backend, self.scheme, self.times = backend, scheme, _checked_times(times)
        self.time, self.steps, self.rejected = self.times[0], 0, 0
        if scheme.dt is not None and scheme.dt <= _ROUNDING * max(map(abs, self.times)):
            raise DataError(f"A step of {scheme.dt:g} is lost to rounding beside these times.")
        fields, states = initial_values(backend, initial)
        self.stages = Stages(backend, TimedData(backend, {**data, **states}, self.time), options)
        state = initial_state(self.stages, fields, self.time)
        goes_on = isinstance(initial, Solution) and initial.t == self.time
        self.stepper = stepper_for(scheme, self.stages, self.time, state, goes_on)
        tolerance = scheme.tolerance if isinstance(scheme, DIRK) else None
        self.control = None if tolerance is None else Control(self.stepper, scheme.order, tolerance)
        # A step that chooses itself must still look at the data often enough to notice a pulse.
        self._wanted = self._longest = scheme.dt or (self.times[-1] - self.time) / 10
        self._length = math.nan

    def __iter__(self) -> Iterator[Solution]:
        stages, factorisations = self.stages, 0
        with progress(self.times[-1] - self.time, "time steps") as advance:
            for end in self.times[1:]:
                while self.time < end:
                    step, state = self._good_step(end)
                    data = stages.data.at(step.end, **{EXPLICIT: 1.0})
                    self._accept(step, state, data)
                    advance(step.length)
                info = {**stages.info, **base_info(self.backend.assembler, stages.timer)}
                info |= {"steps": self.steps, "rejected_steps": self.rejected, "dt": step.length}
                info |= {"factorisations": stages.factorisations, "newton_iterations": stages.newton_iterations}
                info["reused_factors"], factorisations = stages.factorisations == factorisations, stages.factorisations
                solution = self.backend.solution(data, state, info)
                solution.t = end
                stages.timer.clear()
                stages.newton_iterations = 0
                yield solution
                stages.data.distrust_functions()

    def _next_step(self, end: float) -> Step:
        """The rest of the way in equal steps, as long as the last one if that fits."""
        way = end - self.time
        slack = _ROUNDING * max(abs(end), abs(self.time)) + 1e-12 * way
        count = max(1, math.ceil((way - slack) / self._wanted))
        if not abs(count * self._length - way) <= slack:
            self._length = way / count
        return Step(self.time, end - (count - 1) * self._length, self._length)

    def _good_step(self, end: float) -> tuple[Step, np.ndarray]:
        for _ in range(_MOST_REJECTIONS):
            step, failure = self._next_step(end), None
            try:
                state = self.stepper.attempt(step)
                is_good, factor = self.control.judge(state) if self.control else (True, 1.0)
            except SolveError as error:
                if not self.control:
                    raise self._failure(step, error) from None
                failure, is_good, factor = error, False, 0.25
            if is_good:  # a step that was cut short to land says nothing against the longer one
                self._wanted = min(max(self._wanted, factor * step.length), self._longest)
                return step, state
            self._wanted, self.rejected = factor * step.length, self.rejected + 1
            if self._wanted < 100 * _ROUNDING * abs(self.time):
                break
        raise self._failure(step, failure or SolveError("Its error stays above the tolerance."))

    def _accept(self, step: Step, state: np.ndarray, data: Bound) -> None:
        try:
            self.stepper.accept(step, state)
            self.stages.data.pass_on_states(data, state)
        except SolveError as error:
            raise self._failure(step, error) from None
        self.time, self.steps = step.end, self.steps + 1

    def _failure(self, step: Step, error: SolveError) -> SolveError:
        scheme = self.scheme
        if self.control:
            cause = "Shorter steps do not help, so the solution probably blows up or ceases to exist there."
        elif isinstance(scheme, RK | IMEX) and self.stages.form:
            cause = "The step is probably above the limit of stability of the explicit terms: lower dt."
        else:
            cause = "Lower dt, or let hc.schemes.DIRK(order, tolerance=...) choose it; or the solution itself blows up."
            cause += " BDF(3) is unstable for undamped waves." * (isinstance(scheme, BDF) and scheme.order == 3)
        error.args = (f"The step of {step.length:.3g} from t = {step.start:.9g} failed. {cause}\n{error}",)
        return error


def _checked_times(times: ArrayLike) -> list[float]:
    values = real_array("The times of steps were given as", list(times) if isinstance(times, Iterator) else times)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise DataError("steps takes two or more increasing times: the start, and each at which to yield a solution.")
    return values.tolist()
