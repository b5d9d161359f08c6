"""Flexible GMRES for the saddle points of incompressible.py, with a few steps of conjugate gradients inside."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.bordering import with_border
from hybridc_runtime.solvers.general import Gmres, restarted_gmres
from hybridc_runtime.solvers.incompressible import (
    INNER_REDUCTION,
    MOST_INNER_STEPS,
    SolidBlocks,
    flow_blocks,
    has_stiff_sample,
    pressure_rows,
    solid_blocks,
)
from hybridc_runtime.solvers.krylov import LinearMap, Progress, Stalled
from hybridc_runtime.solvers.multigrid import Descent, Hierarchy
from hybridc_runtime.solvers.scaling import rescaled
from hybridc_runtime.solvers.stopping import DEFAULT_TOLERANCE
from hybridc_runtime.solvers.system import LinearSystem

# Measured, in steps of conjugate gradients on the same matrix: an iteration, and a first solve with its set-up.
WORK_PER_ITERATION = 5.0
WORK_OF_SOLVE = 150.0
# A solid's iteration sees another residual than the caller, so it goes on to this share of the tolerance at least.
SOLID_AIM = 0.1


def _rough_inverse(system: LinearSystem, hierarchy: Hierarchy, scales: np.ndarray) -> LinearMap:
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


def flow_stage(system: LinearSystem, budget: float) -> Gmres | None:
    """For a symmetric system, up to the signs of its equations, of vector fields and one number in each cell."""
    scaling, algebra, border = system.scaling, system.algebra, system.border
    if (is_pressure := pressure_rows(system, border)) is None:
        return None
    if budget < WORK_OF_SOLVE:
        raise Stalled
    if (blocks := flow_blocks(system, is_pressure, border)) is None:
        return None
    pressures = blocks.pressures
    tied = np.flatnonzero(is_pressure)
    is_free = ~is_pressure & ~border
    hierarchy = Hierarchy(algebra, blocks.augmented, system.structure, True, is_free)
    invert = _rough_inverse(system, hierarchy, scaling.rows)
    push = algebra.matrix(rescaled(pressures.gradient, np.ones(len(tied)), scaling.columns).T.tocsr())
    factor = pressures.gradient_factor

    def precondition(rhs: np.ndarray) -> np.ndarray:
        pressure = rhs[tied] / pressures.schur
        x = invert(push.residual(rhs * is_free, factor * pressure))
        x[tied] = pressure
        return x

    whole: LinearMap = precondition
    if border.any():
        whole = with_border(system.matrix.csr, border, scaling, system.multiply_scaled, precondition)
    return Gmres(system, "block multilevel", whole, WORK_PER_ITERATION)


def solid_stage(system: LinearSystem, budget: float, look_everywhere: bool) -> Solid | None:
    """For a definite system, if some cells are nearly incompressible. A sample decides that at little cost."""
    if not look_everywhere and not has_stiff_sample(system):
        return None
    if budget < WORK_OF_SOLVE:
        raise Stalled
    blocks = solid_blocks(system)
    return None if blocks is None else Solid(system, blocks)


class Solid:
    """Its vectors are the scaled displacements, then pressures whose Schur complement is about the identity."""

    name = "GMRES, multilevel with pressures"
    most_iterations, work = 1_000, WORK_PER_ITERATION

    def __init__(self, system: LinearSystem, blocks: SolidBlocks) -> None:
        algebra = system.algebra
        self._system = system
        self._block = blocks.block
        self._scaling = blocks.scaling
        self._compliance = blocks.compliance
        self.hierarchy = Hierarchy(algebra, blocks.block, system.structure, True)
        self._invert = _rough_inverse(system, self.hierarchy, blocks.scaling.rows)
        self._push = algebra.matrix(blocks.gradient.T.tocsr())
        self._swell = algebra.matrix(blocks.gradient)
        # In a closed box a constant pressure moves nothing, so its Schur complement is the compliance alone.
        self._constant = blocks.constant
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
