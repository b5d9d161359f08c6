"""The equations that time schemes are made of."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.systems import Inverse, Timer
from hybridc_runtime.errors import SolveError
from hybridc_runtime.problems.convergence import Noise
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import Newton, NewtonOptions
from hybridc_runtime.problems.time.tableaux import Tableau
from hybridc_runtime.problems.time.timed_data import TimedData
from hybridc_runtime.reserved import EXPLICIT, RATE

_FACTORS_COST = 20  # a new Jacobian and its factors, in residuals with a substitution each


class Stages:
    """Solves the stages of one run, and keeps their factors.

    A scheme combines values of y, and then asks for the state with dy/dt = rate (y - base). y is the state itself
    if the form allows that, which saves work, and else M(u, t).
    """

    _jacobian: Inverse | None

    def __init__(self, backend: Backend, data: TimedData, options: NewtonOptions) -> None:
        self.backend, self.data, self.options, self.timer = backend, data, options, Timer()
        self.assembler, self.compiled = backend.assembler, backend.assembler.compiled
        self.form = self.compiled.manifest.get("time")
        self.y_is_state = not self.form or self.form["history"] == "state"
        self.explicit_weight = 1.0
        self.factorisations = self.newton_iterations = 0
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        self.last: Equations | None = None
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

    def fixed_values(self, time: float) -> np.ndarray:
        with self.timer("assemble"):
            return self.assembler.fixed_values(self.data.at(time))

    def boundary_values(self, tableau: Tableau, start: float, end: float) -> Sequence[np.ndarray | None]:
        """For each stage, or None where they are simply those of its time."""
        conditions = self.compiled.manifest["conditions"]
        if not any(self.compiled.kernels[each["kernel"]].data_names & self.data.changing for each in conditions):
            return [None] * len(tableau.c)
        nodes, weights = tableau.boundary_rule
        return list(weights @ [self.fixed_values(between(start, end, node)) for node in nodes])

    def load_shifts(self, tableau: Tableau, start: float, end: float, state: np.ndarray) -> list[np.ndarray | None]:
        """What each stage's load gains when the data follow the rule for boundary values too.

        A linear problem with constant coefficients then keeps the method's order however stiff it is.
        """
        if not any(kernel.data_names & self.data.changing for kernel in self.compiled.family("residual")):
            return [None] * len(tableau.c)
        nodes, weights = tableau.boundary_rule
        load = cache(lambda fraction: self.vector("residual", between(start, end, fraction), state))
        at_nodes = list(map(load, nodes))
        inner = zip(weights[:-1], tableau.c[:-1])
        return [*(combination(row, at_nodes) - load(fraction) for row, fraction in inner), None]

    def implicit(
        self,
        time: float,
        rate: float,
        base: np.ndarray,
        guesses: Sequence[np.ndarray],
        fixed: np.ndarray | None = None,
        load: np.ndarray | None = None,
    ) -> np.ndarray:
        """`guesses` are for Newton's method, the boldest first. `load` is added, as for explicit terms."""
        if abs(rate - self._rate) > 1e-12 * rate:
            self._rate, self._jacobian = rate, None
        equations = Equations(self.backend, self.data.at(time, **{RATE: self._rate, EXPLICIT: self.explicit_weight}))
        equations.target, equations.added = fixed, load
        self._add_history(equations, self._rate * base)
        if self.form and not self.explicit_weight:
            equations.matrix_data = self.form["implicit_data"]
        return self._solve(equations, guesses, self.is_affine)

    def _add_history(self, equations: Equations, history: np.ndarray) -> None:
        if self.form and self.form["history"] == "state":
            old = self.zeros if equations.second is None else equations.second
            equations.second = old if not self.y_is_state else history if old is self.zeros else old + history
        if not self.y_is_state:
            equations.added = history if equations.added is None else equations.added + history

    @property
    def is_affine(self) -> bool:
        if self.compiled.manifest["type"] == "linear":
            return True
        return bool(self.form and self.form["implicit_linear"] and not self.explicit_weight)

    def response(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How the last implicit stage, which gave this state, would answer a change of its base."""
        assert self.last is not None
        equations, inverse = self.last.copy(), self._factors.inverse or self._jacobian
        assert inverse is not None
        self._add_history(equations, self._rate * change)
        if self.compiled.manifest["type"] == "linear":
            return inverse.solve(equations.load(None, inverse), state[equations.fixed], self.timer) - state
        return equations.correction(inverse, state)

    def explicit(self, time: float, mass: np.ndarray, guess: np.ndarray, fixed: np.ndarray | None) -> np.ndarray:
        """The state with this M(u, t), in which the fields without Dt follow from the others."""
        assert self.form
        if self.compiled.family("invert_mass"):
            return self.backend.shared(self.vector("invert_mass", time, mass))
        # A stage has no rate, but the kernel by which linear solvers look for free modes reads one.
        equations = Equations(self.backend, self.data.at(time, **{EXPLICIT: 1.0, RATE: 1.0}), "stage")
        equations.target, equations.added, equations.matrix_data = fixed, mass, self.form["stage_data"]
        return self._solve(equations, [guess], self.form["mass_linear"])

    def _solve(self, equations: Equations, guesses: Sequence[np.ndarray], is_affine: bool) -> np.ndarray:
        self.last, equations.timer = equations, self.timer
        if is_affine:
            is_linear = self.compiled.manifest["type"] == "linear" and equations.family == "assemble"
            state = self._factors.solve(equations, None if is_linear else guesses[-1])
            self.info = self._factors.info
            self.factorisations += not self.info["reused_factors"]
            return state
        if self.form and (solution := self._by_old_factors(equations, guesses[0])) is not None:
            return solution
        self._jacobian = None
        for guess in guesses[:-1]:
            with suppress(SolveError):
                return self._by_newton(equations, guess)
        return self._by_newton(equations, guesses[-1])

    def _keep(self, jacobian: Inverse | None) -> None:
        self._jacobian, self._noise = jacobian, Noise()
        self._fewest = self.options.iterations  # substitutions that a solve with it took
        self._wasted = 0  # the sum of what all took beyond that

    def _by_old_factors(self, equations: Equations, guess: np.ndarray) -> np.ndarray | None:
        """Substitutions cost far less than factors, so a Jacobian serves until they have grown many."""
        if self._wasted > _FACTORS_COST:
            self._jacobian = None
        for is_new in (False, True):
            if is_new:
                self._keep(None)
                with suppress(SolveError):
                    self.factorisations += 1
                    self._jacobian = equations.inverted(equations.assembled(guess)[0], guess)
            if self._jacobian is not None:
                solution, substitutions = Newton(equations, self.options).solve_with(self._jacobian, self._noise, guess)
                self.newton_iterations += substitutions
                if solution is not None:
                    self._fewest = min(self._fewest, substitutions)
                    self._wasted += substitutions - self._fewest
                    self.info = self._jacobian.linear_solver.info
                    return solution
        return None

    def _by_newton(self, equations: Equations, guess: np.ndarray) -> np.ndarray:
        newton = Newton(equations, self.options)
        try:
            state = newton.solve(guess)
        finally:
            self.factorisations += newton.factorisations
            self.newton_iterations += newton.iterations
        self._keep(newton.inverse)
        self.info = newton.inverse.linear_solver.info if self.form else newton.info(state)
        return state


def between(start: float, end: float, fraction: float) -> float:
    return end if abs(fraction - 1) < 1e-12 else float(start + fraction * (end - start))


def combination(weights: Sequence[float] | np.ndarray, vectors: Sequence[np.ndarray]) -> np.ndarray:
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:]):
        if weight:
            total += weight * vector
    return total
