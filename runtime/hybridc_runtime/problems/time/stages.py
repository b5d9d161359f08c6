"""The equations that time schemes are made of."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.systems import OperatorInverse, Timer
from hybridc_runtime.errors import SolveError
from hybridc_runtime.problems.convergence import LAST_DIGITS, Noise, random_signs
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import Newton, NewtonOptions
from hybridc_runtime.problems.time.timed_data import TimedData
from hybridc_runtime.reserved import EXPLICIT, RATE

Filter = Callable[[np.ndarray], np.ndarray]  # from a change of y to a change of the state

_FACTORS_COST = 20  # a new Jacobian and its factors, in residuals with a substitution each
_HASTY_ITERATIONS = 8  # of Newton's method; a shorter step costs less than more of them
_SAME_RATE = 1e-12  # relative; rates that differ only by rounding share their factors


class Stages:
    """Solves the stages of one run, and keeps their factors.

    A scheme combines values of y, and then asks for the state with dy/dt = rate (y - base). y is the state itself
    if the form allows that, which saves work, and else M(u, t).
    """

    _jacobian: OperatorInverse | None

    def __init__(self, backend: Backend, data: TimedData, options: NewtonOptions) -> None:
        self.backend, self.data, self.options, self.timer = backend, data, options, Timer()
        self.assembler, self.compiled = backend.assembler, backend.assembler.compiled
        self.form = self.compiled.manifest.get("time")
        self.y_is_state = not self.form or self.form["history"] == "state"
        self.explicit_weight = 1.0
        self.is_hasty = False  # whether to give up early, because a shorter step can be tried
        self.factorisations = self.newton_iterations = 0
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        self._last: Equations | None = None
        self._factors, self._rate = KeptFactors(), 0.0
        self._keep(None)

    @cached_property
    def zeros(self) -> np.ndarray:
        return np.zeros(self.assembler.numbering.size)

    def in_fields(self, fields: Sequence[int]) -> np.ndarray:
        """Which of the back end's components belong to these fields."""
        return np.array([field in fields for field, _ in self.backend.blocks], bool)

    def vector(self, name: str, time: float, state: np.ndarray) -> np.ndarray:
        with self.timer("assemble"):
            return self.assembler.vector(name, self.data.at(time, **{EXPLICIT: 1.0}), state)

    def y(self, time: float, state: np.ndarray) -> np.ndarray:
        return state if self.y_is_state else self.vector("mass", time, state)

    def revision_of_dt(self) -> int:
        """It changes with what multiplies a Dt, such as a State. M holds that factor, but it is not to be differenced,
        so a stepper must then evaluate its earlier values of M again."""
        return self.data.revision(self.form["explicit_steady_data"]) if self.form else 0

    def data_of_explicit_stages(self) -> set[str]:
        """The data that `explicit` reads."""
        compiled = self.compiled
        conditions = [compiled.kernels[each["kernel"]] for each in compiled.manifest["conditions"]]
        kernels = [*compiled.family("invert_mass"), *compiled.family("stage_load"), *conditions]
        return {name for kernel in kernels for name in kernel.data_names}

    def implicit(
        self, time: float, rate: float, base: np.ndarray, guesses: Sequence[np.ndarray], load: np.ndarray | None = None
    ) -> np.ndarray:
        """`guesses` are for Newton's method, the boldest first. `load` is added, as for explicit terms."""
        if abs(rate - self._rate) > _SAME_RATE * rate:
            self._rate, self._jacobian = rate, None
        equations = Equations(self.backend, self.data.at(time, **{RATE: self._rate, EXPLICIT: self.explicit_weight}))
        equations.added = load
        if self.form:
            history = self._rate * base
            if self.y_is_state:
                equations.second = history
            else:
                equations.added = history if load is None else history + load
            if not self.explicit_weight:
                equations.matrix_data = self.form["implicit_data"]
        return self._solve(equations, guesses, self.is_affine)

    @property
    def is_affine(self) -> bool:
        if self.compiled.manifest["type"] == "linear":
            return True
        return bool(self.form and self.form["implicit_linear"] and not self.explicit_weight)

    def _last_stage(self) -> tuple[Equations, OperatorInverse]:
        inverse = self._factors.inverse or self._jacobian
        assert self._last is not None and inverse is not None
        return self._last, inverse

    def filter(self, state: np.ndarray) -> Filter:
        """How the last implicit stage, which gave this state, would answer a change of its base."""
        equations, inverse = self._last_stage()
        at = None if self.compiled.manifest["type"] == "linear" else state
        unchanged = equations.load(at, inverse) if self.y_is_state else None

        def response(change: np.ndarray) -> np.ndarray:
            if equations.second is None:
                return equations.correction(inverse, state, self._rate * change)
            changed = copy.copy(equations)
            changed.second = equations.second + self._rate * change
            return equations.response(inverse, changed.load(at, inverse) - unchanged)

        return response

    def rounding(self, state: np.ndarray) -> np.ndarray:
        """A sample of the rounding errors in the last implicit stage, which gave this state."""
        equations, inverse = self._last_stage()
        shake = LAST_DIGITS * random_signs(self.backend)
        if self.compiled.manifest["type"] == "linear":
            load = self.assembler.condensed(inverse.operator, shake * equations.load(None))
            return inverse.solve(load, (shake * state)[equations.fixed], self.timer)
        move = shake * state
        move[equations.fixed] = 0
        return equations.correction(inverse, state + move) + move

    def explicit(self, time: float, mass: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The state with this M(u, t), in which the fields without Dt follow from the others."""
        assert self.form
        if self.compiled.family("invert_mass"):
            return self.backend.shared(self.vector("invert_mass", time, mass))
        # A stage has no rate, but the kernel by which linear solvers look for free modes reads one.
        equations = Equations(self.backend, self.data.at(time, **{EXPLICIT: 1.0, RATE: 1.0}), "stage")
        equations.added = mass
        equations.matrix_data = self.form["stage_data"]
        return self._solve(equations, [guess], self.form["mass_linear"])

    def _solve(self, equations: Equations, guesses: Sequence[np.ndarray], is_affine: bool) -> np.ndarray:
        self._last = equations
        equations.timer = self.timer
        if is_affine:
            is_linear = self.compiled.manifest["type"] == "linear" and equations.family == "assemble"
            state = self._factors.solve(equations, None if is_linear else guesses[-1])
            self.info = self._factors.info
            self.factorisations += not self.info["reused_factors"]
            return state
        if self.form and (solution := self._by_old_factors(equations, guesses[0])) is not None:
            return solution
        self._jacobian = None
        if self.is_hasty:
            iterations = min(self.options.iterations, _HASTY_ITERATIONS)
            return self._by_newton(equations, guesses[-1], replace(self.options, iterations=iterations))
        for guess in guesses[:-1]:
            with suppress(SolveError):
                return self._by_newton(equations, guess, self.options)
        return self._by_newton(equations, guesses[-1], self.options)

    def _keep(self, jacobian: OperatorInverse | None) -> None:
        self._jacobian, self._noise = jacobian, Noise()
        self._fewest = self.options.iterations  # substitutions that a solve with it took
        self._wasted = 0  # the sum of what all took beyond that

    def _by_old_factors(self, equations: Equations, guess: np.ndarray) -> np.ndarray | None:
        """Substitutions cost far less than factors, so a Jacobian serves until they have grown many."""
        if self._wasted > _FACTORS_COST:
            self._jacobian = None
        if (solution := self._by_substitutions(equations, guess)) is not None:
            return solution
        self._keep(None)
        self.factorisations += 1
        with suppress(SolveError):
            operator, _ = equations.assembled(guess)
            self._jacobian = equations.inverted(operator, guess)
        return self._by_substitutions(equations, guess)

    def _by_substitutions(self, equations: Equations, guess: np.ndarray) -> np.ndarray | None:
        if self._jacobian is None:
            return None
        solution, substitutions = Newton(equations, self.options).solve_with(self._jacobian, self._noise, guess)
        self.newton_iterations += substitutions
        if solution is not None:
            self._fewest = min(self._fewest, substitutions)
            self._wasted += substitutions - self._fewest
            self.info = self._jacobian.linear_solver.info
        return solution

    def _by_newton(self, equations: Equations, guess: np.ndarray, options: NewtonOptions) -> np.ndarray:
        newton = Newton(equations, options)
        try:
            state = newton.solve(guess)
        finally:
            self.factorisations += newton.factorisations
            self.newton_iterations += newton.iterations
        self._keep(newton.inverse)
        self.info = newton.inverse.linear_solver.info if self.form else newton.info(state)
        return state
