"""Flexible GMRES, and the rule for when to give up on an iteration."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hybridc_runtime.solvers.algebra import Algebra

LinearMap = Callable[[np.ndarray], np.ndarray]
EPSILON = float(np.finfo(float).eps)


class Stalled(Exception):
    """The iteration will not converge within its budget."""


class NotDefinite(Exception):
    """Conjugate gradients met a direction of the wrong curvature."""


class Progress:
    """Counts iterations, and raises Stalled once the recent rate says that too many remain."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.iterations = 0
        self._best: list[float] = []

    def restart(self) -> None:
        self._best = []

    def record(self, excess: float) -> None:
        """`excess` is the error after this iteration, as a multiple of its target."""
        self.iterations += 1
        if not math.isfinite(excess):
            raise Stalled
        digits = math.log10(max(excess, 1.0))
        best = self._best
        best.append(min([digits, *best[-1:]]))
        if digits > best[-1] + 6 or self.iterations > 2 * self.budget + 30:
            raise Stalled
        if len(best) >= max(15, self.budget / 20):
            half = len(best) // 2
            if best[-1] * half > self.budget * (best[-1 - half] - best[-1]):
                raise Stalled


def gmres(
    algebra: Algebra,
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: np.ndarray,
    target: float,
    steps: int,
    progress: Progress | None = None,
) -> np.ndarray:
    """One cycle from zero, until the residual is below `target` or `steps` are done."""
    size = algebra.norm(rhs)
    basis, directions, columns = [rhs / size], [], []
    rotations: list[tuple[float, float]] = []
    projected = [size]
    for _ in range(steps):
        directions.append(precondition(basis[-1]))
        image = multiply(directions[-1])
        column = []
        for vector in basis:
            column.append(algebra.dot(vector, image))
            algebra.combine(-column[-1], vector, 1.0, image)
        length = algebra.norm(image)
        for i, (cosine, sine) in enumerate(rotations):
            column[i : i + 2] = cosine * column[i] + sine * column[i + 1], cosine * column[i + 1] - sine * column[i]
        pivot = math.hypot(column[-1], length)
        if not 0 < pivot < math.inf:
            break
        cosine, sine = column[-1] / pivot, length / pivot
        rotations.append((cosine, sine))
        columns.append([*column[:-1], pivot])
        projected[-1:] = cosine * projected[-1], -sine * projected[-1]
        if progress:
            progress.record(abs(projected[-1]) / target)
        if abs(projected[-1]) <= target:
            break
        image /= length
        basis.append(image)
    x = np.zeros(len(rhs))
    for j in reversed(range(len(columns))):
        weight = projected[j] / columns[j][j]
        algebra.combine(weight, directions[j], 1.0, x)
        for i in range(j):
            projected[i] -= weight * columns[j][i]
    return x
