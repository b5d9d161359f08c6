"""The sparsity of the global matrix, and its arrays."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.memory import aligned_empty, aligned_parts
from hybridc_runtime.assembly.numbering import Numbering


class Pattern:
    """Two matrices over the free rows: one for the free columns, and the lift, for the fixed ones."""

    def __init__(self, numbering: Numbering, groups: list[Group]) -> None:
        self.numbering, compiled = numbering, numbering.view.compiled
        ffi, pointer = compiled.ffi, compiled.pointer
        nodes, first_item = numbering.kept_nodes, 0
        sizes = [(nodes + 1) * ffi.sizeof("hc_rows") // 4, *(len(group) * group.c.kept_nodes**2 for group in groups)]
        self._rows, *places = aligned_parts(sizes, np.int32)
        for group, own in zip(groups, places):
            group.places = own
            group.c.places, group.c.first_item = pointer(group.places), first_item
            first_item += len(group)
        listings = sum(len(group) * group.c.kept_nodes for group in groups)
        offsets, seen, uses = aligned_parts([2 * (nodes + 2), numbering.free_nodes, 3 * listings], np.int32)
        self._rows[:] = offsets[:] = seen[:] = 0
        entries, listed = ffi.new("int64_t[2]"), ffi.new("hc_group[]", [group.c[0] for group in groups])
        compiled.lib.hc_sparsity(self.system(), listed, len(groups), *map(pointer, (offsets, uses, seen)), entries)
        self.entries, self.lift_entries = entries
        # Matrices start as copies of these. SciPy's constructor is slow, and would copy arrays that are views.
        widths = numbering.free, numbering.kept - numbering.free
        self._blanks = [sp.csr_matrix((numbering.free, width)) for width in widths]

    def system(self, **arrays: np.ndarray) -> Any:
        system = numbered_system(self.numbering, **arrays)
        system.rows = self.numbering.view.compiled.pointer(self._rows)
        return system

    def allocate(self) -> dict[str, np.ndarray]:
        total = self.entries + self.lift_entries
        return {"values": aligned_empty(total), "columns": aligned_empty(total, np.int32)}

    def matrices(self, values: np.ndarray, columns: np.ndarray) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        split = self.entries
        return self._matrix(0, values[:split], columns[:split]), self._matrix(1, values[split:], columns[split:])

    def _matrix(self, fixed: int, values: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
        compiled, height = self.numbering.view.compiled, self.numbering.free
        wide = len(values) >= 2**31
        pointers = np.empty(height + 1, np.int64 if wide else np.int32)
        compiled.lib.hc_row_pointers(self.system(), fixed, wide, compiled.pointer(pointers))
        matrix = copy.copy(self._blanks[fixed])
        matrix.data, matrix.indices, matrix.indptr = values, columns.astype(pointers.dtype, copy=False), pointers
        matrix.has_canonical_format = True
        return matrix


def numbered_system(numbering: Numbering, **arrays: np.ndarray) -> Any:
    compiled = numbering.view.compiled
    pointers = {
        name: compiled.pointer(array) for name, array in {**arrays, "node_starts": numbering.node_starts}.items()
    }
    counts = {"free_nodes": numbering.free_nodes, "kept_nodes": numbering.kept_nodes}
    return compiled.ffi.new("hc_system *", {**pointers, **counts})
