"""One step of each kind of scheme, for d/dt M(u, t) + A(u, t) + E(u, t) = 0.

A scheme combines values of y, which is M(u, t) or, where the form allows it, u itself. Data is evaluated at each
stage's own time, and all stages see the States of the step's start. The methods are those of Hairer and Wanner,
Solving Ordinary Differential Equations I and II. Vectors have an entry for each unknown.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridc_runtime.errors import SolveError
from hybridc_runtime.problems.time import tableaux
from hybridc_runtime.problems.time.instability import Instability, inner_products
from hybridc_runtime.problems.time.stages import Filter, Stages

_LARGEST_RATIO = 1.5  # of a step to the one before; BDF3 is stable up to 1.501 (Calvo and others, 1990)
_NOISY_SLOPE = 1e-4  # the slope from a step this much shorter than the one before has lost as many digits
_OPPOSITE = -0.9  # a cosine below this shows one mode whose sign has changed, and no mixture of modes
_AMPLIFIED = 1.2  # a gain in the filter that shows a mode which grows severalfold in the step
_PROBE = 1e-3  # of the state: a change that is far above rounding, and has a nearly linear effect


def rounding_of(*times: float) -> float:
    """How far apart two ways to compute the largest of these times may come out."""
    return 8 * float(np.finfo(float).eps) * max(map(abs, times))


class Step(NamedTuple):
    start: float
    end: float
    length: float  # end - start but for rounding, so that equal steps are equal to the last bit

    def time(self, fraction: float) -> float:
        """The time of a stage."""
        return self.end if fraction == 1 else float(self.start + fraction * (self.end - self.start))

    def time_inside(self, fraction: float) -> float:
        """The same, but off the step's ends, where data that jumps may have the value of the other side."""
        margin = min(rounding_of(self.start, self.end), self.length / 2)
        return min(max(self.time(fraction), self.start + margin), self.end - margin)


class Estimate(NamedTuple):
    """Of an attempt, for each of the back end's components."""

    errors: np.ndarray
    grows: np.ndarray  # whether the error lies in a mode that grows within the step


class Stepper:
    """Advances `state`. This one solves a form without Dt at the end of each step."""

    error_power = 1  # of the step, in the estimate of the error

    def __init__(self, stages: Stages, state: np.ndarray) -> None:
        self.stages, self.state = stages, state
        self._instability: Instability | None = None

    def attempt(self, step: Step) -> np.ndarray:
        """The state after the step. Nothing has changed until it is accepted."""
        return self.stages.implicit(step.end, 0.0, self.stages.zeros, [self.state])

    def accept(self, step: Step, state: np.ndarray) -> None:
        """Go on from the last attempt."""
        self.state = state

    def estimate(self) -> Estimate:
        """For the last attempt. Without Dt there is no error in time."""
        count = len(self.stages.backend.blocks)
        return Estimate(np.zeros(count), np.zeros(count, bool))

    def seems_unstable(self) -> bool:
        """Whether the steps so far look like an instability of the scheme."""
        return self._instability is not None and self._instability.is_likely()

    def _finite_norms(self, vector: np.ndarray) -> np.ndarray:
        sizes = self.stages.backend.norms(vector)
        if not np.isfinite(sizes).all():
            raise SolveError("The solution has become infinite.")
        return sizes


class _Attempt(NamedTuple):
    step: Step
    state: np.ndarray
    y: np.ndarray
    slopes: list[np.ndarray]  # dy/dt at each stage


def _implicit_stages(
    stages: Stages, tableau: tableaux.Tableau, step: Step, first_state: np.ndarray, first_y: np.ndarray, sweeps: int = 0
) -> _Attempt:
    """With `sweeps`, explicit terms are brought in by that many fixed-point iterations, each worth one order."""
    rate = 1 / (tableau.gamma * step.length)
    state = first_state
    slopes: list[np.ndarray] = []
    for i, fraction in enumerate(tableau.c):
        time = step.time(fraction)
        base = _combination([1, *(step.length * tableau.a[i, :i])], [first_y, *slopes])
        guesses = [state]
        if i and not stages.is_affine:
            guesses.insert(0, first_state + fraction / tableau.c[i - 1] * (state - first_state))
        for _ in range(max(sweeps, 1)):
            load = stages.vector("explicit", time, state) if sweeps else None
            state = stages.implicit(time, rate, base, guesses, load)
            guesses = [state]
        y = stages.y(time, state)
        slopes.append(rate * (y - base))
    return _Attempt(step, state, y, slopes)


