"""Whether Newton's method has converged, for each component of each field in its own units.

A component has converged when its step is small beside its own values. One whose solution is zero never passes that
test, and nothing but the equations can say how small is zero. So its step is compared with rounding errors that are
measured, by evaluating the equations at nearby states.
"""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.chunks import NotFinite
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.problems.equations import Equations

NOISE_MARGIN = 100  # one sample of a single unknown's rounding error exceeds 100 times another once in 150 tries
_RESOLVED = 1e-7  # a relative step that leaves an error near rounding, if convergence is quadratic
_CONTRACTION = 0.1  # steps that shrink more slowly may be rounding errors
_FAR = 1e6  # in steps


class Noise:
    """The rounding errors measured in the steps of one Jacobian. They hold until the values have shrunk."""

    def __init__(self) -> None:
        self._levels: np.ndarray | float = 0.0
        self._sizes: np.ndarray | float = 0.0

    def levels(self, sizes: np.ndarray) -> np.ndarray | float:
        if (sizes < self._sizes / 2).any():
            self._levels = self._sizes = 0.0
        return self._levels

    def record(self, levels: np.ndarray, sizes: np.ndarray) -> None:
        self._levels = np.fmax(self._levels, levels)
        self._sizes = np.fmax(self._sizes, np.where(self._levels < _RESOLVED * sizes, sizes, 0))


class Convergence:
    """Judges the steps of one solve in turn. Its arrays have an entry for each of the back end's components."""

    def __init__(self, equations: Equations, tolerance: float, guess: np.ndarray) -> None:
        self.equations, self.tolerance, self.norms = equations, tolerance, equations.backend.norms
        self._peaks = self.norms(guess)
        self.lengths = np.full(len(self._peaks), np.inf)  # of the last step
        self.sizes = self._peaks  # of the state after it
        self.pending = np.ones(len(self._peaks), bool)  # those that it left unconverged
        self.contraction = 0.0  # the worst ratio of its length to the one before, among those
        self.noise, self._stalls = Noise(), 0

    def solution(self, inverse: Inverse, state: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        """The solution if this step, which `inverse` gave for `state`, reaches it."""
        end, last = state + step, self.lengths
        self.lengths, self.sizes = lengths, sizes = self.norms(step), self.norms(end)
        self._peaks = np.fmax(self._peaks, sizes)
        self.pending = pending = ~(lengths <= self.tolerance * sizes) | np.isinf(sizes)
        pending &= ~(lengths <= NOISE_MARGIN * self.noise.levels(sizes))
        stalled = pending & ~(lengths < np.where(self._vanished(), _CONTRACTION**3, _CONTRACTION) * last)
        self._stalls = self._stalls + 1 if stalled.any() else 0
        is_converging = pending & ~stalled & (lengths < 1e-3 * sizes)  # then another step follows anyway
        if stalled.any() and not is_converging.any() and np.isfinite(sizes).all():
            if ((lengths <= max(self.tolerance, _RESOLVED) * sizes) & (sizes > 0)).any():
                self.noise.record(self._rounding(inverse, state, step), sizes)
                pending &= ~(lengths <= NOISE_MARGIN * self.noise.levels(sizes))
            if (stalled & pending & (self._stalls > 1 or self._vanished())).any():
                pending &= ~self._is_absorbed(inverse, state, step)
        if not pending.any():
            return end
        with np.errstate(divide="ignore", invalid="ignore"):
            self.contraction = float((lengths / last)[pending].max())
        # Each step cancels all that there is, as far as rounding allows.
        if ((sizes <= 1e-3 * lengths) & (sizes <= 1e-20 * self._peaks))[pending].all():
            return self.zero_solution(inverse, end)
        return None

    def last_resort(self, inverse: Inverse, state: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        """The solution, if no part of the step just judged helps because it is only rounding errors."""
        if self._is_absorbed(inverse, state, step)[self.pending].all():
            return state + step
        return self.zero_solution(inverse, state)

    def _vanished(self) -> np.ndarray:
        return self.sizes <= self.tolerance * self._peaks

    def zero_solution(self, inverse: Inverse, state: np.ndarray) -> np.ndarray | None:
        """The state with zeros for the pending components, if they have all but vanished and that is a solution."""
        if not self._vanished()[self.pending].all():
            return None
        vanishing = self.pending[self.equations.backend.components]
        vanishing[self.equations.fixed] = False
        state = np.where(vanishing, 0.0, state)
        try:
            step = self.equations.correction(inverse, state)
        except NotFinite:
            return None
        # The Jacobian is that of the values before, so it carries the others' rounding errors over in proportion.
        allowed = np.where(self.pending, 1e-13 * np.maximum(self.sizes, self.lengths), self.tolerance * self.sizes)
        return state if (self.norms(step) <= allowed).all() else None

    def defect(self, inverse: Inverse, state: np.ndarray, step: np.ndarray, move: np.ndarray) -> np.ndarray:
        """What the step from `state + move` has besides `step - move`: nonlinearity, and rounding errors."""
        move[self.equations.fixed] = 0
        try:
            return self.equations.correction(inverse, state + move) - (step - move)
        except NotFinite:
            return np.full(len(state), np.nan)

    def _rounding(self, inverse: Inverse, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The noise in a step, from a change of the state's last digits."""
        return self.norms(self.defect(inverse, state, step, max(self.tolerance / NOISE_MARGIN, 3e-14) * state))

    def _is_absorbed(self, inverse: Inverse, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Whether the step is the noise of a sum that swallows the state, such as 1 + grad(u) at u = 0.

        The equations are then linear over a million steps, but for errors of about one step that never repeat.
        """
        move = _FAR * step * self.pending[self.equations.backend.components]
        far = self.defect(inverse, state, step, move)
        # Where the sum no longer changes at all, steps towards zero are far shorter than its noise.
        limit = NOISE_MARGIN * self.lengths * np.where(self._vanished(), NOISE_MARGIN, 1)
        is_linear = self.norms(far) <= limit
        if not (is_linear & self.pending).any():
            return is_linear
        farther = self.defect(inverse, state, step, 2 * move)
        # A jump in the equations would repeat, and an error in the Jacobian would double.
        noise = np.minimum(self.norms(farther - far), self.norms(farther - 2 * far))
        return is_linear & (self.lengths <= 10 * noise) & (noise <= limit)
