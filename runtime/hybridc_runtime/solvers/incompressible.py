"""Stokes flow and nearly incompressible solids, as one kind of saddle point with one pressure in each cell.

The multigrid works on displacements with a moderate bulk modulus, whatever the true one: a flow gets that much added
(an augmented Lagrangian), and a solid hands the rest to a pressure. For a stable method the pressure's Schur
complement is then close to a diagonal that the cells' moduli give, on any mesh and for any Lame parameter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.compiled import CompiledAlgebra, CompiledMatrix, from_arrays
from hybridc_runtime.solvers.structure import Dilation

# Lame's lam in that block, over the viscosity or 2 mu. More makes the diagonal better and the block harder; the total
# work changes by less than 15% between 1.5 and 8.
AUGMENTATION = 3.0
STIFF = 3.5  # the same ratio, at which plain conjugate gradients take 1.4 times as many steps as for lam = mu
INNER_REDUCTION = 0.05  # of the error in each solve with that block
MOST_INNER_STEPS = 100


class Pressures(NamedTuple):
    """The system [[A, G], [-G', diag(compliance)]], where A is the given block plus G diag(weights) G'."""

    cells: np.ndarray
    gradient: sp.csr_matrix  # G'
    weights: np.ndarray
    compliance: np.ndarray
    schur: np.ndarray  # close to the Schur complement

    @property
    def gradient_factor(self) -> np.ndarray:
        """Where only the preconditioner is augmented, this factor on G makes up for the change to the load."""
        return 1 + self.weights * (self.schur - self.compliance)


def has_stiff_cells(dilation: Dilation | None, dim: int) -> bool:
    return dilation is not None and bool(_is_stiff(dilation, dim).any())


def _is_stiff(dilation: Dilation, dim: int) -> np.ndarray:
    return (dilation.bulk * dilation.shear > 0) & (np.abs(dilation.bulk) > (1 + dim * STIFF) * np.abs(dilation.shear))


def _stiffness(shear: np.ndarray, bulk: np.ndarray, dim: int) -> np.ndarray:
    """The inverse Schur complement. Without lam its eigenvalues lie between the inf-sup constant squared and 1, in
    units of the cell's volume over the viscosity; one half serves for all."""
    return 2 * dim * shear + np.maximum(bulk - shear, 0)


def solid_pressures(dilation: Dilation, dim: int) -> Pressures:
    """For a positive definite matrix. With f = A u, each cell's A - f f' / (u' f) is still semidefinite, by the
    Cauchy-Schwarz inequality; we take away a little less than that."""
    chosen = _is_stiff(dilation, dim)
    bulk, shear = np.abs(dilation.bulk[chosen]), np.abs(dilation.shear[chosen])
    left = (1 + dim * AUGMENTATION) * shear
    compliance = 1 / (bulk - left)
    schur = compliance + 1 / _stiffness(shear, left, dim)
    return Pressures(dilation.cells[chosen], dilation.forces[chosen], left - bulk, compliance, schur)


def fluid_pressures(
    dilation: Dilation, dim: int, cells: np.ndarray, gradient: sp.csr_matrix, compliance: np.ndarray
) -> Pressures | None:
    """For a system that has pressures in these cells, in any units. None if their gradient is not one."""
    place = np.full(max(dilation.cells.max(initial=0), cells.max(initial=0)) + 1, -1)
    place[dilation.cells] = np.arange(len(dilation.cells))
    if ((own := place[cells]) < 0).any():
        return None
    forces, bulk, shear = dilation.forces[own], np.abs(dilation.bulk[own]), np.abs(dilation.shear[own])
    pairs = (gradient, gradient), (forces, forces), (gradient, forces)
    given, known, both = (first.multiply(second) @ np.ones(forces.shape[1]) for first, second in pairs)
    if not ((both**2 > 0.25 * given * known) & (shear > 0)).all():
        return None
    bulk, shear = bulk * known / given, shear * known / given
    wanted = np.maximum((1 + dim * AUGMENTATION) * shear - bulk, 0)
    # The true compliance stays exact: adding the constraint also takes a share of the pressure out of the first rows.
    weights = wanted / (1 + wanted * compliance)
    schur = compliance + (1 - weights * compliance) / (_stiffness(shear, bulk, dim) + weights)
    return Pressures(cells, gradient, weights, compliance, schur)


def augmented(algebra: Algebra, matrix: sp.csr_matrix, pressures: Pressures, sign: float) -> sp.csr_matrix | None:
    """The matrix plus sign G diag(weights) G', on its own pattern, which keeps its dense blocks, if it fits."""
    assert isinstance(algebra, CompiledAlgebra)
    gradient = pressures.gradient
    change = CompiledMatrix(gradient.T.tocsr() @ (sp.diags(sign * pressures.weights) @ gradient), algebra.native)
    if (values := algebra.matrix(matrix).plus(change)) is None:
        return None
    return from_arrays(values, matrix.indices, matrix.indptr, matrix.shape[1])
