"""Newton's method on all the patches of a chunk at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.newton import Newton, initial_state
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.patches.layout import Layout

TOLERANCE, ITERATIONS = 1e-10, 50


def first_state(assembler: Assembler, guess: dict[str, Any]) -> np.ndarray:
    """Like initial_state, but a global field may start from another value on each patch."""
    owners, fields, numbers = assembler.view.patches, assembler.compiled.fields, {}
    first_cells = np.flatnonzero(np.diff(owners, prepend=-1))
    for index, space in enumerate(fields):
        per_cell: Any = guess.get(space.name)
        is_table = space.kind == "global" and isinstance(per_cell, np.ndarray) and per_cell.shape != space.shape
        if is_table and np.array_equal(per_cell[first_cells][owners], per_cell):
            numbers[index] = guess.pop(space.name)[first_cells].reshape(len(first_cells), -1)
    state = initial_state(assembler, guess)
    for index, values in numbers.items():
        for component, column in zip(fields[index].component_map, values.T):
            state[assembler.numbering.dofs(index, component)[:, 0]] = column
    return state


class ChunkNewton(Newton):
    def __init__(self, assembler: Assembler, data: Bound, invert: Callable[[Operator, Any], Inverse]) -> None:
        super().__init__(assembler, data, None, TOLERANCE, ITERATIONS)
        self._invert = invert

    def inverse(self, state: np.ndarray) -> tuple[Inverse, np.ndarray]:
        operator, vector = self.assembler.assemble(self.data, state)
        self._last_inverse = self._invert(operator, state)
        return self._last_inverse, vector

    def solve_each(self, guess: np.ndarray, layout: Layout) -> np.ndarray:
        """The chunk's norm overlooks a patch with small values, so each must also pass on its own scale."""
        state = self.solve(guess)[0]
        if len(layout.sizes) > 1:
            owners, step = layout.owners(), self._correction(self._last_inverse, self._residual(state))
            left, size, first_size = (np.sqrt(np.bincount(owners, each**2)) for each in (step, state, guess))
            if (left > TOLERANCE * np.maximum(size, first_size)).any():
                raise self._failure("left some patches behind.")
        return state
