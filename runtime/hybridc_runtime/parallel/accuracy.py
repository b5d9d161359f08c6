"""The checks of solvers/accuracy.py across ranks, on the scaled system."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.libraries import mpi
from hybridc_runtime.solvers import accuracy
from hybridc_runtime.solvers.accuracy import LAG, ROUNDING, UNSCALED_RESIDUAL, Residual
from hybridc_runtime.solvers.balancing import UNEVEN, extremes
from hybridc_runtime.solvers.krylov import EPSILON, Operator


class Accuracy:
    """PETSc has no product with |A|. Entries of random sign do not cancel, so a product with those stands in."""

    def __init__(self, modes: RankModes, multiply: Operator, columns: np.ndarray) -> None:
        self._comm, self._multiply, self._columns = modes.layout.comm, multiply, np.abs(columns)
        self._field, component, degree = (modes.layout.own_rows(each) for each in modes.labels)
        self._names = [space.name for space in modes.fields]
        width = 1 + max(component for _, component in modes.blocks)
        self._component, self._count = self._field.astype(np.intp) * width + component, width * len(self._names)
        self._has_several, self._is_mean = len(modes.blocks) > 1, degree == 0
        random = np.random.default_rng(self._comm.rank)
        # Of unequal sizes too, since two equal terms of a short row would cancel every other time.
        self._signs = random.choice([-1.0, 1.0], len(columns)) * random.uniform(0.5, 1.5, len(columns))
        low, high = self._extremes(self._columns)
        self._has_contrast = bool((high[high > 0] ** 2 > accuracy.HIGH_CONTRAST * low[high > 0] ** 2).any())
        low, high = (np.array(self._comm.allgather(x)) for x in extremes(self._columns, self._component, self._count))
        is_uneven = (high.max(axis=0) > UNEVEN * low.min(axis=0)).any()
        self._evening = high.max(axis=0)[self._component] / self._columns if is_uneven else None
        self._is_settled = False  # whether it has warned, or found a wide margin

    def _lengths(self, *vectors: np.ndarray) -> np.ndarray:
        """(vectors, components)"""
        sums = np.array([np.bincount(self._component, each**2, self._count) for each in vectors], float)
        return np.sqrt(self._comm.allreduce(sums))

    def _extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each component's means."""
        largest = np.full((2, self._count), -np.inf)
        for row, sign in zip(largest, (-1, 1)):
            np.maximum.at(row, self._component[self._is_mean], sign * values[self._is_mean])
        self._comm.Allreduce(mpi().IN_PLACE, largest, mpi().MAX)
        return -largest[0], largest[1]

    def residual(self, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> Residual:
        vector = rhs - self._multiply(x)
        left, load, size = np.linalg.norm(self._lengths(vector, rhs, x), axis=1)
        whole = Residual(vector, left / (load or 1), size / (load or 1), left <= ROUNDING * (size + load), 0.0)
        if (not self._has_several and self._evening is None) or not whole.size < accuracy.NEARLY_SOLVED:
            return whole
        allowed = LAG * max(tolerance, 0 if whole.is_rounding else whole.size, ROUNDING)
        lags = self._lags(rhs, x, vector, 1.0, allowed)
        if self._evening is not None:  # a few rows with huge scales would hide all the others
            lags = np.maximum(lags, self._lags(rhs, x, vector, self._evening, max(allowed, UNSCALED_RESIDUAL)))
        return whole._replace(vector=vector * (lags > 0)[self._component], lagging=lags.max()) if lags.any() else whole

    def _lags(
        self, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray, weights: np.ndarray | float, allowed: float
    ) -> np.ndarray:
        """Each component's relative residual, with rows weighted, or 0 if it is allowed or rounding explains it."""
        (lefts, loads, sizes), lags = (
            self._lengths(weights * residual, weights * rhs, weights * x),
            np.zeros(self._count),
        )
        if np.ndim(weights):  # a bad scale makes the diagonal a bad guide to the terms of a row
            sizes = self._lengths(weights * self._multiply(self._signs * x))[0]
        for i in np.flatnonzero(lefts > allowed * loads + LAG * ROUNDING * sizes):
            drive = loads[i] + self._lengths(weights * self._multiply(self._signs * x * (self._component != i)))[0, i]
            if drive and lefts[i] > allowed * drive + LAG * ROUNDING * sizes[i]:
                lags[i] = lefts[i] / drive
        return lags

    def warn_if_spoilt(self, rhs: np.ndarray, x: np.ndarray, solve_roughly: Callable[[np.ndarray], np.ndarray]) -> None:
        """With a unit diagonal, |A| |x| is about 2 |x|."""
        energy, square = self._comm.allreduce(np.array([rhs @ x, x @ x]))
        if (
            self._is_settled
            or not square
            or not (self._has_contrast or abs(energy) < 100 * accuracy.SUSPICIOUS * square)
        ):
            return
        response = solve_roughly(np.abs(x))
        self._is_settled = 1e-4 * square > accuracy.SUSPICIOUS**2 * self._comm.allreduce(response @ response)
        errors = self._extremes(EPSILON * np.abs(response) * self._columns)[1]
        low, high = self._extremes(x * self._columns)
        spreads = np.maximum(high - low, 2 * accuracy.FLAT * np.maximum(high, -low))
        for name, error, spread in zip(
            self._names, *(a.reshape(len(self._names), -1).max(axis=1) for a in (errors, spreads))
        ):
            if error > accuracy.SPOILT * spread > 0:
                self._is_settled = True
                accuracy.warn_of_rounding(name, error / spread)
                return
