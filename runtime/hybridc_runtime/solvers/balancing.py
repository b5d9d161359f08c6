"""Telling the entries of a matrix that matter from those that may be rounding error, in any units.

No entry is small in itself: units can make either diagonal of [[e, 1], [1, 1]] the small one. But once the rows and
columns of |A| are scaled to sum to 1 (Sinkhorn and Knopp), only entries that the determinant needs keep their weight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.solvers.krylov import LinearMap
from hybridc_runtime.solvers.layout import ONE_PROCESS, RowLayout

FAINT = 1e-4  # a share of a balanced row that is too small to set its scale
UNEVEN = 1e3  # between the scales of one component; rounding error in place of a zero gives 1e6 or more
Scales = tuple[np.ndarray, np.ndarray]  # of the rows and of the columns


class Magnitudes(NamedTuple):
    """|A|, by its products with vectors of own rows."""

    times: LinearMap
    transposed_times: LinearMap
    component: np.ndarray  # of each row, from 0. The rows of a component have one unit
    components: int
    layout: RowLayout

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Over each component."""
        return self.layout.sums_by_label(self.component, values, self.components)


class Balance(NamedTuple):
    """diag(rows) |A| diag(columns) has row and column sums of about 1."""

    magnitudes: Magnitudes
    rows: np.ndarray
    columns: np.ndarray

    def scales(self, symmetric: bool) -> Scales:
        """Those of the rows and of the columns, which are equal for a symmetric matrix."""
        mean = np.sqrt(self.rows * self.columns)
        return (mean, mean) if symmetric else (self.rows, self.columns)

    def is_faint(self, diagonal: np.ndarray) -> np.ndarray:
        """For each row, whether its diagonal is too small to set its scale."""
        return self.rows * np.abs(diagonal) * self.columns < FAINT

    def leans_on(self, chosen: np.ndarray) -> np.ndarray:
        """For each row, whether both it and its column have weight on the unknowns of this mask."""
        across = self.rows * self.magnitudes.times(self.columns * chosen)
        return np.minimum(across, self.columns * self.magnitudes.transposed_times(self.rows * chosen)) >= FAINT


def extremes(layout: RowLayout, values: np.ndarray, component: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest of each component's positive values."""
    low, high = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(low, component, values)
    np.maximum.at(high, component, values)
    return layout.min(low), layout.max(high)


def balance_if_doubtful(magnitudes: Magnitudes, rows: np.ndarray, columns: np.ndarray) -> Balance | None:
    """None if these positive scales are even and close to a balance, or if the pattern is singular.

    Whole components are balanced first, and the rows start from there. So a row differs from the others of its
    component only as far as the balance demands, as it does for a contrast in a coefficient.
    """
    component, count, layout = magnitudes.component, magnitudes.components, magnitudes.layout
    low, high = extremes(layout, np.sqrt(rows * columns), component, count)
    is_even = (high <= UNEVEN * low).all()
    sizes = magnitudes.totals(np.ones(len(rows)))
    left, right = (np.exp(magnitudes.totals(np.log(each)) / np.maximum(sizes, 1)) for each in (rows, columns))
    images = (magnitudes.times(right[j] * (component == j)) for j in range(count))
    blocks = left[:, None] * np.column_stack([magnitudes.totals(image) for image in images])
    factors = _sinkhorn(blocks.dot, blocks.T.dot, sizes, 0.01, 10_000, ONE_PROCESS)
    if factors is None:
        return None
    # A global number's row has a unit 2-norm, so its sum, and with it the change, may grow with the size.
    change = factors[0] * factors[1]
    is_close = (change < 1 / FAINT) & (change > FAINT * sizes / sizes.sum())
    if is_even and is_close.all():
        return None
    left, right = (left * factors[0])[component], (right * factors[1])[component]
    factors = _sinkhorn(
        lambda x: left * magnitudes.times(right * x),
        lambda x: right * magnitudes.transposed_times(left * x),
        np.ones(len(rows)),
        0.1,
        300,
        layout,
    )
    return None if factors is None else Balance(magnitudes, left * factors[0], right * factors[1])


def _sinkhorn(
    times: LinearMap,
    transposed_times: LinearMap,
    sums: np.ndarray,
    tolerance: float,
    most_steps: int,
    layout: RowLayout,
) -> Scales | None:
    """Scales that give the rows and columns these sums, or None if they run away because there are none."""
    rows, columns = np.ones((2, len(sums)))
    for _ in range(most_steps):
        down = transposed_times(rows)
        columns = np.divide(sums, down, out=np.ones(len(sums)), where=down > 0)
        across = rows * times(columns)
        factors = np.divide(sums, across, out=np.ones(len(sums)), where=across > 0)
        rows = rows * factors
        error, span = layout.max(np.abs(np.log([factors, rows])).max(axis=1, initial=0))
        if not span < np.log(1e120):
            return None
        if error < tolerance:
            break
    return rows, columns
