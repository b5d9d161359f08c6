"""The back end for a chunk of patches, whose matrix is block diagonal."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.backend import Backend, Guess, values_by_field
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.patches.layout import Layout
from hybridc_runtime.patches.local_solvers import BlockSolver, LocalSolver


class ChunkBackend(Backend):
    """`is_large` marks a single patch that is solved like a whole mesh, unless the user gives a local solver."""

    def __init__(
        self, assembler: Assembler, layout: Callable[[], Layout], local_solver: LocalSolver | None, is_large: bool
    ) -> None:
        super().__init__(assembler)
        self.layout, self._local_solver, self._is_large = layout, local_solver, is_large

    @cached_property
    def components(self) -> np.ndarray:
        """Each patch has its own, since its values may be far smaller than another's."""
        return self.layout().owners() * len(self.blocks) + super().components

    def norms(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(np.bincount(self.components, vector**2, len(self.layout().sizes) * len(self.blocks)))

    def initial_state(self, guess: Guess) -> np.ndarray:
        """A global field may start from another value on each patch."""
        assembler, numbers = self.assembler, {}
        owners, fields = assembler.view.patches, assembler.compiled.fields
        values, first_cells = values_by_field(assembler.compiled, guess), np.flatnonzero(np.diff(owners, prepend=-1))
        for index, space in enumerate(fields):
            per_cell = values.get(space.name)
            if space.kind != "global" or not isinstance(per_cell, np.ndarray) or per_cell.shape == space.shape:
                continue
            if np.array_equal(per_cell[first_cells][owners], per_cell):
                numbers[index] = values.pop(space.name)[first_cells].reshape(len(first_cells), -1)
        state = super().initial_state(values)
        for index, table in numbers.items():
            for component, column in zip(fields[index].component_map, table.T):
                state[assembler.numbering.dofs(index, component)[:, 0]] = column
        return state

    def inverse(self, operator: Operator, data: Bound, state: np.ndarray | None) -> Inverse:
        if self._is_large and self._local_solver is None:
            return super().inverse(operator, data, state)
        return Inverse(self.assembler, operator, BlockSolver(self.layout(), operator, self._local_solver))
