"""Direct solves. The factors are those of a nearby matrix that is cheap to factor; refinement removes the difference."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.solvers.factors import Factors, ZeroPivot, factor_on_diagonal, factor_with_pivoting
from hybridc_runtime.solvers.krylov import EPSILON, norm, refine
from hybridc_runtime.solvers.scaling import Scaling
from hybridc_runtime.solvers.singularity import check_known_modes, singular_error
from hybridc_runtime.solvers.structure import Structure

CONSTRAINT_SHIFT = 1e-8  # balances the change to the matrix against the growth in the factors
BORDER_SHIFT = 1e-13  # makes the matrix without its dense rows invertible
MAX_BORDER = 64
# Bounds on the smallest singular value of the scaled matrix.
SINGULAR, INACCURATE, SUSPICIOUS = 5 * EPSILON, 1e-13, 1e-9


class Direct:
    """Factors of a matrix that has been shown not to be singular."""

    iterations = 0

    def __init__(self, matrix: sp.csr_matrix, structure: Structure, scaling: Scaling) -> None:
        self._scaling = scaling
        self._scaled = scaling.apply(matrix)
        mode = None
        for factors in _candidates(self._scaled, scaling.depth):
            smallest, mode = self._smallest_singular_value(factors)
            if smallest < SUSPICIOUS:
                check_known_modes(matrix, structure, scaling)
            if smallest > SINGULAR:
                break
        else:
            check_known_modes(matrix, structure, scaling)
            raise singular_error(structure, mode)
        if smallest < INACCURATE:
            warnings.warn(
                f"The global system is nearly singular (condition number about {1 / smallest:.0e} after scaling), so "
                "the solution may have few correct digits. Check the boundary conditions and the coefficients.",
                HybridcWarning,
                stacklevel=2,
            )
        self._factors = factors
        self.name = f"direct ({factors.library})"

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> np.ndarray:
        x, _ = refine(self._scaled.dot, self._factors.solve, self._scaling.rows * rhs, tolerance or 0.0)
        return self._scaling.columns * x

    def _smallest_singular_value(self, factors: Factors) -> tuple[float, np.ndarray]:
        """An estimate by inverse iteration, with its vector; 0 if these factors cannot solve with the matrix."""
        with np.errstate(all="ignore"):
            mode = factors.solve(np.random.default_rng(0).uniform(-1, 1, self._scaled.shape[0]))
            mode /= norm(mode)
            image, residual = refine(self._scaled.dot, factors.solve, mode, 1e-6)
            size = norm(image)
        return (1 / size if size > 0 and residual <= max(1e-6, min(0.3, 100 * EPSILON * size)) else 0.0), mode


def find_border(matrix: sp.csr_matrix, depth: np.ndarray) -> np.ndarray:
    """Mask of the few rows and columns that are dense, or that constrain constraints."""
    size = matrix.shape[0]
    counts = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    dense = counts > max(4 * size**0.5, 10 * matrix.nnz / size)
    for border in (dense | (depth > 1), dense):
        if border.sum() <= min(MAX_BORDER, size - 1):
            return border
    return np.zeros(size, bool)


def _candidates(scaled: sp.csr_matrix, depth: np.ndarray) -> Iterator[Factors]:
    """Approximate inverses, from the fastest to the most stable."""
    border = find_border(scaled, depth)
    core, constraints = scaled, depth[~border] > 0
    if border.any():
        core = scaled[~border][:, ~border] + BORDER_SHIFT * sp.identity(len(constraints), format="csr")
    for factor in (lambda: _penalised(core, constraints), lambda: factor_with_pivoting(core)):
        try:
            yield bordered(scaled, border, factor()) if border.any() else factor()
        except ZeroPivot:
            continue


def _penalised(matrix: sp.csr_matrix, constraints: np.ndarray) -> Factors:
    """A small diagonal on the constraints lets them be eliminated first, and then nothing needs pivoting."""
    if not constraints.any():
        return factor_on_diagonal(matrix)
    free, tied = np.flatnonzero(~constraints), np.flatnonzero(constraints)
    upper, lower = matrix[free], matrix[tied]
    corner = lower[:, tied]
    diagonal = corner.diagonal()
    if not len(free) or abs(corner - sp.diags(diagonal)).max() > 1e-3 * CONSTRAINT_SHIFT:
        return factor_on_diagonal((matrix + sp.diags(CONSTRAINT_SHIFT * constraints)).tocsr())
    weights = 1 / np.maximum(diagonal, CONSTRAINT_SHIFT)
    gradient, divergence = upper[:, tied], lower[:, free]
    reduced = (upper[:, free] - gradient @ sp.diags(weights) @ divergence).tocsr()
    reduced.sort_indices()
    inner = factor_on_diagonal(reduced)

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        x[free] = inner.solve(rhs[free] - gradient @ (weights * rhs[tied]))
        x[tied] = weights * (rhs[tied] - divergence @ x[free])
        return x

    return Factors(inner.library, solve)


def bordered(matrix: sp.csr_matrix, border: np.ndarray, core: Factors) -> Factors:
    """Extend an inverse of the matrix without its border by the border's small, dense Schur complement."""
    inside, outside = np.flatnonzero(~border), np.flatnonzero(border)
    rows = matrix[outside]
    bottom = rows[:, inside]
    responses = np.array([core.solve(column) for column in matrix[:, outside].toarray()[inside].T.copy()])
    try:
        inverse = np.linalg.inv(rows[:, outside].toarray() - bottom @ responses.T)
    except np.linalg.LinAlgError as error:
        raise ZeroPivot from error

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        inner = core.solve(rhs[inside])
        x[outside] = inverse @ (rhs[outside] - bottom @ inner)
        x[inside] = inner - np.einsum("k,ki", x[outside], responses)
        return x

    return Factors(core.library, solve)
