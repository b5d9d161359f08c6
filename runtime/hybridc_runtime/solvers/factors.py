"""SciPy's SuperLU: incomplete factors, and complete ones on a machine that cannot build the multifrontal solver."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import SolveError

ASYMMETRY = 1e-10  # far above rounding, and too little to disturb conjugate gradients
INDEX_LIMIT = 2**31  # SuperLU starts with room for `fill_factor` times the entries, and counts that in 32 bits
DEFAULT_FILL_FACTOR = 30

_own = threading.local()


class ZeroPivot(Exception):
    """The factorisation broke down."""


class SuperLU:
    """SciPy frees the factors only in the thread that made them. Those that are dropped elsewhere go back to
    it, and are freed when it next factors."""

    def __init__(self, factors: Any) -> None:
        self._factors, self._thread = factors, threading.get_ident()
        self._dropped: list[Any] = _own.dropped

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._factors.solve(rhs, "N" if transposed else "T")

    def __del__(self, current_thread: Any = threading.get_ident) -> None:
        if current_thread() != self._thread:
            self._dropped.append(self._factors)


def is_symmetric(matrix: sp.csr_matrix, scales: np.ndarray | float = 1.0) -> bool:
    """Whether the matrix is symmetric up to round-off, by one random product. `scales` give it entries of order 1."""
    probe = scales * np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    product = scales * (matrix @ probe)
    return bool(np.abs(product - scales * (matrix.T @ probe)).max() <= ASYMMETRY * np.abs(product).max())


def factor_completely(matrix: sp.csr_matrix) -> SuperLU:
    """Threshold pivoting that prefers the diagonal, for a scaled matrix."""
    return _superlu(matrix, "splu", permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})


def factor_incompletely(matrix: sp.csr_matrix) -> SuperLU:
    """Threshold ILU, for a scaled matrix."""
    return _superlu(matrix, "spilu", drop_tol=1e-4, fill_factor=15, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


def _superlu(matrix: sp.csr_matrix, driver: str, **options: Any) -> SuperLU:
    import scipy.sparse.linalg

    limit = INDEX_LIMIT // options.get("fill_factor", DEFAULT_FILL_FACTOR)
    if matrix.nnz >= limit:
        raise SolveError(
            f"The global matrix has {matrix.nnz:,} entries, and the 32-bit indices of SciPy's SuperLU allow {limit:,}. "
            "linear_solver='direct' has no such limit where there is a C compiler."
        )
    vars(_own).setdefault("dropped", []).clear()
    # The CSR arrays are the transpose in CSC, so nothing is converted.
    data = matrix.data if matrix.has_canonical_format else matrix.data.copy()  # SciPy would sort it in place
    transpose = sp.csc_matrix((data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), shape=matrix.shape)
    try:
        # In this thread, although Ctrl-C must wait: SciPy ties the factors' memory to the thread that made them,
        # and a thread that still holds some corrupts a fork or the interpreter's exit.
        factors = getattr(scipy.sparse.linalg, driver)(transpose, **options)
    except RuntimeError as error:
        if "singular" in str(error):
            raise ZeroPivot from error
        raise MemoryError(str(error)) from error
    return SuperLU(factors)
