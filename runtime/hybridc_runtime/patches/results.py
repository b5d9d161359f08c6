"""What solving on all patches gives: each patch's solution, and fields on the whole mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.results import solution_of
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field, Solution, functional_value
from hybridc_runtime.fields.solution import UnknownNameError
from hybridc_runtime.patches.combination import combined
from hybridc_runtime.patches.restriction import restricted
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.union import Union


class Solved(NamedTuple):
    """A chunk's entries: fields and functionals on its union, and a plain array for numbers, one for each patch."""

    union: Union
    entries: dict[str, Any]
    unknowns: np.ndarray


def entries_of(assembler: Assembler, data: Bound, state: np.ndarray) -> dict[str, Any]:
    """Computed at once, so that the chunk's matrices and tables can go."""
    compiled, solution, entries = assembler.compiled, solution_of(assembler, data, state, {}), {}
    for entry in compiled.manifest["entries"]:
        if entry["type"] == "number":
            components = compiled.fields[entry["field"]].component_map
            dofs = np.column_stack([assembler.numbering.dofs(entry["field"], c)[:, 0] for c in components])
            entries[entry["name"]] = state[dofs].reshape(-1, *entry["shape"])
        else:
            entries[entry["name"]] = solution[entry["name"]]
    return entries


class PatchSolutions(Mapping[int, Solution]):
    """By the number of a patch, its Solution on a mesh of its own cells. Empty patches have none."""

    def __init__(self, patches: Patches, chunks: list[Solved], outputs: tuple[str, ...]) -> None:
        self.patches, self._chunks, self._outputs = patches, chunks, outputs
        self._indices = np.concatenate([chunk.union.indices for chunk in chunks])
        self._firsts = [int(chunk.union.indices[0]) for chunk in chunks]

    def _entries(self, name: str) -> list[Any]:
        check_names({name: None}, self._chunks[0].entries, "field or output", "The problem")
        return [chunk.entries[name] for chunk in self._chunks]

    def field(self, name: str, combine: str = "average") -> Field:
        """A field on the whole mesh. Each entity takes the "average" or the "sum" over the patches that hold it,
        or the value from its "own" patch, which is the one with its number."""
        fields = self._entries(name)
        if not isinstance(fields[0], Field):
            raise DataError(f"{name!r} is one value for each patch, not a field. Use numbers({name!r}).")
        return combined(self.patches, [chunk.union for chunk in self._chunks], fields, combine)

    def numbers(self, name: str) -> np.ndarray:
        """An integral or a GlobalSpace unknown for each patch; zero for an empty one."""
        entries = self._entries(name)
        if isinstance(entries[0], Field):
            raise DataError(f"{name!r} is a field. Use field({name!r}), or make its integral an output.")
        parts = []
        for chunk, entry in zip(self._chunks, entries):
            starts = np.flatnonzero(np.diff(chunk.union.owners[self.patches.mesh.dim], prepend=-1))
            parts.append(np.add.reduceat(entry.per_cell, starts) if hasattr(entry, "per_cell") else entry)
        numbers = np.zeros((len(self.patches), *parts[0].shape[1:]))
        numbers[self._indices] = np.concatenate(parts)
        return numbers

    def __getitem__(self, index: int) -> Solution:
        if index not in self:
            raise UnknownNameError(
                f"There is no solution for {index!r}. Index by the number of a patch that holds cells, "
                f"from 0 to {len(self.patches) - 1}, or use field(name) or numbers(name)."
            )
        chunk = self._chunks[np.searchsorted(self._firsts, index, side="right") - 1]
        member = int(np.searchsorted(chunk.union.indices, index))
        mesh = Union(self.patches, np.array([index])).mesh
        bounds = np.array([member, member + 1], np.int32)
        own = {d: np.arange(*owners.searchsorted(bounds)) for d, owners in chunk.union.owners.items()}

        def entry(value: Any) -> Any:
            if isinstance(value, Field):
                return restricted(value, mesh, own)
            if hasattr(value, "per_cell"):
                return functional_value(value.per_cell[own[mesh.dim]])
            return value[member].copy() if value.ndim > 1 else float(value[member])

        entries = {name: partial(entry, value) for name, value in chunk.entries.items()}
        return Solution(mesh, entries, {"patch": int(index), "unknowns": int(chunk.unknowns[member])}, self._outputs)

    def __contains__(self, index: object) -> bool:
        return isinstance(index, Integral) and 0 <= int(index) < len(self.patches) and len(self.patches[int(index)]) > 0

    def __iter__(self) -> Iterator[int]:
        return iter(self._indices.tolist())

    def __len__(self) -> int:
        return len(self._indices)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Solutions of {', '.join(self._chunks[0].entries)} on {len(self)} patches>"
