"""A real system that is the image of a complex one, as that complex one: its factors cost half as much.

Kernels work in real numbers. They write (a + ib)(x + iy) = f + ig as a x - b y = f and s (b x + a y) = s g, where the
sign s is chosen to make the real matrix symmetric if it can be. Folding takes a vector of 2n real numbers to one of n
complex numbers, and the matrix likewise.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import from_arrays
from hybridc_runtime.solvers.structure import Structure


class ComplexPairs:
    """Where the real and the imaginary part of each complex number lie in a real vector of this size."""

    def __init__(self, real: np.ndarray, imaginary: np.ndarray, size: int) -> None:
        self._real = real
        self._imaginary = imaginary
        self._size = size

    def fold(self, vector: np.ndarray, sign: int = 1) -> np.ndarray:
        """The complex numbers, with their imaginary parts times `sign`."""
        folded = np.empty((len(self._real), *vector.shape[1:]), complex)
        folded.real = vector[self._real]
        folded.imag = sign * vector[self._imaginary]
        return folded

    def unfold(self, folded: np.ndarray, sign: int = 1) -> np.ndarray:
        """The inverse of `fold`."""
        vector = np.zeros((self._size, *folded.shape[1:]))
        vector[self._real] = folded.real
        vector[self._imaginary] = sign * folded.imag
        return vector


class Folding(ComplexPairs):
    """Components 2c and 2c + 1 are a real and an imaginary part, and share their nodes. `row_sign` is s."""

    def __init__(self, structure: Structure) -> None:
        unknowns = structure.unknowns()
        self.row_sign = structure.imaginary_rows
        self._is_imaginary = unknowns.component % 2 == 1
        real = np.flatnonzero(~self._is_imaginary)
        super().__init__(real, np.flatnonzero(self._is_imaginary), len(self._is_imaginary))
        labels = {"field": unknowns.field[real], "component": unknowns.component[real] // 2}
        folded = replace(unknowns, node_starts=unknowns.node_starts // 2, degree=unknowns.degree[real], **labels)

        @cache
        def near_null_space() -> np.ndarray:
            modes = structure.near_null_space()[real]
            return modes[:, modes.any(axis=0)]

        self.structure = replace(
            structure,
            symmetric=False,
            unknowns=lambda: folded,
            linear_functions=lambda: structure.linear_functions()[real],
            near_null_space=near_null_space,
            plain=False,
            imaginary_rows=0,
        )

    def matrix(self, image: sp.csr_matrix) -> sp.csr_matrix:
        """The real equation of (a + ib)(x + iy) is a x - b y."""
        rows = image[self._real]
        is_imaginary = self._is_imaginary.take(rows.indices)
        of_x, of_y = np.flatnonzero(~is_imaginary), np.flatnonzero(is_imaginary)
        values = np.empty(len(of_x), complex)
        values.real, values.imag = rows.data.take(of_x), -rows.data.take(of_y)
        columns = (np.cumsum(~self._is_imaginary, dtype=np.int32) - 1).take(rows.indices.take(of_x))
        return from_arrays(values, columns, rows.indptr // 2, len(self._real))
