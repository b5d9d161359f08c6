"""The equations of one solve, as functions of the state."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import OperatorInverse, Timer

_LOADS = {"assemble": "load", "stage": "stage_load"}


class Equations:
    """F(state) = 0 for the free and condensed unknowns, from a family of kernels. A load is -F.

    A time step also sets `second`, which the kernels read, and `added`, a further load.
    """

    def __init__(self, backend: Backend, data: Bound, family: str = "assemble") -> None:
        self.backend, self.assembler, self.data, self.family = backend, backend.assembler, data, family
        self.timer = Timer()
        self.fixed = slice(self.assembler.numbering.free, self.assembler.numbering.kept)
        self.matrix_data = self.assembler.compiled.manifest["matrix_data"]
        self.second: np.ndarray | None = None
        self.added: np.ndarray | None = None

    def fixed_values(self) -> np.ndarray:
        with self.timer("assemble"):
            return self.assembler.fixed_values(self.data)

    def assembled(self, state: np.ndarray | None) -> tuple[Operator, np.ndarray]:
        """The Jacobian, and the condensed load. A linear problem has no state."""
        with self.timer("assemble"):
            operator, vector = self.assembler.assemble(self.data, state, family=self.family, second=self.second)
            if self.added is not None:
                vector += self.assembler.condensed(operator, self.added)
        return operator, vector

    def inverted(self, operator: Operator, state: np.ndarray | None) -> OperatorInverse:
        with self.timer("solve"):
            return self.backend.inverse(operator, self.data, state)

    def load(self, state: np.ndarray | None, condensed_for: OperatorInverse | None = None) -> np.ndarray:
        operator = condensed_for.operator if condensed_for else None
        with self.timer("assemble"):
            in_kernel = operator if self.added is None else None
            load = self.assembler.vector(_LOADS[self.family], self.data, state, in_kernel, second=self.second)
            if self.added is not None:
                load += self.added
                load = self.assembler.condensed(operator, load) if operator else load
        load[self.fixed] = 0
        return load

    def correction(self, inverse: OperatorInverse, state: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """The step from a state as an earlier Jacobian sees it, which costs no new factors. `load` is the state's."""
        vector = self.load(state, inverse) if load is None else self.assembler.condensed(inverse.operator, load)
        return self.response(inverse, vector)

    def response(self, inverse: OperatorInverse, vector: np.ndarray) -> np.ndarray:
        """The change of the state for a condensed load, with the Dirichlet values held."""
        return inverse.solve(vector, np.zeros(self.fixed.stop - self.fixed.start), self.timer)
