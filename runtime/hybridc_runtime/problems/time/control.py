"""Choose the steps of a run with a tolerance (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8).

Each component under a Dt is judged by the largest size that it has had, so its units do not matter. Arrays have an
entry for each of the back end's components.
"""

from __future__ import annotations

import math

import numpy as np

from hybridc_runtime.errors import SolveError
from hybridc_runtime.problems.convergence import NOISE_MARGIN
from hybridc_runtime.problems.time.steppers import Estimate, Step, Stepper, rounding_of

SMALLEST_TOLERANCE = 1e-13  # below it, rounding errors in the estimate decide the steps
_FIRST_STEP = 1e-5  # of the longest; no stage lies at a step's start, so a long first one would miss a fast ramp
_UNJUDGED_STEP = 1e-4  # of the first; a load that fades within the first step must still be followed
_NEAR_ROUNDING = 1e3  # in rounding errors of the time; a step this short cannot be cut tenfold
_SAFETY = 0.8
_LEAST_FACTOR, _LARGEST_FACTOR = 0.1, 5.0  # between one step and the next
_AFTER_FAILURE = 0.25  # the factor when a stage could not be solved
_WORTH_NEW_FACTORS = 1.5  # a step that could grow by less than this stays
_FORECAST = 0.1  # of the size in a rejected attempt, which is right only in its order of magnitude
_WILD = 2  # an error beyond this many sizes is not that of a load that sets in
_NO_DIGITS = 1e-3  # a component with a larger relative error may be nothing but rounding errors
# A run is stuck if it meets this many setbacks within a short stretch. One jump in the data takes a few dozen.
_STRETCH = 1e-2  # of the longest step
_MOST_SETBACKS = 1000
_FAILURE = 25  # setbacks that a stage without a solution counts for; a rejected estimate is one


class Control:
    """Judges each attempt, and keeps the length `wanted` for the next."""

    def __init__(self, stepper: Stepper, tolerance: float, longest: float, shortest: float) -> None:
        stages = stepper.stages
        self.stepper, self.tolerance, self.longest = stepper, tolerance, longest
        self._first_length = min(max(_FIRST_STEP * longest, shortest), longest)
        self.wanted = self._first_length if stages.form else longest
        self._norms = stages.backend.norms
        self._judged = stages.in_fields(stages.form["fields"] if stages.form else [])
        self._peaks = self._norms(stepper.state)
        self._forecasts = np.zeros_like(self._peaks)
        self._forecast_ends = np.full_like(self._peaks, -np.inf)
        self._is_first = True
        self._setbacks, self._stretch_end = 0, -math.inf

    def accepts(self, step: Step, state: np.ndarray) -> bool:
        """Whether the stepper's last attempt, which gave this state, is accurate enough."""
        sizes = self._norms(state)
        estimate = self.stepper.estimate()
        errors = np.where(self._judged, estimate.errors, 0)
        excess = self._excess(step, state, errors, sizes)
        factor = _SAFETY * excess ** (-1 / self.stepper.error_power) if excess else math.inf
        if excess > 1:
            self._forecast(step, estimate, sizes)
            if step.length <= 2 * self._first_length and errors[self._peaks == 0].any():
                factor = _LEAST_FACTOR  # the error of what leaves zero need not fall with the step
            self._shorten(step, max(factor, _LEAST_FACTOR), setbacks=1)
            return False
        self._peaks = np.maximum(self._peaks, sizes)
        if self._is_first and factor > _LARGEST_FACTOR:
            self.wanted = self.longest  # the first step was short only to find a slope
        elif factor >= _WORTH_NEW_FACTORS:
            longer = min(factor, _LARGEST_FACTOR) * step.length
            # A step that was cut short to land on a time says nothing against the one that was wanted.
            self.wanted = min(max(self.wanted, longer), self.longest)
        self._is_first = False
        return True

    def note_failure(self, step: Step) -> None:
        """A stage of this step could not be solved."""
        self._shorten(step, _AFTER_FAILURE, _FAILURE)

    @property
    def is_stuck(self) -> bool:
        """Whether steps keep failing while the time hardly moves."""
        return self._setbacks > _MOST_SETBACKS

    def _excess(self, step: Step, state: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> float:
        """The largest ratio of an error to what is allowed."""
        self._forecasts[self._forecast_ends <= step.start] = 0
        allowed = self.tolerance * np.max([self._peaks, sizes, self._forecasts], axis=0)
        if not np.isfinite([errors, allowed]).all():
            raise SolveError("The solution has become infinite.")
        counts = (errors > 0) & (allowed > 0)
        if step.length <= max(_UNJUDGED_STEP * self._first_length, _NEAR_ROUNDING * rounding_of(step.end)):
            counts &= self._peaks > 0  # what leaves zero may have the same relative error in a step of any length
        if (errors > np.maximum(allowed, _NO_DIGITS * sizes))[counts].any():
            counts &= errors > NOISE_MARGIN * self._norms(self.stepper.stages.rounding(state))
        return float((errors[counts] / allowed[counts]).max(initial=0))

    def _forecast(self, step: Step, estimate: Estimate, sizes: np.ndarray) -> None:
        """Where a load sets in, a component is far smaller than it soon will be, and has no size to be judged by.

        A rejected attempt tells what is coming, and that counts until the attempt's end. Where a mode grows it
        does not, since the attempt may be off by any factor, and early errors grow too.
        """
        forecasts = _FORECAST * sizes
        is_credible = ~estimate.grows & (estimate.errors <= _WILD * sizes)
        is_news = is_credible & (forecasts > self._forecasts)
        self._forecasts[is_news] = forecasts[is_news]
        self._forecast_ends[is_news] = step.end

    def _shorten(self, step: Step, factor: float, setbacks: int) -> None:
        self.wanted, self._is_first = factor * step.length, False
        if step.start > self._stretch_end:
            self._setbacks, self._stretch_end = 0, step.start + _STRETCH * self.longest
        self._setbacks += setbacks
