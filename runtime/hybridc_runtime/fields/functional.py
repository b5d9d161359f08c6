"""Integrals that remember each cell's share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Functional(float):
    """A number, with its contribution from each cell in `per_cell`."""

    per_cell: np.ndarray


class ComplexFunctional(complex):
    per_cell: np.ndarray


class TensorFunctional(np.ndarray):
    """A read-only tensor, with its contribution from each cell in `per_cell`. Arithmetic gives plain arrays."""

    per_cell: np.ndarray

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> Any:
        plain = np.array(self)
        return (functional_value, (self.per_cell, plain)) if hasattr(self, "per_cell") else plain.__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def functional_value(per_cell: np.ndarray, total: ArrayLike | None = None) -> Any:
    """The total of an array of shape (num_cells,) + shape. Under MPI that is more than the sum of the cells at hand."""
    per_cell = np.array(per_cell, dtype=complex if np.iscomplexobj(per_cell) else float)
    per_cell.flags.writeable = False
    # NumPy sums pairwise, and so accurately, only along a contiguous axis.
    value = np.array(np.ascontiguousarray(np.moveaxis(per_cell, 0, -1)).sum(axis=-1) if total is None else total)
    value.flags.writeable = False
    number = ComplexFunctional if np.iscomplexobj(per_cell) else Functional
    functional = value.view(TensorFunctional) if value.ndim else number(value.item())
    functional.per_cell = per_cell
    return functional
