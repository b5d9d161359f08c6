"""Arrays that C is about to fill."""

from __future__ import annotations

from typing import Any

import numpy as np

_VECTOR = 64  # bytes of the widest vectors
_HUGE_PAGE = 2 << 20
_WORTH_A_HUGE_PAGE = 256 << 10


def aligned_empty(count: int, dtype: Any = np.float64) -> np.ndarray:
    """Uninitialised memory, aligned for vectors.

    On small meshes the first touch of ordinary pages costs as much as the kernels. NumPy asks the system for huge
    pages from 4 MB on, so middle-sized arrays are padded to that; only the pages that are touched take up memory.
    """
    size = int(count) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size >= _WORTH_A_HUGE_PAGE else _VECTOR
    memory = np.empty(size + 2 * alignment, np.uint8)
    start = -memory.__array_interface__["data"][0] % alignment
    return memory[start : start + size].view(dtype)


def aligned_parts(counts: list[int], dtype: Any) -> list[np.ndarray]:
    """Several arrays from one allocation."""
    ends = np.cumsum([0, *counts]).tolist()
    memory = aligned_empty(ends[-1], dtype)
    return [memory[begin:end] for begin, end in zip(ends, ends[1:])]
