"""Direct solves: factor a nearby matrix that is cheap to factor, and refine the difference away."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra, norm
from hybridc_runtime.solvers.bordering import bordered
from hybridc_runtime.solvers.factors import Factors, ZeroPivot, factor_on_diagonal, factor_with_pivoting
from hybridc_runtime.solvers.krylov import EPSILON, Operator, gmres
from hybridc_runtime.solvers.ordering import dissect
from hybridc_runtime.solvers.singularity import SINGULAR, check_known_modes, singular_error, warn_if_nearly_singular
from hybridc_runtime.solvers.system import System

CONSTRAINT_SHIFT = 1e-8  # balances the change to the matrix against the growth in the factors
BORDER_SHIFT = 1e-13  # makes the matrix without its dense rows invertible
SUSPICIOUS = 1e-9  # a smallest singular value that calls for a look at the near-null space


class Direct:
    """Factors of a matrix that has been shown not to be singular."""

    def __init__(self, system: System) -> None:
        self._system = system
        mode = None
        for factors in _candidates(system):
            smallest, mode = self._smallest_singular_value(factors)
            if smallest < SUSPICIOUS:
                check_known_modes(system)
            if smallest > SINGULAR:
                break
        else:
            check_known_modes(system)
            raise singular_error(system.structure, mode)
        warn_if_nearly_singular(smallest)
        self._factors = factors
        self.name = f"direct ({factors.library})"

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution, and no iterations: refinement is not counted."""
        scaling = self._system.scaling
        x, _ = _refine(self._system.multiply_scaled, self._factors.solve, scaling.rows * rhs, tolerance or 0.0)
        return scaling.columns * x, 0

    def _smallest_singular_value(self, factors: Factors) -> tuple[float, np.ndarray]:
        """An estimate by inverse iteration, with its vector; 0 if these factors cannot solve with the matrix."""
        mode = factors.solve(np.random.default_rng(0).uniform(-1, 1, self._system.matrix.rows))
        mode /= norm(mode)
        image, residual = _refine(self._system.multiply_scaled, factors.solve, mode, 1e-6)
        size = norm(image)
        return (1 / size if size > 0 and residual <= max(1e-6, min(0.3, 100 * EPSILON * size)) else 0.0), mode


def _refine(multiply: Operator, invert: Operator, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Solve with a nearly exact inverse, to the relative tolerance or to round-off. Returns x and its residual."""
    x = invert(rhs)
    residual = rhs - multiply(x)
    size, rhs_size = norm(residual), norm(rhs)
    for _ in range(8):
        target = max(tolerance * rhs_size, 2 * EPSILON * (norm(x) + rhs_size))
        if not size > target:
            break
        better = x + gmres(Algebra(), multiply, invert, residual, max(target / 2, 1e-8 * size), 20)
        residual = rhs - multiply(better)
        previous, size = size, norm(residual)
        if not size < previous:
            return x, previous
        x = better
        if size > previous / 4:
            break
    return x, size


def _candidates(system: System) -> Iterator[Factors]:
    """Approximate inverses of the scaled matrix, from the fastest to the most stable."""
    matrix, scaling, border = system.matrix.csr, system.scaling, system.border
    core, constraints = scaling.apply(matrix), scaling.depth[~border] > 0
    if border.any():
        core = core[~border][:, ~border] + BORDER_SHIFT * sp.identity(len(constraints), format="csr")
    inside = np.flatnonzero(~border)

    def factor_rows(part: sp.csr_matrix, rows: np.ndarray | slice) -> Factors:
        order = partial(dissect, part, system.structure, inside[rows])
        return factor_on_diagonal(part, system.structure.dim, order, penalised=bool(constraints.any()))

    for factor in (lambda: _penalised(core, constraints, factor_rows), lambda: factor_with_pivoting(core)):
        try:
            factors = factor()
            if border.any():
                factors = Factors(factors.library, bordered(matrix, border, factors.solve, scaling))
        except ZeroPivot:
            continue
        yield factors


def _penalised(
    matrix: sp.csr_matrix, constraints: np.ndarray, factor: Callable[[sp.csr_matrix, np.ndarray | slice], Factors]
) -> Factors:
    """A small diagonal on the constraints lets them be eliminated first, and then nothing needs pivoting."""
    if not constraints.any():
        return factor(matrix, slice(None))
    free, tied = np.flatnonzero(~constraints), np.flatnonzero(constraints)
    upper, lower = matrix[free], matrix[tied]
    corner = lower[:, tied]
    diagonal = corner.diagonal()
    if not len(free) or abs(corner - sp.diags(diagonal)).max() > 1e-3 * CONSTRAINT_SHIFT:
        return factor((matrix + sp.diags(CONSTRAINT_SHIFT * constraints)).tocsr(), slice(None))
    weights = 1 / np.maximum(diagonal, CONSTRAINT_SHIFT)
    gradient, divergence = upper[:, tied], lower[:, free]
    reduced = (upper[:, free] - gradient @ sp.diags(weights) @ divergence).tocsr()
    reduced.sort_indices()
    inner = factor(reduced, free)

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        x[free] = inner.solve(rhs[free] - gradient @ (weights * rhs[tied]))
        x[tied] = weights * (rhs[tied] - divergence @ x[free])
        return x

    return Factors(inner.library, solve)
