"""Choosing the cells to refine."""

from __future__ import annotations

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.errors import DataError

_TIE = 1e-9


def mark(indicators: ArrayLike, fraction: float = 0.5) -> np.ndarray:
    """The numbers of the cells with the largest indicators, enough of them to hold `fraction` of the sum.

    This is Dörfler's rule when the indicators are squared errors. Cells that tie are marked together, so the choice
    depends on neither their order nor rounding.

    Args:
        indicators: A number for each cell, such as the `per_cell` of a functional.
        fraction: Above 0 and at most 1.
    """
    if not isinstance(fraction, Real) or not 0 < float(fraction) <= 1:
        raise DataError(f"The fraction to mark must be above 0 and at most 1, not {fraction!r}.")
    try:
        values = np.asarray(indicators)
    except ValueError:
        values = np.asarray(None)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise DataError("mark takes one real number for each cell, such as the per_cell of a functional.")
    finite = np.isfinite(values)
    largest = float(values[finite].max(initial=0))
    # The integral of a square may come out just below zero.
    for cell in np.flatnonzero(~finite | (values < -_TIE * largest))[:1]:
        raise DataError(f"Indicators must be finite and not negative, but cell {cell} has {values[cell]}.")
    if not largest:
        return np.empty(0, dtype=np.intp)
    shares = values.astype(float) / largest
    ascending = np.sort(shares[shares > 0])
    sums = np.cumsum(ascending)
    left_out = np.searchsorted(sums[:-1], (1 - fraction) * sums[-1], side="right")
    return np.flatnonzero(shares >= (1 - _TIE) * ascending[left_out])
