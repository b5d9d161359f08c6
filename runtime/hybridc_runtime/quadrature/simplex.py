"""The rule with the fewest points for each simplex and degree."""

from functools import cache
from numbers import Integral

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.quadrature.gauss import collapsed_rule

MAX_DEGREE = 60


def simplex_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Read-only points (n, dim) and weights (n,) that integrate polynomials up to `degree` exactly.

    A point p stands for v0 + sum(p[i] * (v[i+1] - v0)) and lies strictly inside the simplex.
    The weights are positive and sum to 1.
    """
    if dim not in (0, 1, 2, 3):
        raise DataError(f"There are quadrature rules in 0 to 3 dimensions, not {dim!r}.")
    if isinstance(degree, bool) or not isinstance(degree, Integral) or not 0 <= int(degree) <= MAX_DEGREE:
        raise DataError(f"A quadrature degree must be a whole number from 0 to {MAX_DEGREE}, not {degree!r}.")
    return _rule(int(dim), int(degree))


@cache
def _rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = collapsed_rule(dim, degree)
    points.flags.writeable = weights.flags.writeable = False
    return points, weights
