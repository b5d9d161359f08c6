"""Sum the ranks' shares of a matrix into a PETSc matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.parallel.collective import Comm, together
from hybridc_runtime.parallel.halo import exchange, route
from hybridc_runtime.parallel.layout import RankLayout, check_known_rows
from hybridc_runtime.parallel.libraries import petsc

Mat = Any  # petsc4py is not imported until it is needed
Vec = Any


def vector_of(values: np.ndarray, comm: Comm, block_size: int = 1) -> Vec:
    """It shares the memory of a contiguous array."""
    return petsc().Vec().createWithArray(np.ascontiguousarray(values, float), (len(values), None), block_size, comm)


def arrays_of(matrix: sp.csr_matrix) -> tuple[np.ndarray, ...]:
    index = petsc().IntType
    return matrix.indptr.astype(index, copy=False), matrix.indices.astype(index, copy=False), matrix.data


def diagonal_matrix(values: np.ndarray, comm: Comm, block_size: int = 1) -> Mat:
    start, index = comm.exscan(len(values)) or 0, petsc().IntType
    csr = np.arange(len(values) + 1, dtype=index), np.arange(start, start + len(values), dtype=index), values
    return petsc().Mat().createAIJ(((len(values), None),) * 2, block_size, csr=csr, comm=comm)


def with_diagonal_added(matrix: Mat, values: np.ndarray) -> Mat:
    """A new matrix. The old one need not store its diagonal."""
    result = diagonal_matrix(values, matrix.comm.tompi4py(), matrix.getBlockSize())
    result.axpy(1.0, matrix, petsc().Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def set_near_null_space(matrix: Mat, modes: np.ndarray, comm: Comm) -> None:
    """PETSc takes orthonormal vectors, so modes that vanish or repeat are left out."""
    gram = comm.allreduce(modes.T @ modes)
    present = np.diag(gram) > 0
    lengths = np.sqrt(np.diag(gram)[present])
    sizes, axes = np.linalg.eigh(gram[present][:, present] / np.outer(lengths, lengths))
    if len(sizes):
        basis = (axes[:, sizes > 1e-7] / np.sqrt(sizes[sizes > 1e-7]) / lengths[:, None]).T @ modes[:, present].T
        vectors = [vector_of(row, comm, matrix.getBlockSize()).copy() for row in basis]
        matrix.setNearNullSpace(petsc().NullSpace().create(vectors=vectors, comm=comm))


class Shell:
    """The context of a PETSc matrix or preconditioner of type "python"."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.function = function

    def mult(self, _: Any, x: Vec, y: Vec) -> None:
        y.array[:] = self.function(x.array_r)

    apply = mult


