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
from hybridc_runtime.errors import DataError, SolveError, introduce, warn
from hybridc_runtime.fields import Solution
from hybridc_runtime.fields.values import real_array
from hybridc_runtime.log import logger
from hybridc_runtime.problems.newton import NewtonOptions
from hybridc_runtime.problems.time.control import SMALLEST_TOLERANCE, Control
from hybridc_runtime.problems.time.schemes import BDF, DIRK, IMEX, RK, Scheme
from hybridc_runtime.problems.time.stages import Stages
from hybridc_runtime.problems.time.start import initial_state, initial_states, stepper_for
from hybridc_runtime.problems.time.steppers import Step, rounding_of
from hybridc_runtime.problems.time.timed_data import TimedData
from hybridc_runtime.progress import progress
from hybridc_runtime.reserved import EXPLICIT

_SUMMED_ROUNDING = 1e-12  # relative; what times that were added up from many steps may be off by
_NO_STEP = 1e-6  # of the step; from a late origin, a gap that small beside the time may still be meant
_SHORTEST_STEP = 100  # in rounding errors of the time, so that its stages have distinct times
_LOOKS = 10  # the fewest steps of a run with a tolerance, so that it notices a pulse in the data
_HASTY_TRIES = 4  # if shorter steps have not helped by then, Newton's method gets all its iterations
_MOST_REJECTIONS = 30  # in a row; near t = 0 rounding sets no shortest step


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
        self.backend = backend
        self.scheme = scheme
        self.times = _checked_times(times)
        self.time = self.times[0]
        self.steps = 0
        self.rejected = 0
        if scheme.dt is not None and scheme.dt <= rounding_of(*self.times):
            raise DataError(f"A step of {scheme.dt:g} is lost to rounding beside these times.")
        self._longest = scheme.dt or (self.times[-1] - self.time) / _LOOKS
        self._length = math.nan  # of the last attempt
        self._reported_factorisations = 0

        states = initial_states(backend.assembler.compiled, initial, data)
        self.stages = Stages(backend, TimedData(backend, {**data, **states}, self.time), options)
        state = initial_state(self.stages, initial, self.time)
        self.stepper = stepper_for(scheme, self.stages, self.time, state)
        self.control = self._control()

    def _control(self) -> Control | None:
        tolerance = self.scheme.tolerance if isinstance(self.scheme, DIRK) else None
        if tolerance is None:
            return None
        if tolerance < SMALLEST_TOLERANCE:
            raise DataError(f"A tolerance of {tolerance:g} is lost to rounding. Give {SMALLEST_TOLERANCE:g} or more.")
        if updated := self.stages.compiled.updates:
            warn(
                f"The tolerance does not control the error in the States {', '.join(map(repr, updated))}, which are "
                "updated once in each step. Compare with a run that has a shorter dt."
            )
        return Control(self.stepper, tolerance, self._longest, _SHORTEST_STEP * rounding_of(self.time))

    def __iter__(self) -> Iterator[Solution]:
        with progress(self.times[-1] - self.time, "time steps") as advance:
            for end in self.times[1:]:
                while not self._has_reached(end):
                    data = self._take_step(end)
                    advance(self._length)
                if end == self.times[-1] and self.stepper.seems_unstable():
                    warn(f"The run seems unstable: its solution grows hugely, and not smoothly. {self._advice()}")
                yield self._solution(end, data)
                self.stages.data.distrust_functions()

    def _has_reached(self, end: float) -> bool:
        """Times that differ only by rounding share one solution. So short a step would yield noise for a pressure."""
        if not self.steps:
            return False  # the initial values lack the fields without Dt
        negligible = min(_SUMMED_ROUNDING * abs(end), _NO_STEP * self._length)
        return end - self.time <= max(negligible, rounding_of(end))

    def _take_step(self, end: float) -> Bound:
        """One step towards `end`. Returns the data at its end, with the States that the step saw."""
        step, state = self._good_step(end)
        data = self.stages.data.at(step.end, **{EXPLICIT: 1.0})
        try:
            self.stepper.accept(step, state)
            self.stages.data.pass_on_states(data, state)
        except SolveError as error:
            raise self._failure(step, error) from None
        self.time = step.end
        self.steps += 1
        return data

    def _next_step(self, end: float, wanted: float) -> Step:
        """The rest of the way in equal steps, as long as the last one if that fits."""
        way = end - self.time
        slack = rounding_of(self.time, end) + _SUMMED_ROUNDING * way
        count = max(1, math.ceil((way - slack) / wanted))
        if not abs(count * self._length - way) <= slack:
            self._length = way / count
        step_end = end if count == 1 else self.time + self._length
        if count > 1 and not self.control:
            step_end = end - (count - 1) * self._length  # so that rounding errors do not add up
        return Step(self.time, step_end, self._length)

    def _good_step(self, end: float) -> tuple[Step, np.ndarray]:
        """The next step and the state after it. With a tolerance, shorter ones are tried until one will do."""
        control = self.control
        may_hurry = bool(control and self.stages.form and self.steps)  # the first step has only a rough guess
        for tries in range(_MOST_REJECTIONS):
            self.stages.is_hasty = may_hurry and tries < _HASTY_TRIES
            step = self._next_step(end, control.wanted if control else self._longest)
            try:
                state = self.stepper.attempt(step)
                if not control or control.accepts(step, state):
                    return step, state
                failure = SolveError("Its error stays above the tolerance.")
            except SolveError as error:
                failure = error
                if not control:
                    break
                control.note_failure(step)
            self.rejected += 1
            cause = str(failure).partition("\n")[0]
            logger.info("Rejected the time step of %.3g from t = %.9g. %s", step.length, step.start, cause)
            if control.is_stuck or control.wanted < _SHORTEST_STEP * rounding_of(self.time):
                break
        raise self._failure(step, failure)

    def _solution(self, time: float, data: Bound) -> Solution:
        stages = self.stages
        info = {
            **stages.info,
            **base_info(self.backend.assembler, stages.timer),
            "steps": self.steps,
            "rejected_steps": self.rejected,
            "dt": self._length,
            "factorisations": stages.factorisations,
            "newton_iterations": stages.newton_iterations,
            "reused_factors": stages.factorisations == self._reported_factorisations,
        }
        solution = self.backend.solution(data, self.stepper.state, info)
        solution.t = time
        self._reported_factorisations = stages.factorisations
        stages.timer.clear()
        stages.newton_iterations = 0
        return solution

    def _failure(self, step: Step, error: SolveError) -> SolveError:
        introduce(error, f"The step of {step.length:.3g} from t = {step.start:.9g} failed. {self._advice()}\n")
        return error

    def _advice(self) -> str:
        scheme = self.scheme
        if self.control:
            return (
                "Shorter steps do not help. The solution probably blows up or ceases to exist there, or it sticks "
                "at a jump in the equations, such as that of sign(u), which must be smoothed. Times far from zero are "
                "also too coarse to place a jump in the data: list its time, or count the time from the start."
            )
        if isinstance(scheme, RK | IMEX) and self.stages.form:
            return "The step is probably above the limit of stability of the explicit terms: lower dt."
        advice = "Lower dt, or let hc.schemes.DIRK(order, tolerance=...) choose it; or the solution itself blows up."
        if isinstance(scheme, BDF) and scheme.order == 3:
            advice += " BDF(3) is unstable for undamped waves."
        return advice


def _checked_times(times: ArrayLike) -> list[float]:
    values = real_array("The times of steps were given as", list(times) if isinstance(times, Iterator) else times)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise DataError("steps takes two or more increasing times: the start, and each at which to yield a solution.")
    return values.tolist()
