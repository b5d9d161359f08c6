"""Dense rows and columns, such as a global multiplier's, are kept out of factors and hierarchies."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.factors import ZeroPivot
from hybridc_runtime.solvers.krylov import Operator
from hybridc_runtime.solvers.scaling import Scaling, rescaled

MAX_BORDER = 64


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


def bordered(matrix: sp.csr_matrix, border: np.ndarray, invert: Operator, scaling: Scaling) -> Operator:
    """Extend an inverse of the scaled matrix without its border by the border's small, dense Schur complement."""
    inside, outside = np.flatnonzero(~border), np.flatnonzero(border)
    rows = rescaled(matrix[outside], scaling.rows[outside], scaling.columns).toarray()
    columns = rescaled(matrix[:, outside], scaling.rows, scaling.columns[outside]).toarray().T
    bottom = rows[:, inside]
    responses = np.array([invert(column[inside]) for column in columns])
    try:
        inverse = np.linalg.inv(rows[:, outside] - np.einsum("ik,jk->ij", bottom, responses))
    except np.linalg.LinAlgError as error:
        raise ZeroPivot from error

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty(len(rhs))
        inner = invert(rhs[inside])
        x[outside] = inverse @ (rhs[outside] - np.einsum("ik,k", bottom, inner))
        x[inside] = inner - np.einsum("k,ki", x[outside], responses)
        return x

    return solve
