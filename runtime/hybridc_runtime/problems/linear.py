"""Linear solves that keep their factors for as long as the matrix stays the same."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import OperatorInverse
from hybridc_runtime.fields import Data
from hybridc_runtime.problems.equations import Equations


class KeptFactors:
    """`inverse` is that of the last solve, and `info` describes it."""

    def __init__(self) -> None:
        self.inverse: OperatorInverse | None = None
        self.info: dict[str, Any] = {}
        self._data: Bound = {}

    def solve(self, equations: Equations, state: np.ndarray | None = None) -> np.ndarray:
        """Equations in the form of Newton's method that are in fact affine take any `state` to start from."""
        agree = equations.backend.agree
        data = {name: equations.data[name] for name in equations.matrix_data}
        changed = [new for name, new in data.items() if not _is_same(new, self._data.get(name))]
        inverse, self.inverse = self.inverse, None  # a solve that fails leaves no factors
        # A user's function never claims to be the same. Only the matrix can tell whether it gave the same values.
        if not agree(all(not each.same_as(each) for each in changed)):
            inverse = None  # free the old factors before making new ones
        fixed = equations.fixed_values()
        if state is not None:
            fixed = fixed - state[equations.fixed]
        if inverse is not None and agree(not changed):
            vector, reused = equations.load(state, inverse), True
        else:
            operator, vector = equations.assembled(state)
            reused = inverse is not None and agree(np.array_equal(inverse.operator.matrix.data, operator.matrix.data))
            if inverse is not None and reused:
                inverse = OperatorInverse(equations.assembler, operator, inverse.linear_solver)
            else:
                inverse = equations.inverted(operator, state)
        step = inverse.solve(vector, fixed, equations.timer)
        self.inverse, self._data = inverse, data
        self.info = {**inverse.linear_solver.info, "reused_factors": reused}
        return step if state is None else state + step


def _is_same(new: Data, old: Data | None) -> bool:
    return new is old or new.same_as(old)
