"""A model of what factors and iterations cost, for "auto". It reads no clock, so choices repeat from run to run."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import scipy.sparse as sp

STARTUP = 0.2  # importing PyAMG and loading the compiled smoothers


@dataclass(frozen=True)
class Costs:
    """Seconds on one core of an ordinary machine; only their ratios matter."""

    factoring: float
    substitution: float  # one solve with the factors, refinement included
    iteration: float
    factor_bytes: float

    def factors_fit(self) -> bool:
        return self.factor_bytes < 0.7 * available_memory()


def estimate(matrix: sp.csr_matrix, dim: int, symmetric: bool) -> Costs:
    """The growth laws are those of nested dissection; the constants are fitted to HHO matrices."""
    rows, entries = float(matrix.shape[0]), float(max(matrix.nnz, 1))
    if dim <= 2:
        fill, work = 0.55 * entries * math.log2(rows + 1), 2e-10 * entries**1.5
    else:
        fill, work = 2.0 * (rows * entries) ** (2 / 3), 4e-11 * rows * entries
    work += 3e-7 * entries
    if symmetric and find_spec("cvxopt") is not None:
        fill, work = 0.6 * fill, 2e-7 * entries + work / 8
    return Costs(work, 2.5e-9 * fill, 6e-9 * entries, 14 * fill + 60 * entries)


def available_memory() -> float:
    """Bytes that this process could still use, within the machine and its container."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
