"""A model of what factors and iterations cost, for "auto". It reads no clock, so choices repeat from run to run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import scipy.sparse as sp

from hybridc_runtime.solvers.free_memory import available_memory

STARTUP = 0.01
UNNOTICED_BYTES = 100e6  # not worth a look at what is free


@dataclass(frozen=True)
class Costs:
    """Seconds on one core of an ordinary machine; only their ratios matter."""

    factoring: float
    substitution: float  # one solve with the factors
    iteration: float
    factor_bytes: float

    def factors_fit(self) -> bool:
        return is_free(self.factor_bytes / 0.7)


def is_free(size: float) -> bool:
    """Whether that many bytes are."""
    return size < UNNOTICED_BYTES or size < available_memory()


def estimate(matrix: sp.csr_matrix, dim: int, symmetric: bool) -> Costs:
    """The growth laws are those of nested dissection; the constants are fitted to HHO matrices."""
    rows, entries = float(matrix.shape[0]), float(max(matrix.nnz, 1))
    if dim <= 2:
        fill, work = 0.22 * entries * math.log2(rows + 1), 0.17 * entries**1.5
    else:
        fill, work = 0.51 * (rows * entries) ** (2 / 3), 0.03 * rows * entries
    sides = 1 if symmetric else 2
    factoring = 1e-8 * entries + sides * (3e-9 * fill + 2.5e-11 * work)
    return Costs(factoring, 8e-10 * fill, 1e-9 * entries, 10 * sides * fill)
