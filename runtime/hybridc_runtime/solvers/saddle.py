"""Flexible GMRES for the saddle points of incompressible.py, with a few steps of conjugate gradients inside."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.algebra import Matrix
from hybridc_runtime.solvers.bordering import with_border
from hybridc_runtime.solvers.general import Gmres, restarted_gmres
from hybridc_runtime.solvers.incompressible import (
    INNER_REDUCTION,
    MOST_INNER_STEPS,
    Pressures,
    augmented,
    fluid_pressures,
    has_stiff_cells,
    solid_pressures,
)
from hybridc_runtime.solvers.krylov import NotDefinite, Operator, Progress, Stalled
from hybridc_runtime.solvers.multigrid import Descent, Hierarchy
from hybridc_runtime.solvers.scaling import diagonal_scaling, rescaled
from hybridc_runtime.solvers.stopping import DEFAULT_TOLERANCE
from hybridc_runtime.solvers.structure import Dilation
from hybridc_runtime.solvers.system import System

# Measured, in steps of conjugate gradients on the same matrix: an iteration, and a first solve with its set-up.
WORK_PER_ITERATION = 5.0
WORK_OF_SOLVE = 150.0
# The preconditioner reads the gradient off the divergence, so it needs an exact saddle point. Scaled entries are of
# order 1; these lie far above their rounding, and far below any term that a form means to have.
ASYMMETRY_NOISE = 1e-9  # in a product with two random vectors
BORDER_NOISE = 1e-8  # in the largest row of the border, which sums over the whole mesh
# A solid's iteration sees another residual than the caller, so it goes on to this share of the tolerance at least.
SOLID_AIM = 0.1


def _block(system: System, pressures: Pressures, row: int | np.integer) -> Matrix:
    """`row` is any of the block's."""
    if (csr := augmented(system.algebra, system.matrix.csr, pressures, np.sign(system.scaling.rows[row]))) is None:
        raise NotDefinite
    return system.algebra.matrix(csr)


def _rough_inverse(system: System, hierarchy: Hierarchy, scales: np.ndarray) -> Operator:
    """Of a definite block, in the unknowns that these scales give it."""

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(len(rhs))
        if size := system.algebra.norm(rhs):
            descent = Descent(hierarchy, rhs / scales, size)
            goal = INNER_REDUCTION * descent.error
            for _ in range(MOST_INNER_STEPS):
                if descent.error <= goal:
                    break
                descent.step()
            np.divide(descent.add_solution(x), np.abs(scales), out=x)
        return x

    return solve


def flow_stage(system: System, budget: float) -> Gmres | None:
    """For a symmetric system, up to the signs of its equations, of vector fields and one number in each cell."""
    structure, scaling, algebra, csr = system.structure, system.scaling, system.algebra, system.matrix.csr
    unknowns, border, dim = structure.unknowns(), system.border, structure.dim
    nodes = np.flatnonzero(unknowns.node_entity_dim == dim)
    tied = unknowns.node_starts[nodes]
    is_free = ~border
    is_free[tied] = False
    if not len(tied) or (unknowns.node_starts[nodes + 1] > tied + 1).any() or border[tied].any() or not is_free.any():
        return None
    if scaling.depth[is_free].any() or np.ptp(np.sign(scaling.rows[is_free])) or not _is_saddle_point(system, is_free):
        return None
    if budget < WORK_OF_SOLVE:
        raise Stalled
    if (dilation := structure.dilation(False)) is None:
        return None
    # By that symmetry the scaled gradient is minus the transposed divergence.
    gradient = rescaled(csr[tied], -scaling.rows[tied], 1.0 * is_free).copy()
    gradient.eliminate_zeros()
    compliance = np.abs(system.matrix.diagonal()[tied] * scaling.rows[tied] * scaling.columns[tied])
    if (pressures := fluid_pressures(dilation, dim, unknowns.node_entity[nodes], gradient, compliance)) is None:
        return None
    block = _block(system, pressures, is_free.argmax())
    invert = _rough_inverse(system, Hierarchy(algebra, block, structure, True, is_free), scaling.rows)
    push = algebra.matrix(rescaled(gradient, np.ones(len(tied)), scaling.columns).T.tocsr())
    factor = pressures.gradient_factor

    def precondition(rhs: np.ndarray) -> np.ndarray:
        pressure = rhs[tied] / pressures.schur
        x = invert(push.residual(rhs * is_free, factor * pressure))
        x[tied] = pressure
        return x

    whole = with_border(csr, border, scaling, system.multiply_scaled, precondition) if border.any() else precondition
    return Gmres(system, "block multilevel", whole, WORK_PER_ITERATION)


