"""Carry points onto the zero set of a user's function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh.geometry.measures import describe, resolution

MOST_STEPS = 40
GLANCING = 0.2  # the sine of the angle below which another side counts as continuing the wall


class LevelSet:
    """A function of x in the shape (dim, n), or a SymPy formula in x, y and z."""

    def __init__(self, function: Any, dim: int) -> None:
        self._function: Callable[[np.ndarray], Any] = function
        if hasattr(function, "free_symbols"):
            from sympy import Symbol, lambdify

            symbols = {str(symbol): symbol for symbol in function.free_symbols}
            if others := sorted(set(symbols) - set("xyz"[:dim])):
                raise DataError(f"the level set has the symbol {others[0]}, which is not a coordinate in {dim}D")
            self._function = lambdify([[symbols.get(name, Symbol(name)) for name in "xyz"[:dim]]], function)
        elif not callable(function):
            raise DataError(f"a level set is a function of x or a SymPy formula, not a {type(function).__name__}")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.asarray(self._function(points.T.copy()))
        if values.shape != (len(points),) or values.dtype.kind not in "fiu":
            raise DataError(
                f"the level set must return a real number for each of the {len(points)} points in x, "
                f"not {values.dtype} values of shape {values.shape}"
            )
        return values

    def gradients(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """By central differences. They only steer Newton's method, so their error does not reach its result."""
        steps = (1e-4 * sizes + 100 * resolution(points))[:, None]
        return np.column_stack(
            [self(points + steps * e) - self(points - steps * e) for e in np.eye(points.shape[1])]
        ) / (2 * steps)

    def projected(self, points: np.ndarray, sizes: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """The points moved along the gradient. `sizes` are those of their facets.

        `held` sums n nᵀ over the normals of other sides, in which a point stays unless they touch the wall glancingly.
        """
        x, free = points.copy(), np.eye(points.shape[1])
        with np.errstate(all="ignore"):
            if held is not None:
                weights, axes = np.linalg.eigh(held)
                free = (axes * (weights < 1e-3)[:, None]) @ axes.swapaxes(1, 2)
                g = self.gradients(x, sizes)[..., None]
                glancing = np.linalg.norm(free @ g, axis=(1, 2)) < GLANCING * np.linalg.norm(g, axis=(1, 2))
                free[glancing] = np.eye(points.shape[1])
            for _ in range(MOST_STEPS):
                g = (free @ self.gradients(x, sizes)[..., None])[..., 0]
                steps = g * (self(x) / (g * g).sum(axis=1))[:, None]
                lengths = np.linalg.norm(steps, axis=1)
                x -= np.where((lengths > resolution(x) / 2)[:, None], steps, 0)
                settled = lengths <= 1e-9 * sizes + 4 * resolution(x)  # the step just made squares this error
                if settled.all():
                    return x
        raise MeshError(f"no point with level_set(x) == 0 was found near {describe(points[settled.argmin()])}")
