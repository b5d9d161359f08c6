"""One step of each kind of scheme."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridc_runtime.problems.time import tableaux
from hybridc_runtime.problems.time.growth import Growth
from hybridc_runtime.problems.time.stages import Stages, between, combination

_LARGEST_RATIO = 1.5  # of a step to the one before; BDF3 is stable up to 1.501 (Calvo and others, 1990)


class Step(NamedTuple):
    start: float
    end: float
    length: float  # end - start but for rounding, so that equal steps are equal to the last bit


class Stepper:
    """Advances `state`. This one solves a form without Dt at the end of each step."""

    def __init__(self, stages: Stages, time: float, state: np.ndarray) -> None:
        self.stages, self.state = stages, state

    def attempt(self, step: Step) -> np.ndarray:
        """The state after the step. Nothing has changed until it is accepted."""
        return self.stages.implicit(step.end, 0.0, self.stages.zeros, [self.state])

    def error(self, state: np.ndarray) -> np.ndarray:
        """An estimate for the last attempt."""
        return self.stages.zeros

    def accept(self, step: Step, state: np.ndarray) -> None:
        self.state = state


class _Attempt(NamedTuple):
    state: np.ndarray
    y: np.ndarray
    slopes: list[np.ndarray]


def _implicit_stages(
    stages: Stages, tableau: tableaux.Tableau, step: Step, start: _Attempt, sweeps: int = 0
) -> _Attempt:
    """With `sweeps`, explicit terms are brought in by that many fixed-point iterations, each worth one order."""
    (state, y, _), slopes = start, start.slopes[-1:] if tableau.explicit_first else []
    rate, boundary = 1 / (tableau.gamma * step.length), stages.boundary_values(tableau, step.start, step.end)
    shifts = stages.load_shifts(tableau, step.start, step.end, state)
    for i in range(len(slopes), len(tableau.c)):
        time, guesses = between(step.start, step.end, tableau.c[i]), [state]
        base = combination([1, *(step.length * tableau.a[i, :i])], [start.y, *slopes])
        if not stages.is_affine and state is not start.state:
            guesses.insert(0, start.state + tableau.c[i] / tableau.c[i - 1] * (state - start.state))
        for _ in range(max(sweeps, 1)):
            load = shifts[i]
            if sweeps:
                load = stages.vector("explicit", time, state) + (0 if load is None else load)
            state = stages.implicit(time, rate, base, guesses, boundary[i], load)
            guesses = [state]
        y = stages.y(time, state)
        slopes.append(rate * (y - base))
    return _Attempt(state, y, slopes)


class ImplicitStepper(Stepper):
    """`slope` is dy/dt at the start, if that is known."""

    def __init__(
        self, stages: Stages, time: float, state: np.ndarray, order: int, slope: np.ndarray | None = None
    ) -> None:
        super().__init__(stages, time, state)
        self.order = order
        self._accepted = _Attempt(state, stages.y(time, state), [] if slope is None else [slope])

    def attempt(self, step: Step) -> np.ndarray:
        self._tableau = (tableaux.IMPLICIT if self._accepted.slopes else tableaux.FIRST_IMPLICIT)[self.order]
        self._attempt, self._length = _implicit_stages(self.stages, self._tableau, step, self._accepted), step.length
        return self._attempt.state

    def error(self, state: np.ndarray) -> np.ndarray:
        """The difference from the embedded method, passed through the stage's matrix (Shampine's filter). That damps
        what the method damps, and removes what a constraint forbids."""
        assert self._tableau.errors is not None
        return self.stages.response(state, combination(self._length * self._tableau.errors, self._attempt.slopes))

    def noise(self, state: np.ndarray) -> np.ndarray:
        """What a change in the last digits of y does to the state."""
        return self.stages.response(state, 3e-14 * self._attempt.y)

    def accept(self, step: Step, state: np.ndarray) -> None:
        self.state, self._accepted = state, self._attempt._replace(slopes=self._attempt.slopes[-1:])


class _Level(NamedTuple):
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
        super().__init__(stages, time, state)
        self.order, self._extrapolates = order, not stages.explicit_weight
        self._levels = deque([_Level(state, stages.y(time, state), None, np.inf)], order + 1)  # the newest first
        self._growth = Growth(stages.backend.norms) if self._extrapolates or order == 3 else None

    def attempt(self, step: Step) -> np.ndarray:
        stages, order, levels = self.stages, self.order, list(self._levels)
        if order > 1 and step.length > _LARGEST_RATIO * levels[0].length:
            self._levels = deque(levels := levels[:1], order + 1)
        if len(levels) < order or (self._extrapolates and levels[order - 1].explicit is None):
            starter = tableaux.starter(1 / sum(1 / j for j in range(1, order + 1)))
            start = _Attempt(self.state, levels[0].y, [])
            state, self._y, _ = _implicit_stages(stages, starter, step, start, (order + 1) * self._extrapolates)
            return state
        ages = np.cumsum([step.length, *(level.length for level in levels[:-1])])
        weights = _extrapolation(ages[:order])
        rate = float((1 / ages[:order]).sum())  # the derivative of the interpolant through the new level too
        base = combination(weights / ages[:order] / rate, [level.y for level in levels])
        loads = [level.explicit for level in levels[:order] if level.explicit is not None]
        guesses = [self.state]
        if not stages.is_affine and (known := sum(level.length < np.inf for level in levels)) > 1:
            guesses.insert(0, combination(_extrapolation(ages[:known]), [level.state for level in levels]))
        state = stages.implicit(step.end, rate, base, guesses, None, combination(weights, loads) if loads else None)
        self._y = stages.y(step.end, state)
        return state

    def accept(self, step: Step, state: np.ndarray) -> None:
        stages, levels, norms = self.stages, self._levels, self.stages.backend.norms
        if self._growth and len(levels) > 1:
            last, before = levels[0].state, levels[1].state
            self._growth.check(state, lambda: norms(state - 2 * last + before) > 0.4 * norms(last - before))
        explicit = stages.vector("explicit", step.end, state) if self._extrapolates else None
        self.state = state
        levels.appendleft(_Level(state, self._y, explicit, step.length))


def _extrapolation(ages: Sequence[float] | np.ndarray) -> np.ndarray:
    """Lagrange's weights for the present, from values that are this old."""
    return np.array([np.prod([b / (b - a) for j, b in enumerate(ages) if j != i]) for i, a in enumerate(ages)])


