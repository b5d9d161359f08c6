"""The local matrices and vectors that users see."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.checks import check_names
from hybridc_runtime.patches.layout import PatchLayout


class LocalSystem:
    """`matrix @ x = rhs` for a patch's unknowns that are neither condensed nor fixed by a Dirichlet condition.

    In a stack of systems, `index` and every array have a leading axis over the patches.
    """

    def __init__(self, layout: PatchLayout, matrix: sp.csr_matrix, rhs: np.ndarray, members: Any) -> None:
        members = np.asarray(members)
        self._layout = layout
        self._matrix = matrix
        self._rows = layout.rows(members)
        self.index: Any = layout.union.indices[members] if members.ndim else int(layout.union.indices[members])
        self.rhs = rhs[self._rows]
        bounds = offsets_from(layout.sizes[members.flat[0]]).tolist()
        self.fields = {name: slice(*bounds[i : i + 2]) for i, name in enumerate(layout.names)}

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, local columns and each row's count, read directly as slicing in SciPy is slow for small blocks."""
        matrix, rows = self._matrix, self._rows.ravel()
        starts = matrix.indptr[rows]
        counts = matrix.indptr[rows + 1] - starts
        entries = ranges(starts, counts)
        return matrix.data[entries], self._layout.places[matrix.indices[entries]], counts

    @cached_property
    def matrix(self) -> np.ndarray:
        """The dense matrix."""
        values, columns, counts = self._entries()
        size = self._rows.shape[-1]
        dense = np.zeros(len(counts) * size, values.dtype)
        dense[(np.arange(len(counts)) * size).repeat(counts) + columns] = values
        return dense.reshape(*self._rows.shape, size)

    @cached_property
    def sparse_matrix(self) -> sp.csr_matrix:
        """The matrix of a large patch. That of a stack is block diagonal."""
        values, columns, counts = self._entries()
        rows = np.arange(len(counts))
        columns += (rows - rows % max(1, self._rows.shape[-1])).repeat(counts)
        return sp.csr_matrix((values, columns, offsets_from(counts)), shape=(len(rows), len(rows))).sorted_indices()

    @property
    def dofs(self) -> np.ndarray:
        """Each unknown's row in the matrix of the whole mesh's Solver, or -1 where it has none."""
        return self._layout.whole_rows[self._rows]

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each unknown's basis function. The function of degree 0 is 1."""
        return self._layout.degrees[self._rows]

    def block(self, test: str, trial: str | None = None) -> np.ndarray:
        """The matrix's block for two fields or, for one field, the vector's."""
        check_names(dict.fromkeys([test] if trial is None else [test, trial]), self.fields, "field", "The problem")
        if trial is None:
            return self.rhs[..., self.fields[test]]
        return self.matrix[..., self.fields[test], self.fields[trial]]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {part.stop - part.start}" for name, part in self.fields.items())
        which = f"{len(self.index)} patches" if self._rows.ndim > 1 else f"patch {self.index}"
        return f"<LocalSystem of {which}; {sizes}>"
