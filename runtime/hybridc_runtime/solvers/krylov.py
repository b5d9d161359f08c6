"""Flexible GMRES, and iterative refinement around it, for scaled matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
EPSILON = float(np.finfo(float).eps)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Unlike BLAS, einsum wakes no threads and always adds in the same order."""
    return float(np.einsum("i,i", first, second))


def norm(vector: np.ndarray) -> float:
    return dot(vector, vector) ** 0.5


def gmres(multiply: Operator, precondition: Operator, rhs: np.ndarray, target: float, steps: int) -> np.ndarray:
    """One cycle from zero, until the residual is below `target` or `steps` are done."""
    size = norm(rhs)
    basis, directions = [rhs / size], []
    hessenberg, first = np.zeros((steps + 1, steps)), np.zeros(steps + 1)
    first[0] = size
    weights = np.zeros(0)
    for step in range(steps):
        directions.append(precondition(basis[step]))
        image = multiply(directions[step])
        for i, vector in enumerate(basis):
            hessenberg[i, step] = dot(vector, image)
            image -= hessenberg[i, step] * vector
        hessenberg[step + 1, step] = length = norm(image)
        if not np.isfinite(length):
            break
        small = hessenberg[: step + 2, : step + 1]
        weights = np.linalg.lstsq(small, first[: step + 2], rcond=None)[0]
        if length == 0 or norm(small @ weights - first[: step + 2]) <= target:
            break
        basis.append(image / length)
    x = np.zeros_like(rhs)
    for weight, direction in zip(weights, directions):
        x += weight * direction
    return x


def refine(multiply: Operator, invert: Operator, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Solve with a nearly exact inverse, to the relative tolerance or to round-off. Returns x and its residual."""
    x = invert(rhs)
    residual = rhs - multiply(x)
    size, rhs_size = norm(residual), norm(rhs)
    for _ in range(8):
        target = max(tolerance * rhs_size, 2 * EPSILON * (norm(x) + rhs_size))
        if not size > target:
            break
        better = x + gmres(multiply, invert, residual, max(target / 2, 1e-8 * size), 20)
        residual = rhs - multiply(better)
        previous, size = size, norm(residual)
        if not size < previous:
            return x, previous
        x = better
        if size > previous / 4:
            break
    return x, size
