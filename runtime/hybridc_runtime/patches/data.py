"""The data of one call: checked once against the whole mesh, and then restricted to each chunk of patches."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Guess, values_by_field
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field, bind, real_pairs
from hybridc_runtime.fields.restriction import Restriction, each_piece, is_by_tag, rows_of, state_with_values
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.fields.values import CallableData, Shape, real_array
from hybridc_runtime.fields.witness import Witness, witness_of
from hybridc_runtime.mesh.lookups import same_mesh
from hybridc_runtime.patches.sets import Patches, PerPatch, PerPatchState
from hybridc_runtime.patches.union import Union


class PatchRestriction(Restriction):
    """It also takes data that differs from patch to patch."""

    def __init__(self, union: Union) -> None:
        super().__init__(union.mesh, union.originals, union.whole.num_cells)
        self._union = union

    def datum(self, name: str, value: Any, shape: Shape) -> Any:
        union = self._union
        if isinstance(value, PerPatch):
            return value.values[union.indices[union.owners[self.mesh.dim]]]
        if isinstance(value, PerPatchState):
            rows = rows_of(value.row_counts, union.indices)
            return state_with_values(value.model, self.mesh, value.values[rows])
        return super().datum(name, value, shape)


class CallData:
    """`guess`, `data` and the mesh's `tags` as they were at a call, whatever the user changes while iterating.

    Python functions cannot be copied, so they are watched.
    """

    def __init__(self, compiled: Compiled, patches: Patches, guess: Guess, data: Mapping[str, Any]) -> None:
        self._patches = patches
        self._functions: list[CallableData] = []
        self.tags = KnownTags.of(patches.mesh)
        self.guess: dict[str, Any] | None = None
        if guess is not None:
            shapes = {space.name: space.shape for space in compiled.fields}
            self.guess = {
                name: self._checked(name, value, shapes[name], compiled.is_complex)
                for name, value in values_by_field(compiled, guess).items()
            }
        check_names(data, compiled.data, "data", "The form")
        self.data = {
            name: self._checked(name, value, compiled.data[name].shape, name in compiled.complex_data)
            for name, value in data.items()
        }

    def _checked(self, name: str, value: Any, shape: Shape, is_complex: bool) -> Any:
        """The same data value, in a form that cannot change and is quick to bind again."""
        mesh = self._patches.mesh
        if is_by_tag(value):
            return each_piece(name, value, partial(self._checked, shape=shape, is_complex=is_complex))
        if isinstance(value, PerPatch):
            self._check_per_patch(name, value, shape, is_complex)
            return value
        if isinstance(value, PerPatchState):
            if not same_mesh(value.patches.mesh, mesh) or value.patches._cells != self._patches._cells:
                raise DataError(f"'{name}' was given the States of other patches. Give solutions.field(name) instead.")
            return value
        if is_complex:
            bound = bind(name, real_pairs(name, value, shape), (*shape, 2), mesh, varying=True)
        else:
            bound = bind(name, value, shape, mesh, varying=True)
        numbers = bound.per_cell if bound.uniform is None else bound.uniform
        if numbers is not None:
            return numbers @ np.array([1, 1j]) if is_complex else numbers
        if isinstance(bound, CallableData):
            self._functions.append(bound)
        return value if isinstance(value, Field) else bound

    def _check_per_patch(self, name: str, value: PerPatch, shape: Shape, is_complex: bool) -> None:
        wanted = len(self._patches), *shape
        if value.values.shape != wanted:
            raise DataError(f"'{name}' needs values per patch of shape {wanted}, not {value.values.shape}.")
        if not is_complex:
            real_array(f"'{name}' was given", value.values)

    def check_functions(self) -> None:
        """Raise if a function gives other values than at the first check."""
        for function, witness in self._witnesses:
            if not witness.still_holds(function):
                raise DataError(
                    f"The function given for '{function.name}' has changed since the loop over the patches began. "
                    "Bind what it depends on, as in lambda x, a=a: ..., or give SymPy data."
                )

    @cached_property
    def _witnesses(self) -> list[tuple[CallableData, Witness]]:
        """A function that draws random numbers never gives the same twice, and is not watched."""
        mesh = self._patches.mesh
        witnesses = [(function, witness_of(function, mesh, mesh.dim)) for function in self._functions]
        return [(function, witness) for function, witness in witnesses if witness and witness.still_holds(function)]
