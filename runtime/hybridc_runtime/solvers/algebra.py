"""The operations that iterative solvers need, in SciPy. compiled.py has the same ones in C."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Unlike BLAS, einsum wakes no threads and always adds in the same order."""
    return float(np.einsum("i,i", first, second))


def norm(vector: np.ndarray) -> float:
    return dot(vector, vector) ** 0.5


class SparseMatrix:
    """Vectors are contiguous arrays of floats, and `out` is never the vector that is multiplied."""

    def __init__(self, csr: sp.csr_matrix) -> None:
        self.csr = csr
        self.rows: int = csr.shape[0]

    def multiply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self.csr @ x

    def residual(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return rhs - self.csr @ x

    def add_product(self, x: np.ndarray, total: np.ndarray) -> None:
        total += self.csr @ x

    def multiply_absolute(self, x: np.ndarray) -> np.ndarray:
        return sp.csr_matrix((np.abs(self.csr.data), self.csr.indices, self.csr.indptr), self.csr.shape) @ x

    def diagonal(self) -> np.ndarray:
        return self.csr.diagonal()

    def pieces(self) -> np.ndarray:
        """For each row, the number of its connected component."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.csr.real, directed=False)[1]


class Algebra:
    def matrix(self, csr: sp.csr_matrix) -> SparseMatrix:
        return SparseMatrix(csr)

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return dot(x, y)

    def norm(self, x: np.ndarray) -> float:
        return self.dot(x, x) ** 0.5

    def combine(self, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
        """y = a x + b y."""
        if b != 1:
            y *= b
        y += a * x
