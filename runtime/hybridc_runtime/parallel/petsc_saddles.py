"""The saddle points of solvers/incompressible.py as PETSc matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.parallel.layout import RankLayout
from hybridc_runtime.parallel.libraries import petsc
from hybridc_runtime.parallel.matrices import DistributedMatrix, Mat, arrays_of, diagonal_matrix
from hybridc_runtime.solvers.incompressible import FlowBlocks, SolidBlocks
from hybridc_runtime.solvers.scaling import Scaling

_CLOSED_BOX = 1e-7  # a uniform pressure of unit length whose scaled force is shorter than this moves nothing


class Saddle(NamedTuple):
    """The scaled matrix [[A, G], [G', -C]] from which a preconditioner is made."""

    matrix: Mat
    scaling: Scaling  # of the displacements or velocities in it
    schur: np.ndarray  # close to minus the Schur complement, for this rank's pressures
    compliance: float = 0.0  # the least entry of C
    # In a closed box a constant pressure moves nothing. With this multiple v of it, the inverse complement gains v v'.
    constant: np.ndarray | None = None


def flow_saddle(layout: RankLayout, blocks: FlowBlocks, scaling: Scaling, is_pressure: np.ndarray) -> Saddle:
    """`scaling` makes the flow's matrix symmetric."""
    columns = scaling.columns.copy()
    columns[is_pressure] *= blocks.pressures.gradient_factor
    matrix = DistributedMatrix(layout, blocks.augmented.csr)
    matrix.scale(scaling.rows, columns)
    return Saddle(matrix.sparse, scaling, blocks.pressures.schur)


def solid_saddle(layout: RankLayout, blocks: SolidBlocks) -> Saddle:
    """A nest of four matrices. Each rank's pressures follow its displacements."""
    comm, gradient, total = layout.comm, blocks.gradient, int(layout.starts[-1])
    block = DistributedMatrix(layout, blocks.block.csr)
    block.scale(blocks.scaling.rows, blocks.scaling.columns)
    count = gradient.shape[0]
    rows = sp.csr_matrix(
        (gradient.data, layout.row_numbers()[gradient.indices], gradient.indptr), (count, total)
    ).copy()
    rows.sum_duplicates()
    divergence = petsc().Mat().createAIJ(((count, None), (layout.owned, total)), csr=arrays_of(rows), comm=comm)
    nest = [
        [block.sparse, divergence.transpose(petsc().Mat())],
        [divergence, diagonal_matrix(-blocks.compliance, comm)],
    ]
    constant = None
    if layout.length(layout.collected(gradient.T @ blocks.constant)) < _CLOSED_BOX:
        constant = blocks.constant / layout.dot(blocks.compliance, blocks.constant**2) ** 0.5
    least_compliance = min(layout.least(blocks.compliance), 1.0)
    return Saddle(petsc().Mat().createNest(nest, comm=comm), blocks.scaling, np.ones(count), least_compliance, constant)