class ImplicitStepper(Stepper):
    """A Runge-Kutta method whose stages are all implicit, so a step rests on nothing but the state before it."""

    def __init__(self, stages: Stages, time: float, state: np.ndarray, order: int) -> None:
        super().__init__(stages, state)
        self._tableau = tableaux.IMPLICIT[order]
        self.error_power = max(order, 3)
        self._y = stages.y(time, state)
        self._factors_of_dt = stages.revision_of_dt()
        self._slope: np.ndarray | None = None  # at the start of the step, for the estimate alone
        self._last_length = 0.0

    def attempt(self, step: Step) -> np.ndarray:
        stages = self.stages
        if self._factors_of_dt != stages.revision_of_dt():
            self._y = stages.y(step.start, self.state)
            self._factors_of_dt = stages.revision_of_dt()
        self._attempt = _implicit_stages(stages, self._tableau, step, self.state, self._y)
        return self._attempt.state

    def accept(self, step: Step, state: np.ndarray) -> None:
        self._finite_norms(state)
        y, slope = self._attempt.y, self._attempt.slopes[-1]
        if self._slope is not None and step.length <= _NOISY_SLOPE * self._last_length:
            backend = self.stages.backend
            # A component that has just left zero has lost no digits, however short the step.
            has_moved = backend.norms(y - self._y) > _NOISY_SLOPE * backend.norms(y)
            slope = np.where(has_moved[backend.components], slope, self._slope)
        self.state, self._y, self._slope = state, y, slope
        self._last_length = step.length  # so the old slope outlasts one short step, and not a jump in the data

    def estimate(self) -> Estimate:
        """For the last attempt.

        It is the difference from an embedded method, passed through the stage's matrix (Shampine's filter). That damps
        what the method damps, and removes what a constraint forbids. The slope at the start enters it, so that a jump
        in the data before the first stage shows.
        """
        step, state, _, slopes = self._attempt
        first_slope = slopes[0] if self._slope is None else self._slope
        difference = _combination(step.length * self._tableau.errors, [first_slope, *slopes])
        filtered = self.stages.filter(state)
        return self._with_growing_modes(filtered(difference), filtered)

    def _with_growing_modes(self, error: np.ndarray, filtered: Filter) -> Estimate:
        """The norms of the error, without the filter where that hides a mode that should grow.

        The filter divides a mode exp(r t) by 1 - gamma r dt. A step far too long for a growing mode damps it, and so
        does the filter. But only for such a mode does each pass through the filter change the sign.
        """
        norms = self.stages.backend.norms
        errors = norms(error)
        image, reverses = self._passed(error, filtered)
        gains = np.divide(norms(image), errors, out=np.ones_like(errors), where=errors > 0)
        if reverses.any():  # a wave may change its sign once, but not twice in a row
            reverses &= self._passed(image, filtered)[1]
            changes = norms(self._attempt.state - self.state)
            unfiltered = np.minimum(errors[reverses] / gains[reverses], changes[reverses])
            errors[reverses] = np.maximum(errors[reverses], unfiltered)
        return Estimate(errors, reverses | (gains > _AMPLIFIED))

    def _passed(self, change: np.ndarray, filtered: Filter) -> tuple[np.ndarray, np.ndarray]:
        """A change of the state after the filter, and which of its components now point the other way."""
        backend = self.stages.backend
        lengths, sizes = backend.norms(change), backend.norms(self._attempt.state)
        moves = lengths > 0
        scale = max(1.0, _PROBE * (sizes[moves] / lengths[moves]).min()) if moves.any() else 1.0
        image = filtered(self._change_of_y(scale * change)) / scale
        return image, inner_products(backend, change, image) < _OPPOSITE * lengths * backend.norms(image)

    def _change_of_y(self, change: np.ndarray) -> np.ndarray:
        if self.stages.y_is_state:
            return change
        step, state, y, _ = self._attempt
        return self.stages.y(step.end, state + change) - y


class _Level(NamedTuple):
    time: float
    state: np.ndarray
    y: np.ndarray
    explicit: np.ndarray | None
    length: float  # of the step that led here


