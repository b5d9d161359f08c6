"""Butcher tableaux. The last row of each gives the step's result."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import factorial, sqrt

import numpy as np


class Tableau:
    """`rows` list the entries below the diagonal, which is `gamma` but for an empty first row of `explicit_first`.

    `embedded` has the weights of a method of another order, so `errors` weigh the slopes to estimate the error.
    """

    def __init__(
        self,
        order: int,
        gamma: float,
        rows: Sequence[Sequence[float]],
        embedded: Sequence[float] = (),
        explicit_first: bool = False,
    ) -> None:
        self.order, self.gamma, self.explicit_first = order, gamma, explicit_first or not gamma
        self.a = np.array([[*row, gamma, *[0] * (len(rows) - len(row))] for row in ([], *rows)], float)
        self.a[0, 0] *= not explicit_first
        self.c = self.a.sum(axis=1)
        self.errors = self.a[-1] - embedded if embedded else None

    @cached_property
    def boundary_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Times within a step, and weights that give each stage's Dirichlet values from those at these times.

        A stage is less accurate than the step. Exact values beside it make a boundary layer that costs the method
        its order (Carpenter and others, 1995). So the method itself generates them, from the derivatives of
        their interpolant at the start of the step.
        """
        degree = self.order + 1
        nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        powers = [factorial(k) * np.linalg.matrix_power(self.a, k).sum(axis=1) for k in range(degree + 1)]
        weights = np.transpose(powers) @ np.linalg.inv(np.vander(nodes, increasing=True))
        weights[-1] = nodes == 1
        return nodes, weights


def starter(gamma: float) -> Tableau:
    """A method of order 2 with a given diagonal, L-stable for gamma from 0.19 to 2.18 (Hairer and Wanner, IV.6)."""
    second = (2 * gamma * (2 - gamma) - 1) / gamma
    return Tableau(2, gamma, [[-gamma / 2], [1 - gamma - second, second]])


EXPLICIT = {
    2: Tableau(2, 0, [[1], [1 / 2, 1 / 2]]),  # Heun
    3: Tableau(3, 0, [[1], [1 / 4, 1 / 4], [1 / 6, 1 / 6, 2 / 3]]),  # Shu and Osher
    4: Tableau(4, 0, [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]),  # Kutta
}

_G2, _W, _G3 = 1 - sqrt(2) / 2, sqrt(2) / 4, 0.43586652150845900

# These have stage order 2, which stiff problems need, but they start from the slope at the end of the step before.
# TR-BDF2 (Hosea and Shampine, 1996), and the implicit parts of ARK3(2)4L and ARK4(3)6L (Kennedy and Carpenter, 2003).
IMPLICIT = {
    2: Tableau(2, _G2, [[_G2], [_W, _W]], [(1 - _W) / 3, (3 * _W + 1) / 3, _G2 / 3], explicit_first=True),
    3: Tableau(
        3,
        _G3,
        [
            [_G3],
            [2746238789719 / 10658868560708, -640167445237 / 6845629431997],
            [1471266399579 / 7840856788654, -4482444167858 / 7529755066697, 11266239266428 / 11593286722821],
        ],
        [
            2756255671327 / 12835298489170,
            -10771552573575 / 22201958757719,
            9247589265047 / 10645013368117,
            2193209047091 / 5459859503100,
        ],
        explicit_first=True,
    ),
    4: Tableau(
        4,
        1 / 4,
        [
            [1 / 4],
            [8611 / 62500, -1743 / 31250],
            [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
            [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
            [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
        ],
        [
            4586570599 / 29645900160,
            0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ],
        explicit_first=True,
    ),
}

# For a first step, with the same diagonals and so the same matrix: Alexander (1977), and Hairer and Wanner (IV.6).
FIRST_IMPLICIT = {
    2: Tableau(2, _G2, [[1 - _G2]], [1, 0]),
    3: Tableau(
        3,
        _G3,
        [[(1 - _G3) / 2], [-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4]],
        [_G3 / (1 - _G3), (1 - 2 * _G3) / (1 - _G3), 0],
    ),
    4: Tableau(
        4,
        1 / 4,
        [[1 / 2], [17 / 50, -1 / 25], [371 / 1360, -137 / 2720, 15 / 544], [25 / 24, -49 / 48, 125 / 16, -85 / 12]],
        [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0],
    ),
}
