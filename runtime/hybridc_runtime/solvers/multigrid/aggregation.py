"""One level of smoothed aggregation. aggregation.c does the work."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.compiled import CompiledAlgebra, CompiledMatrix, Struct, from_blocks
from hybridc_runtime.solvers.multigrid.coarsening import Coarsening, coarsening_library

STRONG = 0.25  # a connection, as a share of the strongest one in its row
POWER_STEPS = 8


def aggregate(algebra: CompiledAlgebra, matrix: CompiledMatrix, modes: np.ndarray) -> Coarsening:
    """For a matrix of dense blocks, and modes by node. If nothing aggregates, the prolongation is empty."""
    native, scale = coarsening_library(algebra.team), matrix.unit_scales
    nodes, block, count = modes.shape
    own = np.empty(nodes, np.int32)
    state = Struct(native, "Aggregation", matrix=matrix, block=block, modes=count, scale=scale, aggregate=own)
    state.set(strength=np.empty(matrix.csr.nnz // block**2, np.float32))
    for state.c.threshold in (STRONG, 0.0):
        aggregates = native.share("find_aggregates", state.c)
        if 0 < aggregates * count < 0.7 * matrix.rows:
            break
    else:
        own[:], aggregates = -1, 0
    coarse_modes, starts = np.zeros((aggregates, count, count)), np.zeros(nodes + 1, np.int64)
    state.set(tentative=modes * (scale != 0).reshape(nodes, block, 1), starts=starts)
    native.call("orthonormalise_modes", state.c, aggregates, coarse_modes, np.empty(aggregates))
    native.share("count_smoothed", state.c)
    entries = np.cumsum(starts, out=starts)[-1] * block * count
    column, value = np.empty(entries, np.int32), np.empty(entries)
    state.set(column=column, value=value, damping=4 / 3 / _spectral_radius(algebra, matrix, scale * np.abs(scale)))
    native.share("fill_smoothed", state.c)
    return Coarsening(from_blocks(value, column, starts, (block, count), aggregates * count), coarse_modes)


def _spectral_radius(algebra: CompiledAlgebra, matrix: CompiledMatrix, inverse_diagonal: np.ndarray) -> float:
    """Of D^-1 A, by powers of the similar matrix D^-1/2 A D^-1/2."""
    root = np.sqrt(np.abs(inverse_diagonal))
    vector, image = root * (np.random.default_rng(0).random(matrix.rows) - 0.5), np.empty(matrix.rows)
    for _ in range(POWER_STEPS - 1):
        np.multiply(matrix.multiply(vector, image), inverse_diagonal, out=vector)
    before = algebra.norm(np.divide(vector, root, out=np.zeros(len(root)), where=root > 0))
    return max(algebra.norm(root * matrix.multiply(vector, image)) / (before or 1.0), 1.0)
