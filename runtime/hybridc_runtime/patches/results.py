"""What solving on all patches gives: each patch's solution, and fields on the whole mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.results import global_numbers
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field, Solution
from hybridc_runtime.fields.complex_values import ComplexField
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.restriction import Restriction, state_row_counts
from hybridc_runtime.fields.solution import UnknownNameError
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.patches.backend import ChunkBackend
from hybridc_runtime.patches.combination import combined
from hybridc_runtime.patches.sets import Patches, PerPatchState
from hybridc_runtime.patches.union import Union


class ChunkResult(NamedTuple):
    """Fields and functionals on a union, and for a global unknown a plain array with a row for each patch.

    All are real: a complex entry has a last axis of two.
    """

    union: Union
    entries: dict[str, Any]
    unknowns: np.ndarray  # how many free ones each patch has


def chunk_result(backend: ChunkBackend, data: Bound, state: np.ndarray) -> ChunkResult:
    """Computed at once, so that the chunk's matrices and tables can go."""
    manifest, union = backend.assembler.compiled.manifest, backend.union
    solution = backend.solution(data, state, {})
    numbers = {entry["name"]: entry for entry in manifest["entries"] if entry["type"] == "number"}
    entries = {
        name: global_numbers(backend.assembler, state, numbers[name]) if name in numbers else solution.real_entry(name)
        for name in solution
    }
    owners = backend.patch_layout.owners[: backend.assembler.numbering.free]
    return ChunkResult(union, entries, np.bincount(owners, minlength=len(union.indices)))


class PatchSolutions(Mapping[int, Solution]):
    """By the number of a patch, its Solution on a mesh of its own cells. Empty patches have none."""

    def __init__(self, patches: Patches, chunks: list[ChunkResult], compiled: Compiled, tags: KnownTags) -> None:
        self.patches = patches
        self._chunks = chunks
        self._tags = tags
        self._outputs = tuple(compiled.manifest["outputs"])
        self._complex_names = [entry["name"] for entry in compiled.manifest["entries"] if entry.get("complex")]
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
        field = combined(self.patches, [chunk.union for chunk in self._chunks], fields, combine)
        return ComplexField(field) if name in self._complex_names else field

    def numbers(self, name: str) -> np.ndarray:
        """An integral or a GlobalSpace unknown for each patch; zero for an empty one."""
        entries = self._entries(name)
        if isinstance(entries[0], Field):
            raise DataError(f"{name!r} is a field. Use field({name!r}), or make its integral an output.")
        if hasattr(entries[0], "per_cell"):
            entries = self._sums_by_patch([entry.per_cell for entry in entries])
        numbers = self._for_all_patches(entries)
        return numbers @ np.array([1, 1j]) if name in self._complex_names else numbers

    def per_patch(self, name: str) -> PerPatchState:
        """A State as data for the next solve, in which each patch goes on from its own values."""
        states = self._entries(name)
        if not isinstance(states[0], StateField):
            raise DataError(f"{name!r} is no State. Use field({name!r}), or patches.per_patch with numbers({name!r}).")
        counts = self._sums_by_patch([state_row_counts(state, state.mesh) for state in states])
        values = np.concatenate([state.by_point for state in states])
        return PerPatchState(self.patches, states[0], self._for_all_patches(counts), values)

    def _sums_by_patch(self, by_cell: list[np.ndarray]) -> list[np.ndarray]:
        """Takes and returns an array for each chunk."""
        return [np.add.reduceat(values, chunk.union.first_cells) for chunk, values in zip(self._chunks, by_cell)]

    def _for_all_patches(self, by_chunk: list[np.ndarray]) -> np.ndarray:
        values = np.zeros((len(self.patches), *by_chunk[0].shape[1:]), by_chunk[0].dtype)
        values[self._indices] = np.concatenate(by_chunk)
        return values

    def __getitem__(self, index: int) -> Solution:
        if index not in self:
            raise UnknownNameError(
                f"There is no solution for {index!r}. Index by the number of a patch that holds cells, "
                f"from 0 to {len(self.patches) - 1}, or use field(name) or numbers(name)."
            )
        chunk = self._chunks[np.searchsorted(self._firsts, index, side="right") - 1]
        union = chunk.union
        member = int(np.searchsorted(union.indices, index))
        mesh = Union(self.patches, np.array([index]), self._tags).mesh
        bounds = np.array([member, member + 1], np.int32)
        in_union = {d: np.arange(*owners.searchsorted(bounds)) for d, owners in union.owners.items()}
        restriction = Restriction(mesh, in_union, union.mesh.num_cells, union.as_original)

        def entry(value: Any) -> Any:
            if isinstance(value, Field) or hasattr(value, "per_cell"):
                return restriction.entry(value)
            return value[member].copy() if value.ndim > 1 else float(value[member])

        entries = {name: partial(entry, value) for name, value in chunk.entries.items()}
        info = {"patch": int(index), "unknowns": int(chunk.unknowns[member])}
        return Solution(mesh, entries, info, self._outputs, None, self._complex_names)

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
