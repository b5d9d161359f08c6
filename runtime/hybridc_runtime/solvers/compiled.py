"""algebra.py's operations in C, on threads. Work is cut into chunks by the matrix alone, so threads change no bit."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.native import load_library
from hybridc_runtime.solvers.algebra import Algebra, Matrix
from hybridc_runtime.solvers.team import Team

CHUNK_ENTRIES = 1 << 17
MAX_CHUNKS = 1024
VECTOR_CHUNK = 1 << 16
_C_TYPES = {np.dtype(name): f"{name}_t[]" for name in ("int64", "int32", "int16", "uint8")} | {
    np.dtype(float): "double[]"
}


class CompiledAlgebra(Algebra):
    """Raises CompileError if the C cannot be built."""

    def __init__(self, team: Team) -> None:
        folder = Path(__file__).parent
        sources = {
            name: (folder / name).read_text("utf-8") for name in ("sparse.h", "specialise.h", "sparse.c", "transfer.c")
        }
        declarations = "\n".join(line for line in sources["sparse.h"].splitlines() if not line.startswith("#"))
        library = load_library(sources, declarations)
        self.ffi, self.lib, self.team = library.ffi, library.lib, team

    def pointer(self, array: np.ndarray) -> Any:
        """Keeps the array alive. cffi refuses it if it is not contiguous or not of the type that C declares."""
        return self.ffi.from_buffer(_C_TYPES[array.dtype], array)

    def arguments(self, *values: Any) -> tuple[Any, ...]:
        return tuple(self.pointer(value) if isinstance(value, np.ndarray) else value for value in values)

    def run(self, function: Any, chunks: int, *values: Any) -> None:
        if any(self.team.run(function, self.arguments(*values), 0, chunks)):
            raise MemoryError

    def matrix(self, csr: sp.csr_matrix) -> CompiledMatrix:
        return CompiledMatrix(csr, self)

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        sums = np.empty(-(-len(x) // VECTOR_CHUNK))
        self.run(self.lib.inner, len(sums), len(x), VECTOR_CHUNK, x, y, sums)
        return float(sums.sum())

    def combine(self, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
        self.run(self.lib.combine, -(-len(x) // VECTOR_CHUNK), len(x), VECTOR_CHUNK, a, x, b, y)


class CompiledMatrix(Matrix):
    """Reads the CSR arrays in place. Sweeps solve for all the unknowns of a node at once."""

    def __init__(self, csr: sp.csr_matrix, algebra: CompiledAlgebra) -> None:
        super().__init__(csr)
        if max(csr.shape) >= 2**31 - 1:
            raise MemoryError("one process holds at most 2^31 unknowns")
        self._algebra, self._lib = algebra, algebra.lib
        self._c = algebra.ffi.new("Matrix *", csr.shape)
        self._held: list[Any] = []
        row_start = np.ascontiguousarray(csr.indptr, np.int64)
        self._attach(
            row_start=row_start,
            column=np.ascontiguousarray(csr.indices, np.int32),
            value=np.ascontiguousarray(csr.data, float),
        )
        node_start = np.empty(self.rows + 1, np.int32)
        self._node_start = node_start[: self._lib.find_nodes(self._c, algebra.pointer(node_start)) + 1]
        count = min(MAX_CHUNKS, -(-csr.nnz // CHUNK_ENTRIES))
        rows = np.searchsorted(row_start, np.arange(1, count) * csr.nnz // max(1, count)).astype(np.int32)
        bounds = {0, len(self._node_start) - 1, *np.searchsorted(self._node_start, rows).tolist()}
        self._chunk_start = np.array(sorted(bounds), np.int32)
        self._chunks = len(bounds) - 1
        self._attach(node_start=self._node_start, chunk_start=self._chunk_start)

    def _attach(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._held.append(self._algebra.pointer(array))
            setattr(self._c, name, self._held[-1])

    def _run(self, function: Any, *values: Any) -> None:
        self._algebra.run(function, self._chunks, self._c, *values)

    def _product(self, mode: int, x: np.ndarray, added: np.ndarray | None, out: np.ndarray | None) -> np.ndarray:
        out = np.empty(self.rows) if out is None else out
        added = out if added is None else added
        if (len(out), len(x)) != self.csr.shape or len(added) != self.rows:
            raise ValueError("a vector does not have the size of the matrix")
        self._run(self._lib.product, mode, x, added, out)
        return out

    def multiply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._product(self._lib.PRODUCT_SET, x, None, out)

    def residual(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._product(self._lib.PRODUCT_RESIDUAL, x, rhs, out)

    def add_product(self, x: np.ndarray, total: np.ndarray) -> None:
        self._product(self._lib.PRODUCT_ADD, x, total, total)

    def multiply_absolute(self, x: np.ndarray) -> np.ndarray:
        return self._product(self._lib.PRODUCT_ABSOLUTE, x, None, None)

    def times(self, other: Matrix) -> sp.csr_matrix:
        """The product, with unsorted columns."""
        assert isinstance(other, CompiledMatrix) and other.rows == self.csr.shape[1]
        row_start, repeats = np.zeros(self.rows + 1, np.int64), np.empty(other.rows, np.uint8)
        other._run(self._lib.mark_repeats, repeats)
        self._run(self._lib.count_product, other._c, repeats, row_start[1:])
        np.cumsum(row_start, out=row_start)
        column, value = np.empty(row_start[-1], np.int32), np.zeros(row_start[-1])
        self._run(self._lib.fill_product, other._c, repeats, row_start, column, value)
        return from_arrays(value, column, row_start, other.csr.shape[1])

    def diagonal(self) -> np.ndarray:
        return self._inverses[2]

    def pieces(self) -> np.ndarray:
        piece = np.empty(self.rows, np.int32)
        self._lib.find_pieces(self._c, len(self._node_start) - 1, self._algebra.pointer(piece))
        return piece

    def sweep(self, rhs: np.ndarray, x: np.ndarray, backward: bool) -> None:
        order, colours = self._colouring
        arguments = self._algebra.arguments(self._c, *self._inverses[:2], order, backward, rhs, x)
        for first, last in reversed(colours) if backward else colours:
            self._algebra.team.run(self._lib.sweep, arguments, first, last)

    def better_order(self) -> np.ndarray | None:
        # When most chunks touch each other, sweeps run on one thread and miss the caches.
        if self._chunks < 16 or len(self._colouring[1]) <= self._chunks // 3:
            return None
        node_of_row = np.repeat(np.arange(len(self._node_start) - 1, dtype=np.int32), np.diff(self._node_start))
        order = np.empty(self.rows, np.int32)
        seen = np.zeros(self.rows, np.uint8)
        self._lib.search_breadth_first(*self._algebra.arguments(self._c, node_of_row, seen, order))
        return order

    @cached_property
    def _inverses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each node's inverse block starts, the blocks, and the diagonal of the matrix."""
        start = np.zeros(len(self._node_start), np.int64)
        np.cumsum(np.diff(self._node_start) ** 2, out=start[1:])
        blocks, diagonal = np.zeros(start[-1]), np.empty(self.rows)
        self._run(self._lib.invert_nodes, start, blocks, diagonal)
        return start, blocks, diagonal

    @cached_property
    def _colouring(self) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """The chunks in an order with ranges that share no unknown: each range can be swept on many threads."""
        count = self._chunks
        colour = np.zeros(count, np.int64)
        if count > 1:
            chunk_of_row = np.repeat(np.arange(count, dtype=np.int16), np.diff(self._node_start[self._chunk_start]))
            linked = np.zeros((count, count), np.uint8)
            self._run(self._lib.link_chunks, chunk_of_row, count, linked)
            touching = (linked | linked.T).astype(bool)
            for chunk in range(1, count):
                colour[chunk] = np.bincount(colour[:chunk][touching[chunk, :chunk]], minlength=chunk + 1).argmin()
        ends = np.cumsum(np.bincount(colour)).tolist()
        return np.argsort(colour, kind="stable").astype(np.int32), list(zip([0, *ends], ends))


def from_arrays(value: np.ndarray, column: np.ndarray, row_start: np.ndarray, columns: int) -> sp.csr_matrix:
    """A CSR matrix that keeps its 32-bit columns whenever they are enough."""
    narrow = row_start.astype(np.int32) if row_start[-1] < 2**31 else row_start
    return sp.csr_matrix((value, column, narrow), shape=(len(row_start) - 1, columns))
