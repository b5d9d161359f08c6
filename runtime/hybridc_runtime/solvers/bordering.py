"""Dense rows and columns, such as a global multiplier's, are kept out of hierarchies."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.factors import ZeroPivot
from hybridc_runtime.solvers.krylov import LinearMap
from hybridc_runtime.solvers.scaling import Scaling, rescaled

MAX_BORDER = 64
BORDER_SHIFT = 1e-8  # without its border a matrix may be singular; this keeps the hierarchy regular


def find_border(matrix: sp.csr_matrix, depth: np.ndarray, symmetric: bool) -> np.ndarray:
    """Mask of the few rows and columns that are dense, global, or constraints on constraints."""
    size = matrix.shape[0]
    counts = np.diff(matrix.indptr)
    if not symmetric:
        counts = np.maximum(counts, np.bincount(matrix.indices, minlength=size))
    dense = counts > max(4 * size**0.5, 10 * matrix.nnz / size)
    for border in (dense | (depth > 1), dense):
        if np.count_nonzero(border) <= min(MAX_BORDER, size - 1):
            return border
    return np.zeros(size, bool)


def with_border(
    matrix: sp.csr_matrix, border: np.ndarray, scaling: Scaling, multiply: LinearMap, invert: LinearMap
) -> LinearMap:
    """Extend an inverse of the scaled matrix by the border's small, dense Schur complement.

    `multiply` is the scaled matrix. `invert` ignores the border's entries, and returns zero in them.
    """
    outside = np.flatnonzero(border)
    rows = rescaled(matrix[outside], scaling.rows[outside], scaling.columns).toarray()
    responses = np.array([invert(multiply(np.eye(1, len(border), each)[0])) for each in outside.tolist()])
    try:
        inverse = np.linalg.inv(rows[:, outside] - np.einsum("ik,jk->ij", rows, responses))
    except np.linalg.LinAlgError as error:
        raise ZeroPivot from error

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = invert(rhs)
        values = inverse @ (rhs[outside] - np.einsum("ik,k", rows, x))
        x -= np.einsum("k,ki", values, responses)
        x[outside] = values
        return x

    return solve
