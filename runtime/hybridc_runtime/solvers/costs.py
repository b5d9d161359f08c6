"""A model of what factors and iterations cost, for "auto". It reads no clock, so choices repeat from run to run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hybridc_runtime.solvers.free_memory import available_memory

STARTUP = 0.005  # what a hierarchy costs at any size
UNNOTICED_BYTES = 100e6  # not worth a look at what is free


@dataclass(frozen=True)
class Costs:
    """Seconds on one core of an ordinary machine; only their ratios matter."""

    factoring: float
    substitution: float  # one solve with the factors
    iteration: float  # of conjugate gradients with the multilevel cycle
    definite_iterations: float  # what a solve is expected to take in all, with its set-up, in such iterations
    other_iterations: float
    factor_bytes: float

    def factors_beat(self, iterations: float) -> bool:
        return self.factoring < STARTUP + iterations * self.iteration and self.factors_fit()

    def factors_fit(self) -> bool:
        return is_free(self.factor_bytes / 0.7)


def is_free(size: float) -> bool:
    """Whether that many bytes are."""
    return size < UNNOTICED_BYTES or size < available_memory()


def estimate(rows: float, entries: float, dim: int, symmetric: bool) -> Costs:
    """The growth laws are those of nested dissection; the constants are fitted to HHO matrices."""
    rows, entries = float(rows), float(max(entries, 1))
    if dim <= 2:
        fill, products = 0.24 * entries * math.log2(rows + 1), 0.2 * entries**1.5
        iteration, definite, other = 1.6e-9 * entries, 32, 150
    else:
        fill, products = 0.51 * (rows * entries) ** (2 / 3), 0.031 * rows * entries
        iteration, definite, other = 0.7e-9 * entries, 60, 200
    sides = 1 if symmetric else 2
    factoring = 1.5e-7 * rows + sides * (3.5e-9 * fill + 2.5e-11 * products)
    return Costs(factoring, 8e-10 * fill, iteration, definite, other, 10 * sides * fill)
