"""Suspect that a scheme is unstable. Growth alone says nothing, since a pulse or a front grows by any factor.

A mode that only the scheme amplifies either oscillates within a few steps, or moves against its own slope. Both are
called a turn here. Arrays have an entry for each of the back end's components.
"""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.backend import Backend

_LONGEST_GAP = 8  # steps between two turns of one streak; an oscillation with more is resolved
_GROWTH = 1e4  # within one streak; resonance and random loads gain far less
_UNBROKEN_TURNS = 6  # data that turns at each of so many steps is not resolved either


def inner_products(backend: Backend, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two states, or two collected loads, for each component."""
    with np.errstate(over="ignore", invalid="ignore"):
        return backend.total(np.bincount(backend.components, backend.owned(first * second), len(backend.blocks)))


class Instability:
    """Follows each component's streak of turns, and its growth during that streak."""

    def __init__(self, backend: Backend) -> None:
        count = len(backend.blocks)
        self.backend, self._steps = backend, 0
        self._last_change: np.ndarray | None = None
        self._peaks = np.zeros(count)
        self._last_record = np.zeros(count)  # like the next two, the number of a step
        self._first_turn = np.zeros(count)
        self._last_turn = np.full(count, -np.inf)
        self._peaks_before = np.zeros((count, count))  # a row for the start of each component's streak
        self._unbroken = np.zeros(count, int)  # the steps in a row that have turned and set a record
        self._was_certain = False

    def observe(self, sizes: np.ndarray, change: np.ndarray, slope: np.ndarray | None = None) -> None:
        """Note a step: the norms after it, the change that it made, and the slope that it started with."""
        self._steps += 1
        turns = np.zeros(len(sizes), bool)
        for direction in (self._last_change, slope):
            if direction is not None:
                turns |= inner_products(self.backend, change, direction) < 0
        self._last_change = change
        self._unbroken = np.where(turns & (sizes > self._peaks), self._unbroken + 1, 0)
        self._last_record[sizes > self._peaks] = self._steps
        self._peaks = np.maximum(self._peaks, sizes)
        begins = turns & ~self._is_recent(self._last_turn)
        self._first_turn[begins] = self._steps
        self._peaks_before[begins] = self._peaks
        self._last_turn[turns] = self._steps
        if self._unbroken.max() >= _UNBROKEN_TURNS and not self._was_certain:
            self._was_certain = self._grows_and_turns()

    def is_likely(self) -> bool:
        """A wave packet also grows while it turns, but then ends. So only turns at every step are remembered."""
        return self._was_certain or self._grows_and_turns()

    def _grows_and_turns(self) -> bool:
        """Whether a component has grown hugely while it kept turning, and still does both."""
        in_streak = self._is_recent(self._last_turn) & (self._last_turn > self._first_turn)
        streaks = np.where(in_streak, self._steps - self._first_turn, 0)
        for i in np.flatnonzero(in_streak & self._is_recent(self._last_record)):
            before = self._peaks_before[i]
            growth = np.divide(self._peaks, before, out=np.ones_like(before), where=before > 0)
            # A component that is only rounding errors turns all the time, and grows as the calm ones do.
            is_calm = streaks < streaks[i] / 2
            if growth[i] > _GROWTH * growth[is_calm].max(initial=1):
                return True
        return False

    def _is_recent(self, steps: np.ndarray) -> np.ndarray:
        return self._steps - steps <= _LONGEST_GAP
