"""The equations of one solve, as functions of the state."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Inverse, Timer


class Equations:
    """F(state) = 0 for the free and condensed unknowns. A load is -F."""

    def __init__(self, backend: Backend, data: Bound, timer: Timer | None = None) -> None:
        self.backend, self.assembler, self.data = backend, backend.assembler, data
        self.timer = Timer() if timer is None else timer
        self.fixed = slice(self.assembler.numbering.free, self.assembler.numbering.kept)
        self.matrix_data = self.assembler.compiled.manifest["matrix_data"]

    def fixed_values(self) -> np.ndarray:
        with self.timer("assemble"):
            return self.assembler.fixed_values(self.data)

    def assembled(self, state: np.ndarray | None) -> tuple[Operator, np.ndarray]:
        """The Jacobian, and the condensed load. A linear problem has no state."""
        with self.timer("assemble"):
            return self.assembler.assemble(self.data, state)

    def inverted(self, operator: Operator, state: np.ndarray | None) -> Inverse:
        with self.timer("solve"):
            return self.backend.inverse(operator, self.data, state)

    def load(self, state: np.ndarray | None, condensed_for: Inverse | None = None) -> np.ndarray:
        with self.timer("assemble"):
            load = self.assembler.vector("load", self.data, state, condensed_for.operator if condensed_for else None)
        load[self.fixed] = 0
        return load

    def correction(self, inverse: Inverse, state: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """The step from a state as an earlier Jacobian sees it, which costs no new factors. `load` is the state's."""
        vector = self.load(state, inverse) if load is None else self.assembler.condensed(inverse.operator, load)
        return inverse.solve(vector, np.zeros(self.fixed.stop - self.fixed.start), self.timer)
