"""Whether Newton's method has converged, for each component of each field in its own units.

A component has converged when its step is small beside its own values, and the residual bears that out. A step is
also short if the Jacobian is far too stiff, as that of a contact is once the contact has opened.

A component whose solution is zero never passes that test, and nothing but the equations can say how small is zero. So
its step is compared with rounding errors that are measured, by evaluating the equations at nearby states.

States and loads have an entry for each unknown, and all other arrays one for each of the back end's components.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.chunks import NotFinite
from hybridc_runtime.assembly.systems import OperatorInverse
from hybridc_runtime.problems.equations import Equations

NOISE_MARGIN = 100  # one sample of a single unknown's rounding error exceeds 100 times another once in 150 tries
_RESOLVED = 1e-7  # a relative step that leaves an error near rounding, if convergence is quadratic
_CONTRACTION = 0.1  # steps that shrink more slowly may be rounding errors
_FAR = 1e6  # in steps
_ASIDE = 0.0137  # of that distance: enough to alter every rounding error, and too little for a smooth law to bend
_CLOSE_UPS = (1e-2, 1e-4, 1e-6, 1e-8)  # in steps: spacings at one of which a wave, long or short, is smooth
_BEND = 1e-12  # in steps: a smaller second difference may be the rounding of the step itself
_SMOOTH = 0.1  # third differences over second ones; those of rounding errors are the larger
LAST_DIGITS = 3e-14  # a relative change of the state that alters every rounding error, and little else
_CLOSING_IN = 1e-3  # a relative step this short, if it also contracts, is soon followed by the last
_CANCELLED = 1e-3  # what is left of a component, beside the step that took the rest away
_GONE = 1e-20  # of a component's largest size: beyond rounding, so only a solution of zero gets there
_CARRIED_OVER = 1e-13  # rounding errors that a Jacobian passes from one component to another
_REACH = 10  # in tolerances: how far along a step its residual must be seen to change
# The share of the residual that may stay unchanged, of the present one and of the solve's first. Among many
# equations, a few always do by chance.
_CHANCE, _CHANCE_OF_FIRST = 5e-2, 1e-4


def random_signs(backend: Backend) -> np.ndarray:
    """A state of ones and minus ones, always the same."""
    return backend.shared(np.random.default_rng(0).choice([-1.0, 1.0], backend.assembler.numbering.size))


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
        self.noise = Noise()
        self._stalls = 0  # steps in a row in which some component did not contract
        self._first_residuals: np.ndarray | None = None

    def solution(
        self, inverse: OperatorInverse, state: np.ndarray, load: np.ndarray, step: np.ndarray
    ) -> np.ndarray | None:
        """The solution if this step, which `inverse` gave for `state` and its `load`, reaches it."""
        if self._first_residuals is None:
            self._first_residuals = self.norms(load)
        end, last_lengths = state + step, self.lengths
        self.lengths, self.sizes = self.norms(step), self.norms(end)
        self._peaks = np.fmax(self._peaks, self.sizes)
        is_short = (self.lengths <= self.tolerance * self.sizes) & np.isfinite(self.sizes)
        self.pending = ~is_short & ~self._is_noise()
        self._excuse_rounding(inverse, state, step, last_lengths)
        if not self.pending.any():
            self.pending = self._is_stuck(state, load, step)
        if not self.pending.any():
            return end
        with np.errstate(divide="ignore", invalid="ignore"):
            self.contraction = float((self.lengths / last_lengths)[self.pending].max())
        # Towards a solution of zero, each step cancels all that there is, as far as rounding allows.
        is_gone = (self.sizes <= _CANCELLED * self.lengths) & (self.sizes <= _GONE * self._peaks)
        return self.zero_solution(inverse, end) if is_gone[self.pending].all() else None

    def _is_noise(self) -> np.ndarray:
        return self.lengths <= NOISE_MARGIN * self.noise.levels(self.sizes)

    def _excuse_rounding(
        self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray, last_lengths: np.ndarray
    ) -> None:
        """Measure the rounding errors if steps have stopped shrinking, and clear the components that are no more."""
        lengths, sizes = self.lengths, self.sizes
        expected = np.where(self._vanished(), _CONTRACTION**3, _CONTRACTION) * last_lengths
        stalled = self.pending & ~(lengths < expected)
        self._stalls = self._stalls + 1 if stalled.any() else 0
        is_closing_in = self.pending & ~stalled & (lengths < _CLOSING_IN * sizes)  # then another step follows anyway
        if not stalled.any() or is_closing_in.any() or not np.isfinite(sizes).all():
            return
        is_resolved = (lengths <= max(self.tolerance, _RESOLVED) * sizes) & (sizes > 0)
        if is_resolved.any():
            self.noise.record(self._rounding(inverse, state, step), sizes)
            self.pending &= ~self._is_noise()
        suspects = stalled & self.pending
        if self._stalls == 1:
            suspects &= self._vanished()
        if suspects.any():
            self.pending &= ~self._is_absorbed(inverse, state, step)

    def _is_stuck(self, state: np.ndarray, load: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Whether a component's step is short only because the Jacobian is wrong.

        If it is right, many times the step changes each equation's residual by many times its value, far above
        rounding. Equations that change by less than their value must be satisfied already. If they change by far more
        than it says, the step may have crossed a jump, beyond which they do not hold.
        """
        backend = self.equations.backend
        precision = max(self.tolerance, NOISE_MARGIN * LAST_DIGITS)
        is_short = (self.lengths <= precision * self.sizes) & (self.lengths > 0)
        if not is_short.any():
            return is_short
        multiple = _REACH * precision / (self.lengths[is_short] / self.sizes[is_short]).max()
        change = np.abs(self._residual(state + multiple * step) - load)
        is_unmoved = change < np.abs(load)
        assert self._first_residuals is not None
        by_chance = np.minimum(_CHANCE * self.norms(load), _CHANCE_OF_FIRST * self._first_residuals)
        suspects = is_short & (self.norms(load * is_unmoved) > by_chance)
        may_jump = is_short & (self.norms(change) > NOISE_MARGIN * multiple * self.norms(load))
        if not (suspects | may_jump).any():
            return suspects
        # They are satisfied if an error within the tolerance explains them, on whichever side of a kink it lies.
        end = state + step
        residual, shake = self._residual(end), precision * random_signs(backend) * end
        changes = [np.abs(self._residual(end + side * shake) - residual) for side in (1, -1)]
        explained = _REACH * np.fmin(*changes)
        has_jumped = may_jump & (self.norms(residual) > NOISE_MARGIN * (self.norms(load) + self.norms(explained)))
        return has_jumped | (suspects & (self.norms(residual * is_unmoved) > self.norms(explained * is_unmoved)))

    def _residual(self, state: np.ndarray) -> np.ndarray:
        """The load, or NaN outside the equations' domain, which is no evidence against a solution."""
        with suppress(NotFinite):
            return self.equations.load(state)
        return np.full(len(state), np.nan)

    def last_resort(self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        """The solution, if no part of the step just judged helps because it is only rounding errors."""
        if self._is_absorbed(inverse, state, step)[self.pending].all():
            return state + step
        return self.zero_solution(inverse, state)

    def _vanished(self) -> np.ndarray:
        return self.sizes <= self.tolerance * self._peaks

    def zero_solution(self, inverse: OperatorInverse, state: np.ndarray) -> np.ndarray | None:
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
        carried_over = _CARRIED_OVER * np.maximum(self.sizes, self.lengths)
        allowed = np.where(self.pending, carried_over, self.tolerance * self.sizes)
        return state if (self.norms(step) <= allowed).all() and self._is_satisfied(state) else None

    def _is_satisfied(self, state: np.ndarray) -> bool:
        """Whether errors within the tolerance explain the residual. After a wild step, any value looks like zero."""
        precision = max(self.tolerance, NOISE_MARGIN * LAST_DIGITS)
        residual, shake = self._residual(state), precision * random_signs(self.equations.backend) * state
        explained = NOISE_MARGIN * self.norms(self._residual(state + shake) - residual)
        return not (self.norms(residual) > explained).any()

    def defect(self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray, move: np.ndarray) -> np.ndarray:
        """What the step from `state + move` has besides `step - move`: nonlinearity, and rounding errors."""
        move[self.equations.fixed] = 0
        try:
            return self.equations.correction(inverse, state + move) - (step - move)
        except NotFinite:
            return np.full(len(state), np.nan)

    def _rounding(self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The noise in a step, from a change of the state's last digits."""
        move = max(self.tolerance / NOISE_MARGIN, LAST_DIGITS) * state
        return self.norms(self.defect(inverse, state, step, move))

    def _is_absorbed(self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray) -> np.ndarray:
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
        # Both together, or a law that levels off, would change smoothly on the way.
        aside = self.defect(inverse, state, step, (1 + _ASIDE) * move)
        noise = np.minimum(noise, self.norms(aside - far - _ASIDE * (farther - far)))
        is_noise = is_linear & (self.lengths <= 10 * noise) & (noise <= limit)
        if not (is_noise & self.pending).any():
            return is_noise
        return is_noise & ~self._bends(inverse, state, step)

    def _bends(self, inverse: OperatorInverse, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Whether the equations curve smoothly within the step. From afar, a wave such as cos(u) looks like noise."""
        direction = step * self.pending[self.equations.backend.components]
        bends = np.zeros(len(self.lengths), bool)
        for spacing in _CLOSE_UPS:
            defects = [self.defect(inverse, state, step, i * spacing * direction) for i in range(1, 5)]
            first, second = np.diff(defects, 2, axis=0)
            bend = self.norms(first)
            bends |= (bend > _BEND * self.lengths) & (self.norms(second - first) < _SMOOTH * bend)
        return bends
