"""The back end for a chunk of patches, whose matrix is block diagonal."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.backend import Backend, Guess, values_by_field
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.structure import structure_of
from hybridc_runtime.assembly.systems import OperatorInverse
from hybridc_runtime.fields.restriction import is_by_cell
from hybridc_runtime.patches.data import PatchRestriction
from hybridc_runtime.patches.layout import PatchLayout, WholeSystem
from hybridc_runtime.patches.local_solvers import BlockSolver, LocalSolver
from hybridc_runtime.patches.union import Union
from hybridc_runtime.solvers.folding import Folding


class ChunkBackend(Backend):
    """It takes data for the whole mesh.

    `is_large` marks a single patch that is solved like a whole mesh, unless the user gives a local solver.
    """

    def __init__(
        self, assembler: Assembler, union: Union, whole: WholeSystem, local_solver: LocalSolver | None, is_large: bool
    ) -> None:
        super().__init__(assembler)
        self.union = union
        self._restriction = PatchRestriction(union)
        self._whole = whole
        self._local_solver = local_solver
        self._is_large = is_large

    @cached_property
    def patch_layout(self) -> PatchLayout:
        return PatchLayout(self.union, self.assembler.numbering, self._whole)

    @cached_property
    def components(self) -> np.ndarray:
        """Each patch has its own, since its values may be far smaller than another's."""
        return self.patch_layout.owners * len(self.blocks) + super().components

    def norms(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(np.bincount(self.components, vector**2, len(self.union.indices) * len(self.blocks)))

    def bind(self, data: Mapping[str, Any]) -> Bound:
        shapes = {name: declared.shape for name, declared in self.assembler.compiled.data.items()}
        return super().bind(self._restriction.data(data, shapes))

    def initial_state(self, guess: Guess) -> np.ndarray:
        """A global field may start from another value on each patch."""
        compiled = self.assembler.compiled
        shapes = {space.name: space.shape for space in compiled.fields}
        values = self._restriction.data(values_by_field(compiled, guess), shapes)
        by_patch = {}
        for index, space in enumerate(compiled.fields):
            if space.kind == "global" and self._is_constant_on_patches(values.get(space.name), space.shape):
                by_patch[index] = values.pop(space.name)[self.union.first_cells]
        state = super().initial_state(values)
        for index, numbers in by_patch.items():
            self._set_global(state, index, numbers)
        state[self.assembler.numbering.void] = 0
        return state

    def _is_constant_on_patches(self, value: Any, shape: tuple[int, ...]) -> bool:
        if not isinstance(value, np.ndarray) or not is_by_cell(value, shape):
            return False
        union = self.union
        return np.array_equal(value[union.first_cells][union.owners[union.mesh.dim]], value)

    def _set_global(self, state: np.ndarray, field: int, numbers: np.ndarray) -> None:
        """`numbers` has a value for each patch."""
        compiled, numbering = self.assembler.compiled, self.assembler.numbering
        columns = numbers.reshape(len(numbers), -1).T
        for component, column in zip(compiled.fields[field].component_map, columns):
            state[numbering.dofs(field, component)[:, 0]] = column.real
            if compiled.is_complex:
                state[numbering.dofs(field, component + 1)[:, 0]] = column.imag

    def inverse(self, operator: Operator, data: Bound, state: np.ndarray | None) -> OperatorInverse:
        if self._is_large and self._local_solver is None:
            return super().inverse(operator, data, state)
        layout = self.patch_layout
        folding = Folding(structure_of(self.assembler, data, state)) if layout.is_complex else None
        return OperatorInverse(self.assembler, operator, BlockSolver(layout, operator, self._local_solver, folding))
