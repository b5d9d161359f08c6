"""The sparsity of the global matrix, and its arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.numbering import Numbering


class Pattern:
    """Two matrices over the free rows: one for the free columns, and the lift, for the fixed ones."""

    def __init__(self, numbering: Numbering, groups: list[Group]) -> None:
        self.numbering, compiled = numbering, numbering.view.compiled
        ffi, pointer = compiled.ffi, compiled.pointer
        first_item = 0
        for group in groups:
            group.places = np.empty(len(group) * group.c.kept_nodes**2, np.int32)
            group.c.places, group.c.first_item = pointer(group.places), first_item
            first_item += len(group)
        self._rows = np.zeros((numbering.kept_nodes + 1) * ffi.sizeof("hc_rows") // 8, np.int64)
        offsets, seen = np.zeros(numbering.kept_nodes + 2, np.int64), np.zeros(numbering.free_nodes, np.int32)
        uses = np.empty(3 * sum(len(group) * group.c.kept_nodes for group in groups), np.int32)
        entries, listed = ffi.new("int64_t[2]"), ffi.new("hc_group[]", [group.c[0] for group in groups])
        compiled.lib.hc_sparsity(self.system(), listed, len(groups), *map(pointer, (offsets, uses, seen)), entries)
        self.entries, self.lift_entries = entries

    def system(self, **arrays: np.ndarray) -> Any:
        system = numbered_system(self.numbering, **arrays)
        system.rows = self.numbering.view.compiled.pointer(self._rows)
        return system

    def allocate(self) -> dict[str, np.ndarray]:
        total = self.entries + self.lift_entries
        return {"values": np.empty(total), "columns": np.empty(total, np.int32)}

    def matrices(self, values: np.ndarray, columns: np.ndarray) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        numbering, split = self.numbering, self.entries
        return (
            self._matrix(0, values[:split], columns[:split], numbering.free),
            self._matrix(1, values[split:], columns[split:], numbering.kept - numbering.free),
        )

    def _matrix(self, fixed: int, values: np.ndarray, columns: np.ndarray, width: int) -> sp.csr_matrix:
        compiled, height = self.numbering.view.compiled, self.numbering.free
        wide = len(values) >= 2**31
        pointers = np.empty(height + 1, np.int64 if wide else np.int32)
        compiled.lib.hc_row_pointers(self.system(), fixed, wide, compiled.pointer(pointers))
        matrix = sp.csr_matrix((values, columns, pointers), shape=(height, width))
        matrix.has_canonical_format = True
        return matrix


def numbered_system(numbering: Numbering, **arrays: np.ndarray) -> Any:
    compiled = numbering.view.compiled
    pointers = {
        name: compiled.pointer(array) for name, array in {**arrays, "node_starts": numbering.node_starts}.items()
    }
    counts = {"free_nodes": numbering.free_nodes, "kept_nodes": numbering.kept_nodes}
    return compiled.ffi.new("hc_system *", {**pointers, **counts})
