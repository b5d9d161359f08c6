"""One level of smoothed aggregation from PyAMG's parts. Its own driver is slower, and draws global random numbers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra, Matrix, norm
from hybridc_runtime.solvers.first_coarsening import Coarsening
from hybridc_runtime.solvers.scaling import diagonal_scaling

STRONG = 0.25  # a connection, as a share of the strongest one in its row


def coarsen_algebraically(algebra: Algebra, matrix: Matrix, block: int, modes: np.ndarray) -> Coarsening | None:
    """None if aggregation does not shrink the matrix."""
    from pyamg.aggregation.aggregate import standard_aggregation
    from pyamg.aggregation.tentative import fit_candidates

    for threshold in (STRONG, 0.0):
        aggregates, roots = standard_aggregation(_strong_connections(matrix, block, threshold))
        if 0 < len(roots) * modes.shape[1] < 0.7 * matrix.rows:
            break
    else:
        return None
    tentative, coarse_modes = fit_candidates(aggregates, modes)
    tentative = sp.csr_matrix(tentative.tocsr())
    diagonal = matrix.diagonal()
    inverse = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
    step = matrix.times(algebra.matrix(tentative))
    step.data *= np.repeat(inverse * (-4 / 3 / _spectral_radius(matrix, inverse)), np.diff(step.indptr))
    return Coarsening(tentative + step, modes.shape[1], coarse_modes)


def _strong_connections(matrix: Matrix, block: int, threshold: float) -> sp.csr_matrix:
    from pyamg.strength import classical_strength_of_connection

    scaled = diagonal_scaling(matrix.diagonal()).apply(matrix.narrow)
    if block == 1:  # a positive entry does not pull two values together
        return classical_strength_of_connection(scaled, threshold, norm="min" if threshold else "abs")
    scaled.data **= 2
    blocks = scaled.tobsr((block, block))
    size = matrix.rows // block
    norms = sp.csr_matrix((np.sqrt(blocks.data.sum(axis=(1, 2))), blocks.indices, blocks.indptr), shape=(size, size))
    return classical_strength_of_connection(norms, threshold)


def _spectral_radius(matrix: Matrix, inverse_diagonal: np.ndarray) -> float:
    root = np.sqrt(np.abs(inverse_diagonal))
    vector = np.random.default_rng(0).uniform(-1, 1, matrix.rows)
    for _ in range(10):
        vector /= norm(vector) or 1.0
        vector = root * matrix.multiply(root * vector)
    return max(norm(vector), 1.0)
