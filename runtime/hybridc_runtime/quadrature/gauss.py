"""Gauss-Jacobi rules, and their products collapsed onto a simplex."""

from decimal import Context, Decimal, localcontext
from functools import cache

import numpy as np


@cache
def gauss_jacobi(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights (summing to 1) for the weight (1 - t)**power on [0, 1].

    LAPACK only gives the first guess. Newton's method in 50 digits then rounds every number
    correctly, so the rule has the same bits on every machine.
    """
    with localcontext(Context(prec=50)):
        # Monic orthogonal polynomials: p[k+1] = (t - shifts[k]) p[k] - ratios[k] p[k-1].
        shifts, ratios = [Decimal(1) / (power + 2)], [Decimal(1)]
        for k in range(1, count):
            s = 2 * k + power
            shifts.append((1 - Decimal(power**2) / (s * (s + 2))) / 2)
            ratios.append(Decimal((k * (k + power)) ** 2) / (s**2 * (s**2 - 1)))
        jacobi = np.diag(np.array(shifts, float)) + np.diag(np.sqrt(np.array(ratios[1:], float)), -1)
        points, weights = [], []
        for guess in np.linalg.eigvalsh(jacobi):
            root = Decimal(float(guess))
            for _ in range(3):
                correction, weight = _newton_step(root, shifts, ratios)
                root -= correction
            points.append(float(root))
            weights.append(float(weight))
    return np.array(points), np.array(weights)


def _newton_step(t: Decimal, shifts: list[Decimal], ratios: list[Decimal]) -> tuple[Decimal, Decimal]:
    """The Newton correction towards a root of the last polynomial, and the Christoffel weight at t."""
    value = norm = Decimal(1)
    slope = last_value = last_slope = squares = Decimal(0)
    for shift, ratio in zip(shifts, ratios):
        norm *= ratio
        squares += value * value / norm
        slope, last_slope = value + (t - shift) * slope - ratio * last_slope, slope
        value, last_value = (t - shift) * value - ratio * last_value, value
    return value / slope, 1 / squares


def collapsed_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The conical product rule, with (degree // 2 + 1)**dim points."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for power in range(dim):
        heights, layer_weights = gauss_jacobi(degree // 2 + 1, power)
        points = np.concatenate([np.column_stack([np.full(len(points), t), (1 - t) * points]) for t in heights])
        weights = np.outer(layer_weights, weights).ravel()
    return points, weights
