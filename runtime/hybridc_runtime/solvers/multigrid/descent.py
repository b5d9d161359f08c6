"""Conjugate gradients on a hierarchy's own blocks, in its precision. cycle.c takes the steps."""

from __future__ import annotations

import math

import numpy as np

from hybridc_runtime.solvers.krylov import NotDefinite
from hybridc_runtime.solvers.multigrid.hierarchy import Hierarchy


class Descent:
    """Solves for one right-hand side, from zero.

    `error` estimates the error in the energy norm, and `residual` is that of the scaled matrix after a sweep.
    """

    def __init__(self, hierarchy: Hierarchy, rhs: np.ndarray, size: float) -> None:
        """`size` is roughly that of the scaled right-hand side."""
        self._native, self._level, self._rows = hierarchy.top.native, hierarchy.top.c, hierarchy.rows
        self._state = self._native.ffi.new("Descent *")
        self._unit = size
        self.replace(rhs, size)

    @property
    def error(self) -> float:
        return self._unit * math.sqrt(self._state.energy)

    @property
    def residual(self) -> float:
        return self._unit * math.sqrt(self._state.square)

    def replace(self, rhs: np.ndarray, size: float) -> None:
        """Start from zero with the true residual. If the recurrence was close to it, the search direction stays."""
        if len(rhs) != self._rows:
            raise ValueError("a vector does not have the size of the matrix")
        state, expected, ratio = self._state, self.error, self._unit / size
        self._unit = size
        self._native.share("descent_load", self._level, state, rhs, 1 / size)
        if not state.energy >= 0:
            raise NotDefinite
        state.previous *= ratio if 0.5 * expected < self.error < 2 * expected else 0.0

    def step(self) -> None:
        self._native.share("descent_step", self._level, self._state)
        if not (self._state.curvature > 0 and self._state.energy >= 0):
            raise NotDefinite

    def add_solution(self, x: np.ndarray) -> np.ndarray:
        self._native.share("descent_add", self._level, False, self._unit, x)
        return x

    def last_step(self) -> np.ndarray:
        step, state = np.zeros(self._rows), self._state
        self._native.share("descent_add", self._level, True, self._unit * state.length, step)
        return step
