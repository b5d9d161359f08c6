"""Tell an unstable scheme from a solution that truly grows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.errors import SolveError

_GROWTH = 1e4
_POWER = 12  # of t; a smooth start from zero grows no faster


class BlowUp(SolveError):
    """The values grow without bound."""


class Growth:
    """An instability grows exponentially, in a mode that changes too fast for the step to resolve it."""

    def __init__(self, norms: Callable[[np.ndarray], np.ndarray]) -> None:
        self.norms, self._streak, self._leaps = norms, 0, 0
        self._peaks: np.ndarray | float = 0.0
        self._marks: list[np.ndarray] = []  # the peaks when the streak's length was the last two powers of two

    def check(self, values: np.ndarray, is_unresolved: Callable[[], np.ndarray]) -> None:
        sizes = self.norms(values)
        if not np.isfinite(sizes).all():
            raise BlowUp("The solution has become infinite.")
        growing, leaping = sizes > self._peaks, (sizes > _GROWTH * self._peaks) & (self._peaks > 0)
        self._peaks = peaks = np.maximum(self._peaks, sizes)
        if not growing.any():
            return
        unresolved = growing & is_unresolved()
        self._streak = self._streak + 1 if unresolved.any() else 0
        self._leaps = self._leaps + 1 if (leaping & unresolved).any() else 0
        if self._leaps > 1 or (self._streak >= 4 and self._exceeds(sizes)[unresolved].any()):
            raise BlowUp("The solution grows exponentially, and faster than the steps can follow.")
        if not self._streak & (self._streak - 1):
            self._marks = [*self._marks[-1:], peaks] if self._streak > 1 else [peaks]

    def _exceeds(self, sizes: np.ndarray) -> np.ndarray:
        then = 1 << (self._streak - 1).bit_length() - 2
        return (sizes > max(_GROWTH, (self._streak / then) ** _POWER) * self._marks[0]) & (self._marks[0] > 0)