class DistributedMatrix:
    """[[sparse, columns.T], [rows, corner]]. Of the dense `columns` and `rows`, a rank holds the entries it owns."""

    def __init__(self, layout: RankLayout, share: sp.csr_matrix) -> None:
        self.layout, self.comm = layout, layout.comm
        self.sparse = _sparse_part(layout, share)
        self.columns, self.rows = np.zeros((2, layout.border, layout.owned))
        self.corner = np.zeros((layout.border, layout.border))
        if layout.border:
            rows, columns = share[layout.sparse :].toarray(), share[:, layout.sparse :].toarray().T
            self.corner = self.comm.allreduce(rows[:, layout.sparse :])
            for totals, shares in ((self.rows, rows), (self.columns, columns)):
                totals[:] = [layout.summed(each)[: layout.owned] for each in shares]

    def operator(self) -> Mat:
        if not self.layout.border:
            return self.sparse
        size = self.layout.owned + (0 if self.comm.rank else self.layout.border), self.layout.totals["unknowns"]
        return petsc().Mat().createPython((size, size), Shell(self._multiply), self.comm).setUp()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """In place, by factors over the rank's own rows."""
        rows, columns = self.layout.with_ghosts(rows), self.layout.with_ghosts(columns)
        own, border, size = slice(self.layout.owned), slice(self.layout.sparse, None), self.layout.block_size
        self.sparse.diagonalScale(vector_of(rows[own], self.comm, size), vector_of(columns[own], self.comm, size))
        self.rows *= np.outer(rows[border], columns[own])
        self.columns *= np.outer(columns[border], rows[own])
        self.corner *= np.outer(rows[border], columns[border])

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: self.layout.owned].copy(), self.comm.bcast(x[self.layout.owned :])

    def _joined(self, inner: np.ndarray, border: np.ndarray) -> np.ndarray:
        return inner if self.comm.rank else np.concatenate([inner, border])

    def _applied(self, function: Callable[[Vec, Vec], None], x: np.ndarray) -> np.ndarray:
        y = np.zeros(len(x))
        function(*(vector_of(each, self.comm, self.layout.block_size) for each in (x, y)))
        return y

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        inner, border = self._split(x)
        product = self._applied(self.sparse.mult, inner) + border @ self.columns
        return self._joined(product, self.comm.allreduce(self.rows @ inner) + self.corner @ border)

    def bordered(self, invert: Callable[[Vec, Vec], None]) -> Callable[[np.ndarray], np.ndarray]:
        """Extend an approximate inverse of the sparse part by the border's small Schur complement."""
        responses = np.array([self._applied(invert, column) for column in self.columns])
        schur = self.corner - self.comm.allreduce(self.rows @ responses.T)
        inverse = np.linalg.pinv(schur, 1e-15) if np.isfinite(schur).all() else schur

        def solve(rhs: np.ndarray) -> np.ndarray:
            inner, border = self._split(rhs)
            inner = self._applied(invert, inner)
            border = inverse @ (border - self.comm.allreduce(self.rows @ inner))
            return self._joined(inner - border @ responses, border)

        return solve


def _sparse_part(layout: RankLayout, share: sp.csr_matrix) -> Mat:
    """Only the entries in a ghost's row or column take the slow way, as coordinates."""
    comm, owned, numbers = layout.comm, layout.owned, layout.row_numbers()
    start, total = layout.starts[comm.rank], int(layout.starts[-1])
    end = share.indptr[owned]
    outside = np.flatnonzero(share.indices[:end] >= owned)
    places = np.concatenate([outside, np.arange(end, share.indptr[layout.sparse])])
    rows = np.searchsorted(share.indptr, places.astype(share.indptr.dtype), "right") - 1
    columns, values = share.indices[places], share.data[places]
    removed = rows[: len(outside)], columns[: len(outside)], -values[: len(outside)]

    inner = columns < layout.sparse
    pairs, values = np.column_stack([numbers[rows[inner]], numbers[columns[inner]]]), values[inner]
    check_known_rows(layout, *pairs.T)
    order, *counts = route(comm, np.searchsorted(layout.starts, pairs[:, 0], "right") - 1)
    (rows, columns), values = exchange(comm, pairs[order], *counts).T, exchange(comm, values[order], *counts)

    with together(comm):
        rows, near = rows - start, (start <= columns) & (columns < start + owned)
        far = sp.csr_matrix((values[~near], (rows[~near], columns[~near])), (owned, total))
        i, j, changes = map(np.concatenate, zip(removed, (rows[near], columns[near] - start, values[near])))
        bulk = sp.csr_matrix((owned, layout.free))  # the constructor would copy or scan the arrays
        bulk.data, bulk.indices, bulk.indptr = share.data[:end], share.indices[:end], share.indptr[: owned + 1]
        # The sum stores no zeros, which takes the outside columns away in the same pass.
        block = bulk + sp.csr_matrix((changes, (i, j)), bulk.shape)
    csr = arrays_of(block) if comm.size == 1 else (arrays_of(block), arrays_of(far))
    return petsc().Mat().createAIJWithArrays(((owned, total),) * 2, csr, layout.block_size, comm)
