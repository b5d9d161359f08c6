"""algebra.py's operations in C, on threads, and the plumbing that the multigrid's C shares."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.native import load_library
from hybridc_runtime.solvers.algebra import Algebra, SparseMatrix
from hybridc_runtime.solvers.team import Team

# Work is cut into chunks by sizes alone, so threads change no bit. A chunk takes some tens of microseconds.
CHUNK_ENTRIES = 1 << 16
VECTOR_CHUNK = 1 << 14
MAX_CHUNKS = 256  # as in sparse.h
_C_TYPES = {np.dtype(name): f"{name}_t[]" for name in ("int64", "int32", "int16", "int8", "uint8")} | {
    np.dtype(np.float64): "double[]",
    np.dtype(np.float32): "float[]",
}


def chunks_for(entries: int) -> int:
    return min(MAX_CHUNKS, entries // CHUNK_ENTRIES + 1)


@cache
def _read(names: tuple[str, ...], headers: tuple[str, ...]) -> tuple[dict[str, str], str]:
    sources = {Path(name).name: (Path(__file__).parent / name).read_text("utf-8") for name in names + headers}
    lines = (line for name in headers for line in sources[Path(name).name].splitlines())
    return sources, "\n".join(line for line in lines if not line.startswith("#"))


class Native:
    """A library built from files of this package. Python declares the `headers`, less their lines that start with #.

    Raises CompileError if it cannot be built.
    """

    def __init__(
        self, team: Team, names: tuple[str, ...], headers: tuple[str, ...], generated: Mapping[str, str] | None = None
    ) -> None:
        sources, declarations = _read(("team.c", "specialise.h", *names), ("team.h", "sparse.h", *headers))
        self._library = load_library({**sources, **(generated or {})}, declarations)
        self.ffi, self.lib, self.team = self._library.ffi, self._library.lib, team

    def pointer(self, value: object) -> object:
        """Keeps an array alive. cffi refuses it if it is not contiguous or not of the type that C declares."""
        return self.ffi.from_buffer(_C_TYPES[value.dtype], value) if isinstance(value, np.ndarray) else value

    def call(self, name: str, *values: object) -> Any:
        return getattr(self.lib, name)(*map(self.pointer, values))

    def share(self, name: str, *values: object) -> Any:
        """Call a function whose first argument is the team."""
        return self.call(name, self.team.handle(self._library), *values)


class Struct:
    """A C structure that keeps the arrays it points to."""

    def __init__(self, native: Native, c: Any, **fields: object) -> None:
        self.native, self.c = native, native.ffi.new(f"{c} *") if isinstance(c, str) else c
        self._held: dict[str, object] = {}
        self.set(**fields)

    def set(self, **fields: object) -> None:
        """None lets an array go, and a CompiledMatrix fills a Csr."""
        for name, value in fields.items():
            self._held[name] = value
            if isinstance(value, CompiledMatrix):
                Struct(self.native, getattr(self.c, name), **value.fields)
            elif value is not None:
                setattr(self.c, name, self.native.pointer(value))


class CompiledAlgebra(Algebra):
    """Raises CompileError if the C cannot be built."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.native = Native(team, ("sparse.c",), ())

    def matrix(self, csr: sp.csr_matrix) -> CompiledMatrix:
        return CompiledMatrix(csr, self.native)

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.native.share("inner", _vector_chunks(x, y), len(x), x, y)

    def combine(self, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
        self.native.share("combine", _vector_chunks(x, y), len(x), a, x, b, y)


def _vector_chunks(x: np.ndarray, y: np.ndarray) -> int:
    if len(x) != len(y):
        raise ValueError("two vectors differ in size")
    return min(MAX_CHUNKS, len(x) // VECTOR_CHUNK + 1)


class CompiledMatrix(SparseMatrix):
    """Reads the CSR arrays in place."""

    def __init__(self, csr: sp.csr_matrix, native: Native) -> None:
        super().__init__(csr)
        if max(csr.shape) >= 2**31 - 1:
            raise MemoryError("one process holds at most 2^31 unknowns")
        self.fields = {
            "rows": self.rows,
            "chunks": chunks_for(csr.nnz),
            "row_start": np.ascontiguousarray(csr.indptr, np.int64),
            "column": np.ascontiguousarray(csr.indices, np.int32),
            "value": np.ascontiguousarray(csr.data, float),
            "repeats": np.empty(self.rows, np.uint8),
        }
        self._native, self._csr = native, Struct(native, "Csr", **self.fields)
        native.share("mark_repeats", self._csr.c)

    def _product(self, mode: int, x: np.ndarray, added: np.ndarray | None, out: np.ndarray | None) -> np.ndarray:
        out = np.empty(self.rows) if out is None else out
        added = out if added is None else added
        if (len(out), len(x)) != self.csr.shape or len(added) != self.rows:
            raise ValueError("a vector does not have the size of the matrix")
        self._native.share("product", self._csr.c, mode, x, added, out)
        return out

    def multiply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._product(self._native.lib.PRODUCT_SET, x, None, out)

    def residual(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._product(self._native.lib.PRODUCT_RESIDUAL, x, rhs, out)

    def add_product(self, x: np.ndarray, total: np.ndarray) -> None:
        self._product(self._native.lib.PRODUCT_ADD, x, total, total)

    def multiply_absolute(self, x: np.ndarray) -> np.ndarray:
        return self._product(self._native.lib.PRODUCT_ABSOLUTE, x, None, None)

    def plus(self, other: CompiledMatrix) -> np.ndarray | None:
        """The values of the sum on this matrix's pattern, or None if that is too small."""
        if other.csr.shape != self.csr.shape:
            raise ValueError("two matrices differ in size")
        values = np.empty(self.csr.nnz)
        return values if self._native.share("add_entries", self._csr.c, other._csr.c, values) else None

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> np.ndarray:
        diagonal = np.empty(self.rows)
        self._native.share("find_diagonal", self._csr.c, diagonal)
        return diagonal

    @cached_property
    def unit_scales(self) -> np.ndarray:
        """sign(a_ii) / sqrt |a_ii|, and 0 for a zero."""
        scales = np.empty(self.rows)
        self._native.share("find_scales", _vector_chunks(scales, scales), self.rows, self._diagonal, scales)
        return scales

    def pieces(self) -> np.ndarray:
        piece = np.empty(self.rows, np.int32)
        self._native.call("find_pieces", self._csr.c, piece)
        return piece


def from_arrays(value: np.ndarray, column: np.ndarray, row_start: np.ndarray, columns: int) -> sp.csr_matrix:
    """A CSR matrix on these arrays, unchecked. It keeps its 32-bit columns whenever they are enough."""
    index = np.int32 if row_start[-1] < 2**31 else np.int64
    matrix = sp.csr_matrix((len(row_start) - 1, columns))
    matrix.data, matrix.indices, matrix.indptr = value, np.asarray(column, index), np.asarray(row_start, index)
    return matrix


def from_blocks(
    value: np.ndarray, column: np.ndarray, starts: np.ndarray, block: tuple[int, int], columns: int
) -> sp.csr_matrix:
    """The same for rows of dense blocks, of which `starts` counts the whole blocks before each."""
    height, width = block
    row_start = starts if height == 1 else np.concatenate([[0], np.cumsum(np.diff(starts).repeat(height))])
    return from_arrays(value, column, row_start * width, columns)
