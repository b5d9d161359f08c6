"""A real system that is the image of a complex one, as that complex one: its factors cost half as much."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import from_arrays
from hybridc_runtime.solvers.structure import Structure


class Folding:
    """Components 2c and 2c + 1 are a real and an imaginary part, and share their nodes. The imaginary equations have
    been multiplied by `structure.imaginary_rows`."""

    def __init__(self, structure: Structure) -> None:
        unknowns = structure.unknowns()
        self._is_imaginary, self.row_sign = unknowns.component % 2 == 1, structure.imaginary_rows
        real = self._real = np.flatnonzero(~self._is_imaginary)
        self._imaginary = np.flatnonzero(self._is_imaginary)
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

    def fold(self, vector: np.ndarray, sign: int = 1) -> np.ndarray:
        """The complex numbers, with their imaginary parts times `sign`."""
        folded = np.empty((len(self._real), *vector.shape[1:]), complex)
        folded.real, folded.imag = vector[self._real], sign * vector[self._imaginary]
        return folded

    def unfold(self, folded: np.ndarray, sign: int = 1) -> np.ndarray:
        vector = np.empty((2 * len(folded), *folded.shape[1:]))
        vector[self._real], vector[self._imaginary] = folded.real, sign * folded.imag
        return vector