class ExplicitStepper(Stepper):
    """y is M(u, t) and is carried from step to step, so that its sums are conserved to rounding."""

    def __init__(self, stages: Stages, time: float, state: np.ndarray, order: int) -> None:
        assert stages.form
        rows = stages.in_fields(stages.form["rows"])
        self._algebraic = None if rows.all() else ~rows[stages.backend.components]
        self._tableau, self._growth = tableaux.EXPLICIT[order], Growth(stages.backend.norms)
        self._y = stages.vector("mass", time, state)
        super().__init__(stages, time, stages.explicit(time, self._y, state, None))

    def attempt(self, step: Step) -> np.ndarray:
        stages, tableau, state, time, slopes = self.stages, self._tableau, self.state, step.start, []
        boundary = stages.boundary_values(tableau, step.start, step.end)
        for i in range(1, len(tableau.c)):
            slopes.append(stages.vector("residual", time, state))
            if self._algebraic is not None:
                slopes[-1][self._algebraic] = 0
            time = between(step.start, step.end, tableau.c[i])
            y = combination(step.length * tableau.a[i, :i], slopes)
            y += self._y
            state = stages.explicit(time, y, state, boundary[i])
        # Two slopes show the step times the fastest rate that matters (Hairer and Wanner's test of stiffness).
        norms, first, second = stages.backend.norms, *slopes[:2]
        self._growth.check(y, lambda: norms(second - first) > tableau.c[1] * norms(first))
        self._y = y  # an explicit step is never rejected
        return state
