"""Approximate inverses of a whole scaled system: multigrid where it has a diagonal, with blocks for the rest."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.bordering import BORDER_SHIFT, with_border
from hybridc_runtime.solvers.krylov import LinearMap
from hybridc_runtime.solvers.multigrid import Hierarchy
from hybridc_runtime.solvers.scaling import rescaled
from hybridc_runtime.solvers.system import LinearSystem

SCHUR_SAMPLES = 8


def block_preconditioner(system: LinearSystem) -> LinearMap:
    """It is block triangular in the unknowns with a diagonal and the constraints on them."""
    csr, scaling, border = system.matrix.csr, system.scaling, system.border
    is_free, tied = ~border & (scaling.depth == 0), np.flatnonzero(~border & (scaling.depth > 0))
    invert = _scaled_cycle(system, is_free)
    if len(tied):
        gradient = rescaled(csr[:, tied], scaling.rows, scaling.columns[tied])
        divergence = rescaled(csr[tied], scaling.rows[tied], scaling.columns)
        gradient_times, divergence_times = (system.algebra.matrix(part).multiply for part in (gradient, divergence))
        # An inf-sup stable Schur complement is close to its diagonal, which a few random signs are enough to find.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SCHUR_SAMPLES, len(tied)))
        schur = -np.mean([sample * divergence_times(invert(gradient_times(sample))) for sample in signs], axis=0)
        invert = triangular(invert, gradient_times, tied, np.maximum(schur, 0.3 * abs(np.median(schur)) or 1.0))
    return with_border(csr, border, scaling, system.multiply_scaled, invert) if border.any() else invert


def triangular(invert: LinearMap, gradient: LinearMap, tied: np.ndarray, schur: np.ndarray) -> LinearMap:
    """Solves for the `tied` unknowns with a diagonal, and then for those that `invert` knows."""

    def solve(rhs: np.ndarray) -> np.ndarray:
        multipliers = rhs[tied] / schur
        x = invert(rhs - gradient(multipliers))
        x[tied] = multipliers
        return x

    return solve


def _scaled_cycle(system: LinearSystem, is_free: np.ndarray) -> LinearMap:
    """The hierarchy is built in the unknowns' own units, where the near-null space is known."""
    if not is_free.any():
        return np.zeros_like
    rows, columns = system.scaling.rows, system.scaling.columns
    shift = BORDER_SHIFT if system.border.any() else 0.0
    cycle = Hierarchy(system.algebra, system.matrix, system.structure, False, None if is_free.all() else is_free, shift)
    return lambda rhs: cycle(rhs / rows) / columns
