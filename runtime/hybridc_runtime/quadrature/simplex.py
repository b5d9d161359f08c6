"""The rule for each simplex and degree: a compact symmetric one if there is one, else a Gauss product."""

import json
from functools import cache
from itertools import permutations
from numbers import Integral
from pathlib import Path
from typing import Any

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
    stored = [rule for rule in _symmetric_rules() if rule["dim"] == dim and rule["degree"] >= degree > 1]
    if stored:
        # Symmetric rules make a result independent of the order of a simplex's vertices.
        orbits = min(stored, key=lambda rule: (rule["points"], -rule["degree"]))["orbits"]
        rows = np.array([(weight, *p) for weight, *point in orbits for p in sorted(set(permutations(point)))])
        points, weights = rows[:, 2:].copy(), rows[:, 0].copy()
    else:
        points, weights = collapsed_rule(dim, degree)
    points.flags.writeable = weights.flags.writeable = False
    return points, weights


@cache
def _symmetric_rules() -> list[dict[str, Any]]:
    """Written by tools/simplex_rules.py. An orbit is the weight of each of its points, then one of those points."""
    return json.loads(Path(__file__).with_name("symmetric_rules.json").read_bytes())["rules"]