class MultistepStepper(Stepper):
    """Backward differences on the true times of the levels. Explicit terms are extrapolated through them.

    Until there are enough levels, a Runge-Kutta method with the same matrix takes the steps. The initial level serves
    only as a y, since its fields without Dt are not known.
    """

    def __init__(self, stages: Stages, time: float, state: np.ndarray, order: int) -> None:
        super().__init__(stages, state)
        self.order, self._extrapolates = order, not stages.explicit_weight
        self._levels = deque([_Level(time, state, stages.y(time, state), None, np.inf)], order + 1)  # the newest first
        self._factors_of_dt = stages.revision_of_dt()
        if self._extrapolates or order == 3:  # the others are A-stable
            self._instability = Instability(stages.backend)

    def attempt(self, step: Step) -> np.ndarray:
        self._update_levels(step)
        stages, order, levels = self.stages, self.order, self._levels
        has_levels = len(levels) >= order and not (self._extrapolates and levels[order - 1].explicit is None)
        if has_levels:
            state = self._by_differences(step)
            self._y = stages.y(step.end, state)
            return state
        sweeps = order + 1 if self._extrapolates else 0
        _, state, self._y, _ = _implicit_stages(stages, tableaux.STARTER[order], step, self.state, levels[0].y, sweeps)
        return state

    def _update_levels(self, step: Step) -> None:
        stages, levels = self.stages, self._levels
        if self.order > 1 and step.length > _LARGEST_RATIO * levels[0].length:
            while len(levels) > 1:
                levels.pop()
        if self._factors_of_dt != stages.revision_of_dt():
            for i in range(min(self.order, len(levels))):
                levels[i] = levels[i]._replace(y=stages.y(levels[i].time, levels[i].state))
            self._factors_of_dt = stages.revision_of_dt()

    def _by_differences(self, step: Step) -> np.ndarray:
        order, levels = self.order, list(self._levels)
        ages = np.cumsum([step.length, *(level.length for level in levels[:-1])])
        weights = _extrapolation(ages[:order])
        # The derivative of the interpolant through these levels and the new one is rate * (y - base).
        rate = float((1 / ages[:order]).sum())
        base = _combination(weights / ages[:order] / rate, [level.y for level in levels])
        loads = [level.explicit for level in levels[:order] if level.explicit is not None]
        load = _combination(weights, loads) if loads else None
        guesses = [self.state]
        solved = [level.state for level in levels if level.length < np.inf]
        if len(solved) > 1 and not self.stages.is_affine:
            guesses.insert(0, _combination(_extrapolation(ages[: len(solved)]), solved))
        return self.stages.implicit(step.end, rate, base, guesses, load)

    def accept(self, step: Step, state: np.ndarray) -> None:
        sizes = self._finite_norms(state)
        if self._instability:
            self._instability.observe(sizes, state - self.state)
        explicit = self.stages.vector("explicit", step.end, state) if self._extrapolates else None
        self.state = state
        self._levels.appendleft(_Level(step.end, state, self._y, explicit, step.length))


class ExplicitStepper(Stepper):
    """y is M(u, t) and is carried from step to step, so that its sums are conserved to rounding."""

    def __init__(self, stages: Stages, time: float, state: np.ndarray, order: int) -> None:
        assert stages.form
        self._y = stages.vector("mass", time, state)
        super().__init__(stages, stages.explicit(time, self._y, state))
        self._tableau = tableaux.EXPLICIT[order]
        self._instability = Instability(stages.backend)
        rows = stages.in_fields(stages.form["rows"])
        self._algebraic = None if rows.all() else ~rows[stages.backend.components]
        self._factors_of_dt = stages.revision_of_dt()
        self._stage_data = stages.data_of_explicit_stages()
        self._revision = stages.data.revision(self._stage_data)

    def attempt(self, step: Step) -> np.ndarray:
        stages, tableau = self.stages, self._tableau
        state = self._state_at_start(step)
        slopes = [self._slope(step.time_inside(0), state)]
        for i in range(1, len(tableau.c)):
            is_result = i == len(tableau.c) - 1
            time = step.end if is_result else step.time_inside(tableau.c[i])
            change = _combination(step.length * tableau.a[i, :i], slopes)
            y = self._y + change
            state = stages.explicit(time, y, state)
            if not is_result:
                slopes.append(self._slope(time, state))
        assert self._instability
        self._instability.observe(self._finite_norms(y), change, slopes[0])
        self._y = y  # an explicit step is never rejected
        return state

    def _state_at_start(self, step: Step) -> np.ndarray:
        """The fields without Dt follow the data at once, so they are found again if it may have jumped."""
        stages = self.stages
        if self._factors_of_dt != stages.revision_of_dt():
            self._y = stages.vector("mass", step.start, self.state)
            self._factors_of_dt = stages.revision_of_dt()
        revision = stages.data.revision(self._stage_data)
        if revision == self._revision and not self._stage_data & stages.data.changing:
            return self.state
        self._revision = revision
        return stages.explicit(step.time_inside(0), self._y, self.state)

    def _slope(self, time: float, state: np.ndarray) -> np.ndarray:
        slope = self.stages.vector("residual", time, state)
        if self._algebraic is not None:
            slope[self._algebraic] = 0
        return slope


def _extrapolation(ages: Sequence[float] | np.ndarray) -> np.ndarray:
    """Lagrange's weights for the present, from values that are this old."""
    return np.array([np.prod([b / (b - a) for j, b in enumerate(ages) if j != i]) for i, a in enumerate(ages)])


def _combination(weights: Sequence[float] | np.ndarray, vectors: Sequence[np.ndarray]) -> np.ndarray:
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:]):
        if weight:
            total += weight * vector
    return total