def _is_saddle_point(system: System, is_free: np.ndarray) -> bool:
    """Whether the scaled matrix is [[A, G], [-G', C]] with symmetric A and C, and its border touches only C."""
    signs = np.where(is_free, 1.0, -1.0)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, len(signs))) * ~system.border
    dot, first, second = system.algebra.dot, system.multiply_scaled(x * is_free), system.multiply_scaled(y)
    if np.abs(first[system.border]).max(initial=0) > BORDER_NOISE:
        return False
    first += system.multiply_scaled(x * ~is_free)
    return abs(dot(signs * y, first) - dot(signs * x, second)) <= ASYMMETRY_NOISE * system.algebra.norm(x)


def solid_stage(system: System, budget: float, look_everywhere: bool) -> Solid | None:
    """For a definite system, if some cells are nearly incompressible. A sample decides that at little cost."""
    structure = system.structure
    if not look_everywhere and not has_stiff_cells(structure.dilation(True), structure.dim):
        return None
    if budget < WORK_OF_SOLVE:
        raise Stalled
    dilation = structure.dilation(False)
    return Solid(system, dilation) if dilation is not None and has_stiff_cells(dilation, structure.dim) else None


class Solid:
    """Its vectors are the scaled displacements, then pressures whose Schur complement is about the identity."""

    name = "GMRES, multilevel with pressures"
    most_iterations, work = 1_000, WORK_PER_ITERATION

    def __init__(self, system: System, dilation: Dilation) -> None:
        algebra, self._system = system.algebra, system
        pressures = solid_pressures(dilation, system.structure.dim)
        self._block = _block(system, pressures, 0)
        self.hierarchy = Hierarchy(algebra, self._block, system.structure, True)
        self._scaling = diagonal_scaling(self._block.diagonal())
        self._invert = _rough_inverse(system, self.hierarchy, self._scaling.rows)
        gradient = rescaled(pressures.gradient, pressures.schur**-0.5, self._scaling.columns)
        self._push, self._swell = algebra.matrix(gradient.T.tocsr()), algebra.matrix(gradient)
        self._compliance = pressures.compliance / pressures.schur
        # In a closed box a constant pressure moves nothing, so its Schur complement is the compliance alone.
        constant = system.structure.unknowns().mesh.cell_volumes[pressures.cells] * pressures.schur**0.5
        self._constant = constant / algebra.norm(constant)
        force = self._push.multiply(self._constant)
        own = algebra.dot(self._constant, self._compliance * self._constant) + algebra.dot(force, self._invert(force))
        self._boost = max(1 / own - 1, 0.0)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        size, image = self._block.rows, np.empty(len(x))
        self._block.multiply(self._scaling.columns * x[:size], image[:size])
        image[:size] *= self._scaling.rows
        self._push.add_product(x[size:], image[:size])
        self._swell.residual(self._compliance * x[size:], x[:size], image[size:])
        return image

    def _precondition(self, rhs: np.ndarray) -> np.ndarray:
        force, pressure = np.split(rhs, [self._block.rows])
        pressure = pressure + self._boost * self._system.algebra.dot(self._constant, pressure) * self._constant
        return np.concatenate([self._invert(self._push.residual(force, pressure)), pressure])

    def solve(self, rhs: np.ndarray, tolerance: float | None, progress: Progress) -> np.ndarray:
        """The given system and its stresses see the pressures' residual divided by the compliance."""
        reduction = (tolerance or DEFAULT_TOLERANCE) * min(self._compliance.min(), SOLID_AIM)
        load = np.concatenate([self._scaling.rows * rhs, np.zeros(len(self._compliance))])
        x = restarted_gmres(self._system.algebra, self._multiply, self._precondition, load, reduction, progress)
        return self._scaling.columns * x[: len(rhs)]
