"""Conjugate gradients for a definite system, with true residuals in double precision around the hierarchy's steps."""

from __future__ import annotations

import math

import numpy as np

from hybridc_runtime.solvers.krylov import EPSILON, Progress, Stalled
from hybridc_runtime.solvers.multigrid import Descent, Hierarchy
from hybridc_runtime.solvers.stopping import DEFAULT_TOLERANCE, FieldCheck
from hybridc_runtime.solvers.system import LinearSystem

MOST_ROUNDS = 16


class ConjugateGradients:
    name = "CG, multilevel"
    most_iterations, work = 100_000, 1.0

    def __init__(self, system: LinearSystem, double: bool) -> None:
        self._system, self._fields = system, FieldCheck(system)
        self.hierarchy = Hierarchy(system.algebra, system.matrix, system.structure, definite=True, double=double)

    def solve(self, rhs: np.ndarray, tolerance: float | None, progress: Progress) -> np.ndarray:
        """The error falls by the tolerance in energy and in each field's units; a given one bounds the residual too."""
        system, reduction = self._system, max(tolerance or DEFAULT_TOLERANCE, EPSILON)
        x, rhs_size = np.zeros(len(rhs)), system.algebra.norm(system.scaling.rows * rhs)
        descent = Descent(self.hierarchy, rhs, rhs_size)
        error_goal, residual_goal = reduction * descent.error, 0.7 * reduction * rhs_size if tolerance else math.inf
        for _ in range(MOST_ROUNDS):
            trusted, excess = self.hierarchy.trusted_reduction * descent.error, math.inf
            while excess > 1 and descent.error > trusted:
                descent.step()
                progress.record(excess := max(descent.error / error_goal, descent.residual / residual_goal))
            residual, size, x_size = system.measure(rhs, descent.add_solution(x))
            if not size:
                return x
            if excess > 1:
                descent.replace(residual, size * rhs_size)
                continue
            # The recurrence may have drifted from the true residual. A step is about thrice the error that it leaves.
            target = min((tolerance or 100 * DEFAULT_TOLERANCE) + 50 * EPSILON * x_size, max(tolerance or 0, 1e-2))
            excess = max(size / target, self._fields.excess(x, descent.last_step(), residual, 3 * reduction))
            if excess <= 1:
                system.known_residual = x, residual
                return x
            descent.replace(residual, system.algebra.norm(system.scaling.rows * residual))
            error_goal, residual_goal = descent.error * max(0.5 / excess, reduction), math.inf
            progress.restart()
        raise Stalled
