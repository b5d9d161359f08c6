"""Sparse factorisations from SciPy and, if it is installed, cvxopt, behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp


class ZeroPivot(Exception):
    """The factorisation broke down."""


@dataclass(frozen=True)
class Factors:
    library: str
    solve: Callable[[np.ndarray], np.ndarray]


def load_cvxopt() -> ModuleType | None:
    try:
        import cvxopt
        import cvxopt.cholmod
        import cvxopt.umfpack
    except ImportError:
        return None
    return cvxopt


def is_symmetric(matrix: sp.csr_matrix, scales: np.ndarray | float = 1.0) -> bool:
    """Whether the matrix is symmetric up to round-off, by one random product. `scales` give it entries of order 1."""
    probe = scales * np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    product = scales * (matrix @ probe)
    return bool(np.abs(product - scales * (matrix.T @ probe)).max() <= 1e-10 * np.abs(product).max())


def factor_on_diagonal(
    matrix: sp.csr_matrix, dim: int, find_order: Callable[[], np.ndarray | None], penalised: bool = False
) -> Factors:
    """Factor with diagonal pivots, which keeps the fill of a symmetric ordering.

    On a `penalised` matrix UMFPACK would refuse those pivots and fill in many times over.
    """
    cvxopt = load_cvxopt()
    if cvxopt is not None:
        if is_symmetric(matrix):
            with suppress(ZeroPivot):  # not definite
                return _cholmod(cvxopt, matrix, find_order() if dim > 2 else None)  # in 2D its own order is as good
        if not penalised:
            return _umfpack(cvxopt, matrix)
    unpivoted: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    order = find_order()
    if order is None:
        return _superlu(matrix, permc_spec="MMD_AT_PLUS_A", **unpivoted)
    ordered = _superlu(matrix[order][:, order], permc_spec="NATURAL", **unpivoted)

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty(len(rhs))
        x[order] = ordered.solve(rhs[order])
        return x

    return Factors(ordered.library, solve)


def factor_with_pivoting(matrix: sp.csr_matrix) -> Factors:
    """Factor with partial pivoting: slower, but stable for any matrix."""
    return _superlu(matrix, permc_spec="COLAMD")


def factor_incompletely(matrix: sp.csr_matrix) -> Factors:
    """Threshold ILU, for a scaled matrix."""
    return _superlu(matrix, "spilu", drop_tol=1e-4, fill_factor=15, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


def _superlu(matrix: sp.csr_matrix, driver: str = "splu", **options: Any) -> Factors:
    import scipy.sparse.linalg

    if matrix.nnz >= 2**31:
        raise MemoryError("SuperLU has 32-bit indices")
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
    return Factors("SuperLU", lambda rhs: factors.solve(rhs, "T"))


def _to_cvxopt(cvxopt: ModuleType, entries: sp.coo_matrix) -> Any:
    """The transpose: cvxopt stores columns, and inserts fastest when they come in order."""
    rows, columns = (cvxopt.matrix(index.astype(np.int64)) for index in (entries.col, entries.row))
    return cvxopt.spmatrix(cvxopt.matrix(entries.data), rows, columns, entries.shape)


def _cholmod(cvxopt: ModuleType, matrix: sp.csr_matrix, order: np.ndarray | None) -> Factors:
    lower = _to_cvxopt(cvxopt, sp.triu(matrix, format="coo"))
    factors = cvxopt.cholmod.symbolic(lower, **({} if order is None else {"p": cvxopt.matrix(order.astype(np.int64))}))
    try:
        cvxopt.cholmod.numeric(lower, factors)
    except ArithmeticError as error:
        raise ZeroPivot from error

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = cvxopt.matrix(np.ascontiguousarray(rhs))
        cvxopt.cholmod.solve(factors, x)
        return np.array(x).reshape(rhs.shape)

    return Factors("CHOLMOD", solve)


def _umfpack(cvxopt: ModuleType, matrix: sp.csr_matrix) -> Factors:
    transpose = _to_cvxopt(cvxopt, matrix.tocoo())
    try:
        factors = cvxopt.umfpack.numeric(transpose, cvxopt.umfpack.symbolic(transpose))
    except ArithmeticError as error:
        raise ZeroPivot from error

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = cvxopt.matrix(np.ascontiguousarray(rhs))
        cvxopt.umfpack.solve(transpose, factors, x, trans="T")
        return np.array(x).reshape(rhs.shape)

    return Factors("UMFPACK", solve)
