"""Linear solves that keep their factors for as long as the matrix stays the same."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.fields import Data
from hybridc_runtime.problems.equations import Equations


class KeptFactors:
    """`inverse` is that of the last solve, and `info` describes it."""

    def __init__(self) -> None:
        self.inverse: Inverse | None = None
        self.info: dict[str, Any] = {}
        self._data: Bound = {}

    def solve(self, equations: Equations, state: np.ndarray | None = None) -> np.ndarray:
        """Equations in the form of Newton's method that are in fact affine take any `state` to start from."""
        assembler, agree, timer = equations.assembler, equations.backend.agree, equations.timer
        data = {name: equations.data[name] for name in equations.matrix_data}
        inverse, self.inverse = self.inverse, None
        changed = [new for name, new in data.items() if not _is_same(new, self._data.get(name))]
        reused = inverse is not None and agree(not changed)
        if not reused and not agree(not any(each.same_as(each) for each in changed)):
            inverse = None  # free the old factors before making new ones
        fixed = equations.fixed_values() - (0 if state is None else state[equations.fixed])
        if inverse is not None and reused:
            vector = equations.load(state, inverse)
        else:
            operator, vector = equations.assembled(state)
            # Only the matrix can tell whether a user's function still gives the same values.
            reused = inverse is not None and agree(np.array_equal(inverse.operator.matrix.data, operator.matrix.data))
            if inverse is not None and reused:
                inverse = Inverse(assembler, operator, inverse.linear_solver)
            else:
                inverse = equations.inverted(operator, state)
        step = inverse.solve(vector, fixed, timer)
        self.inverse, self._data, self.info = inverse, data, {**inverse.linear_solver.info, "reused_factors": reused}
        return step if state is None else state + step


def _is_same(new: Data, old: Data | None) -> bool:
    return new is old or new.same_as(old)
