"""One solve of a steady problem, on any back end: a whole mesh, a rank's part of one, or a chunk of patches."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import OperatorInverse, base_info
from hybridc_runtime.errors import DataError
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.problems.guesses import check_for_outputs
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import Newton, NewtonOptions
from hybridc_runtime.problems.time.timed_data import data_at_t, depends_on_time


class SteadyResult(NamedTuple):
    state: np.ndarray  # the values of all unknowns
    equations: Equations
    inverse: OperatorInverse | None  # of a linear problem's matrix
    info: Callable[[], dict[str, Any]]  # after Newton's method it costs one more residual


class SteadySolver:
    """Solves a linear problem with the factors that it keeps, and `F == 0` by Newton's method."""

    def __init__(self, backend: Backend, newton: NewtonOptions) -> None:
        self.backend = backend
        self.newton = newton
        self.factors = KeptFactors()
        self.lock = threading.RLock()  # for the factors

    def start(self, guess: Guess, data: Mapping[str, Any]) -> tuple[Bound, np.ndarray | None]:
        """The user's data, checked, and the state where Newton's method starts. A linear problem has none."""
        backend = self.backend
        compiled = backend.assembler.compiled
        kind = compiled.manifest["type"]
        if kind == "eigen":
            raise DataError("This is an Eigenproblem. Call eigenpairs(count).")
        if compiled.manifest.get("time"):
            raise DataError("The form holds Dt. Call steps(initial, times, scheme).")
        if kind == "linear" and guess is not None:
            raise DataError("A linear problem takes no first guess. Give data by name, as in solve(f=1.0).")
        bound = data_at_t(backend, data) if depends_on_time(compiled) else backend.bind(data)
        check_for_outputs(backend, bound, guess)
        return bound, None if kind == "linear" else backend.initial_state(guess)

    def solve(self, data: Bound, start: np.ndarray | None) -> SteadyResult:
        """Takes what `start` returns."""
        equations = Equations(self.backend, data)
        if start is not None:
            newton = Newton(equations, self.newton)
            state = newton.solve(start)
            return SteadyResult(state, equations, None, partial(newton.info, state))
        with self.lock:
            state = self.factors.solve(equations)
            info = {**base_info(self.backend.assembler, equations.timer), **self.factors.info}
            return SteadyResult(state, equations, self.factors.inverse, info.copy)
