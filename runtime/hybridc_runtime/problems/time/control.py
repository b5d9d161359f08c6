"""Choose the steps of a run with a tolerance."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.problems.convergence import NOISE_MARGIN
from hybridc_runtime.problems.time.steppers import ImplicitStepper, Stepper

_SAFETY = 0.8
_WORTH_NEW_FACTORS = 1.5  # a step that could grow by less than this stays


class Control:
    """Each component under a Dt is judged by the largest size that it has had, so its units do not matter."""

    def __init__(self, stepper: Stepper, order: int, tolerance: float) -> None:
        self.stepper, self.tolerance, self.norms = stepper, tolerance, stepper.stages.backend.norms
        self._power = max(order, 3)  # of the step, in the estimate; that of order 2 compares with order 3
        self._judged = stepper.stages.in_fields(stepper.stages.form["fields"] if stepper.stages.form else [])
        self._peaks = self.norms(stepper.state)

    def judge(self, state: np.ndarray) -> tuple[bool, float]:
        """Whether the last attempt is accurate enough, and the factor for the length of the next."""
        errors, sizes = self.norms(self.stepper.error(state)) * self._judged, self.norms(state)
        # What starts from zero as a high power of t has the same relative error in a step of any length. It takes
        # its size from the longer attempts before.
        self._peaks = np.where((errors <= 0.3 * sizes) | (self._peaks == 0), np.fmax(self._peaks, sizes), self._peaks)
        allowed = self.tolerance * self._peaks
        if (errors > np.maximum(allowed, 1e-3 * sizes)).any() and isinstance(self.stepper, ImplicitStepper):
            errors[errors <= NOISE_MARGIN * self.norms(self.stepper.noise(state))] = 0  # a component that is zero
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = float(np.nan_to_num(errors / allowed, nan=np.inf)[errors != 0].max(initial=1e-9))
        factor = min(max(_SAFETY * excess ** (-1 / self._power), 0.1), 5.0)
        return excess <= 1, 1.0 if excess <= 1 and factor < _WORTH_NEW_FACTORS else factor
