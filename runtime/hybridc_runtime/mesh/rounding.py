"""How far a file's coordinates may lie from the ones that were meant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hybridc_runtime.arrays import EPSILON

SINGLE = 2.0**-24  # the relative error of single precision
FEWEST_DIGITS = 4  # shorter numbers were chosen, not rounded
SAMPLE = 30_000


@dataclass(frozen=True)
class Rounding:
    """The default is none beyond double precision."""

    relative: float = 0.0
    digits: int = 0  # significant decimal digits, as %g writes them
    step: float = 0.0  # the last decimal place, as %f writes it

    def __bool__(self) -> bool:
        return bool(self.relative or self.digits or self.step)

    @classmethod
    def of(cls, points: np.ndarray) -> Rounding:
        """Judged by the numbers themselves, since a file of doubles often holds what another format had rounded."""
        values = np.abs(points[:: len(points) // SAMPLE + 1], dtype=float)
        values = np.unique(values[(values > 1e-30) & (values < 1e30)])
        singles = values.astype(np.float32)
        is_single = bool((np.abs(singles - values) <= 1e-10 * values).all())
        if is_single and not (singles.view(np.uint32) & 0xFF).any():  # short binary fractions, as on a regular grid
            return cls()
        noise, most = (SINGLE, 6) if is_single else (4 * EPSILON, 13)
        decades = _decades(values)
        digits, places = (_digits(values, scale, noise, most) for scale in (decades, decades[-1]))
        # Nine digits is how single precision is printed.
        return cls(SINGLE * (is_single or 0 < digits <= 9), digits, float(decades[-1]) / 10**places if places else 0.0)

    def errors(self, points: np.ndarray) -> np.ndarray:
        """A bound for each coordinate."""
        sizes = np.abs(points)
        last_place = np.maximum(_decades(sizes) / 10**self.digits if self.digits else 0, self.step)
        return self.relative * sizes + last_place / 2

    def carried(self, points: np.ndarray, moved: np.ndarray) -> Rounding:
        """What it becomes when the points are moved, which may turn any axis into any other."""
        if not self:
            return self
        stretch = np.ptp(moved, axis=0).max() / np.ptp(points, axis=0).max()
        return Rounding(step=float(2 * stretch * self.errors(points).max()))


def _decades(sizes: np.ndarray) -> np.ndarray:
    """The power of ten above each size."""
    return 10 ** (np.floor(np.log10(sizes.clip(1e-300))) + 1)


def _digits(values: np.ndarray, scale: np.ndarray, noise: float, most: int) -> int:
    """To how many digits below `scale` the values were rounded, or 0.

    Nine in ten rounded numbers use their last digit. If only a few do, those were meant as they stand.
    """
    longer = len(values)
    for digits in range(1, most + 1):
        units = values / scale * 10**digits
        needing_this, longer = longer, int((np.abs(units - np.rint(units)) > noise * units).sum())
        if not longer:
            return digits if digits >= FEWEST_DIGITS and needing_this >= max(3, len(values) / 4) else 0
    return 0
