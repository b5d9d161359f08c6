"""Integrals that remember each cell's share."""

from __future__ import annotations

from typing import Any

import numpy as np


class Functional(float):
    """A number, with its contribution from each cell in `per_cell`."""

    per_cell: np.ndarray

    @classmethod
    def from_cells(cls, values: np.ndarray) -> Functional:
        per_cell = _frozen_copy(values)
        functional = cls(per_cell.sum())
        functional.per_cell = per_cell
        return functional


class TensorFunctional(np.ndarray):
    """A read-only tensor, with its contribution from each cell in `per_cell`. Arithmetic gives plain arrays."""

    per_cell: np.ndarray

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> Any:
        return (functional_value, (self.per_cell,)) if hasattr(self, "per_cell") else np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def functional_value(per_cell: np.ndarray) -> Functional | TensorFunctional:
    """The total of an array of shape (num_cells,) + shape."""
    if np.ndim(per_cell) == 1:
        return Functional.from_cells(per_cell)
    per_cell = _frozen_copy(per_cell)
    # NumPy sums pairwise, and so accurately, only along a contiguous axis.
    total = np.ascontiguousarray(np.moveaxis(per_cell, 0, -1)).sum(axis=-1).view(TensorFunctional)
    total.per_cell = per_cell
    total.flags.writeable = False
    return total


def _frozen_copy(values: np.ndarray) -> np.ndarray:
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy
