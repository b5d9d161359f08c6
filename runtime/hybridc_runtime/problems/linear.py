"""Linear solves that keep their factors for as long as the matrix stays the same."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.problems.equations import Equations


class KeptFactors:
    """`inverse` is that of the last solve, and `info` describes it."""

    def __init__(self) -> None:
        self.inverse: Inverse | None = None
        self.info: dict[str, Any] = {}
        self._data: Bound = {}

    def solve(self, equations: Equations) -> np.ndarray:
        assembler, agree, timer = equations.assembler, equations.backend.agree, equations.timer
        data = {name: equations.data[name] for name in equations.matrix_data}
        inverse, self.inverse = self.inverse, None
        reused = inverse is not None and agree(all(each.same_as(self._data[name]) for name, each in data.items()))
        if not reused and agree(all(each.same_as(each) for each in data.values())):
            inverse = None  # free the old factors before making new ones
        fixed = equations.fixed_values()
        if inverse is not None and reused:
            vector = equations.load(None, inverse)
        else:
            operator, vector = equations.assembled(None)
            # Only the matrix can tell whether a user's function still gives the same values.
            reused = inverse is not None and agree(np.array_equal(inverse.operator.matrix.data, operator.matrix.data))
            if inverse is not None and reused:
                inverse = Inverse(assembler, operator, inverse.linear_solver)
            else:
                inverse = equations.inverted(operator, None)
        state = inverse.solve(vector, fixed, timer)
        self.inverse, self._data, self.info = inverse, data, {**inverse.linear_solver.info, "reused_factors": reused}
        return state
