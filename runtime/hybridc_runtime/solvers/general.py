"""Restarted flexible GMRES on a scaled system, with any preconditioner."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.krylov import EPSILON, LinearMap, Progress, Stalled, gmres
from hybridc_runtime.solvers.stopping import DEFAULT_TOLERANCE, FieldCheck
from hybridc_runtime.solvers.system import LinearSystem

RESTART = 40  # steps of a cycle, each of which keeps two vectors
MOST_ROUNDS = 4  # of correcting fields that lag; each gains many digits, so more would not help
DEFAULT_REDUCTION = DEFAULT_TOLERANCE / 10  # a small residual bounds the error less well than CG's estimate
FIELD_TOLERANCE = 100 * DEFAULT_TOLERANCE  # for each field's error, which the preconditioner gives only roughly
ROUND_AIM = 0.3  # a further round aims at this share of the allowed error, so that it is the last

# Rounding x leaves a residual in proportion to x, below which no iteration gets.
ROUND_OFF = 4 * EPSILON  # that proportion
MOST_ROUND_OFF = 1e-5  # of the load; a singular system has a huge x, which must not excuse any residual
STAGNATION = 50  # a cycle that gains little within this multiple of the round-off has met it
GUESSED_ROUND_OFF = 1e-11  # of the load, at most, while only the preconditioner tells the size of x


class Gmres:
    """`precondition` is for the scaled matrix."""

    most_iterations = 3_000

    def __init__(self, system: LinearSystem, kind: str, precondition: LinearMap, work: float = 1.0) -> None:
        self.name, self.work = f"GMRES, {kind}", work
        self._system, self._precondition, self._fields = system, precondition, FieldCheck(system)

    def solve(self, rhs: np.ndarray, tolerance: float | None, progress: Progress) -> np.ndarray:
        """By default it goes on to round-off."""
        system, rows, columns = self._system, self._system.scaling.rows, self._system.scaling.columns
        x, residual, reduction = np.zeros(len(rhs)), rhs, tolerance or DEFAULT_REDUCTION
        for _ in range(MOST_ROUNDS):
            x += columns * restarted_gmres(
                system.algebra, system.multiply_scaled, self._precondition, rows * residual, reduction, progress
            )
            if not self._fields.has_several:
                return x
            residual = system.matrix.residual(rhs, x)
            error = columns * self._precondition(rows * residual)
            excess = self._fields.excess(x, error, residual, tolerance or FIELD_TOLERANCE)
            if excess <= 1:
                break
            reduction = max(ROUND_AIM / excess, DEFAULT_TOLERANCE)
            progress.restart()
        return x


def restarted_gmres(
    algebra: Algebra,
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: np.ndarray,
    reduction: float,
    progress: Progress,
) -> np.ndarray:
    """For a matrix with entries of order 1. The true residual falls by `reduction`, or to round-off."""
    x, residual = np.zeros(len(rhs)), rhs
    size = rhs_size = algebra.norm(rhs)
    round_off = 0.0
    if reduction <= GUESSED_ROUND_OFF:
        round_off = min(ROUND_OFF / 2 * algebra.norm(precondition(rhs)), GUESSED_ROUND_OFF * rhs_size)
    while size > (target := max(reduction * rhs_size, round_off)):
        x += gmres(algebra, multiply, precondition, residual, target / 2, RESTART, progress)
        residual = rhs - multiply(x)
        previous, size = size, algebra.norm(residual)
        round_off = min(ROUND_OFF * algebra.norm(x), MOST_ROUND_OFF * rhs_size)
        if previous / 2 < size <= STAGNATION * round_off:
            break
        if not size < previous:
            raise Stalled
    return x
