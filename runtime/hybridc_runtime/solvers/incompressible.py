"""Stokes flow and nearly incompressible solids, as one kind of saddle point with one pressure in each cell.

The multigrid works on displacements with a moderate bulk modulus, whatever the true one: a flow gets that much added
(an augmented Lagrangian), and a solid hands the rest to a pressure. For a stable method the pressure's Schur
complement is then close to a diagonal that the cells' moduli give, on any mesh and for any Lame parameter. See Benzi
and Olshanskii, SIAM J. Sci. Comput. 28 (2006).

This module finds the pressures and makes the blocks; saddle.py and PETSc iterate on them. A process has the pressures
of its own cells, and G' has the shape (those pressures, rows that the process holds). The functions that take a system
are collective, and return None in all processes or in none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.algebra import SparseMatrix
from hybridc_runtime.solvers.compiled import CompiledAlgebra, CompiledMatrix, from_arrays
from hybridc_runtime.solvers.scaling import Scaling, diagonal_scaling, rescaled
from hybridc_runtime.solvers.structure import Dilation
from hybridc_runtime.solvers.system import LinearSystem

# Lame's lam in that block, over the viscosity or 2 mu. More makes the diagonal better and the block harder; the total
# work changes by less than 15% between 1.5 and 8.
AUGMENTATION = 3.0
STIFF = 3.5  # the same ratio, at which plain conjugate gradients take 1.4 times as many steps as for lam = mu
INNER_REDUCTION = 0.05  # of the error in each solve with that block
MOST_INNER_STEPS = 100
BORDER_NOISE = 1e-8  # in the largest scaled row of the border, which sums the rounding of the whole mesh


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


class FlowBlocks(NamedTuple):
    """A flow's pressures, and its matrix with the velocities' block augmented."""

    pressures: Pressures
    augmented: SparseMatrix


class SolidBlocks(NamedTuple):
    """[[A, G], [-G', diag(compliance)]], scaled so that the pressures' Schur complement is about the identity."""

    block: SparseMatrix  # A, before its scaling
    scaling: Scaling
    gradient: sp.csr_matrix  # G', scaled
    compliance: np.ndarray
    constant: np.ndarray  # a uniform pressure, of unit length


def pressure_rows(system: LinearSystem, border: np.ndarray) -> np.ndarray | None:
    """Their mask, if the scaled matrix is [[A, G], [-G', C]] with symmetric A and C and one pressure in each cell.

    The dense rows in the mask `border` may touch only C.
    """
    unknowns, scaling, layout = system.structure.unknowns(), system.scaling, system.layout
    is_cell = unknowns.node_entity_dim == system.structure.dim
    node_sizes = np.diff(unknowns.node_starts)
    is_pressure = np.repeat(is_cell, node_sizes)
    is_velocity = ~is_pressure & ~border
    is_unsuited = (node_sizes[is_cell] > 1).any() or border[is_pressure].any() or scaling.depth[is_velocity].any()
    if layout.anywhere(is_unsuited) or not layout.anywhere(is_pressure.any()):
        return None
    if not _common_sign(system, is_velocity):
        return None
    if layout.anywhere(border.any()):
        velocities = layout.random().uniform(-1, 1, len(border)) * is_velocity
        if layout.largest(np.abs(system.multiply_scaled(velocities)[border])) > BORDER_NOISE:
            return None
    return is_pressure if system.is_symmetric_with(1.0 * is_velocity - is_pressure) else None


def flow_blocks(system: LinearSystem, is_pressure: np.ndarray, border: np.ndarray) -> FlowBlocks | None:
    """For the rows that `pressure_rows` found. None if their coupling to the velocities is no gradient."""
    structure, scaling, layout, share = system.structure, system.scaling, system.layout, system.matrix.csr
    dilation = structure.dilation(False)
    if not layout.everywhere(dilation is not None) or dilation is None:
        return None
    is_velocity = ~is_pressure & ~border
    held_rows = layout.own_rows(np.arange(share.shape[0]))[is_pressure]
    # By the symmetry, the scaled gradient is minus the transposed divergence.
    gradient = rescaled(share[held_rows], -scaling.rows[is_pressure], layout.with_ghosts(1.0 * is_velocity)).copy()
    gradient.eliminate_zeros()
    compliance = np.abs(system.matrix.diagonal() * scaling.rows * scaling.columns)[is_pressure]
    unknowns = structure.unknowns()
    cells = unknowns.node_entity[unknowns.node_entity_dim == structure.dim]
    pressures = _fluid_pressures(dilation, structure.dim, cells, gradient, compliance)
    if not layout.everywhere(pressures is not None) or pressures is None:
        return None
    augmented = _augmented(system, pressures, _common_sign(system, is_velocity))
    return None if augmented is None else FlowBlocks(pressures, augmented)


def has_stiff_sample(system: LinearSystem) -> bool:
    """Whether a sample of the cells, which costs little, holds a nearly incompressible one."""
    dilation = system.structure.dilation(True)
    return system.layout.anywhere(dilation is not None and _is_stiff(dilation, system.structure.dim).any())


def solid_blocks(system: LinearSystem) -> SolidBlocks | None:
    """For a definite system. None unless some cells are nearly incompressible."""
    structure, layout = system.structure, system.layout
    dilation = structure.dilation(False)
    if not layout.everywhere(dilation is not None) or dilation is None:
        return None
    pressures = _solid_pressures(dilation, structure.dim)
    if not layout.anywhere(len(pressures.cells) > 0):
        return None
    block = _augmented(system, pressures, _common_sign(system, slice(None)))
    if block is None:
        return None
    scaling = diagonal_scaling(block.diagonal())
    gradient = rescaled(pressures.gradient, pressures.schur**-0.5, layout.with_ghosts(scaling.columns))
    constant = structure.unknowns().mesh.cell_volumes[pressures.cells] * pressures.schur**0.5
    constant /= layout.length(constant)
    return SolidBlocks(block, scaling, gradient, pressures.compliance / pressures.schur, constant)


def _common_sign(system: LinearSystem, rows: np.ndarray | slice) -> float:
    """That of these rows' diagonal, or 0 if they have both signs or there are none."""
    signs = np.sign(system.scaling.rows[rows])
    least = system.layout.least(signs)
    return least if least == system.layout.largest(signs) else 0.0


def _is_stiff(dilation: Dilation, dim: int) -> np.ndarray:
    return (dilation.bulk * dilation.shear > 0) & (np.abs(dilation.bulk) > (1 + dim * STIFF) * np.abs(dilation.shear))


def _stiffness(shear: np.ndarray, bulk: np.ndarray, dim: int) -> np.ndarray:
    """The inverse Schur complement. Without lam its eigenvalues lie between the inf-sup constant squared and 1, in
    units of the cell's volume over the viscosity; one half serves for all."""
    return 2 * dim * shear + np.maximum(bulk - shear, 0)


def _solid_pressures(dilation: Dilation, dim: int) -> Pressures:
    """For a positive definite matrix. With f = A u, each cell's A - f f' / (u' f) is still semidefinite, by the
    Cauchy-Schwarz inequality; we take away a little less than that."""
    chosen = _is_stiff(dilation, dim)
    bulk, shear = np.abs(dilation.bulk[chosen]), np.abs(dilation.shear[chosen])
    left = (1 + dim * AUGMENTATION) * shear
    compliance = 1 / (bulk - left)
    schur = compliance + 1 / _stiffness(shear, left, dim)
    return Pressures(dilation.cells[chosen], dilation.forces[chosen], left - bulk, compliance, schur)


def _fluid_pressures(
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


def _augmented(system: LinearSystem, pressures: Pressures, sign: float) -> SparseMatrix | None:
    """The matrix plus sign G diag(weights) G', on its own pattern, which keeps its dense blocks, if it fits."""
    algebra, share, gradient = system.algebra, system.matrix.csr, pressures.gradient
    values = None
    if sign and isinstance(algebra, CompiledAlgebra):
        change = CompiledMatrix(gradient.T.tocsr() @ (sp.diags(sign * pressures.weights) @ gradient), algebra.native)
        values = algebra.matrix(share).plus(change)
    if not system.layout.everywhere(values is not None) or values is None:
        return None
    return system.like(from_arrays(values, share.indices, share.indptr, share.shape[1]))
