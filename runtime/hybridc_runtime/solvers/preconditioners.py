"""Approximate inverses of a whole system: multilevel where it has a diagonal, with blocks for the rest."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.solvers.algebra import Algebra, Matrix
from hybridc_runtime.solvers.bordering import bordered
from hybridc_runtime.solvers.compiled import from_arrays
from hybridc_runtime.solvers.first_coarsening import coarsen_unknowns
from hybridc_runtime.solvers.krylov import Operator
from hybridc_runtime.solvers.multilevel import Multilevel
from hybridc_runtime.solvers.scaling import rescaled
from hybridc_runtime.solvers.structure import Structure
from hybridc_runtime.solvers.system import System

SCHUR_SAMPLES = 8


def multilevel(algebra: Algebra, matrix: Matrix, structure: Structure, rows: np.ndarray | None = None) -> Operator:
    """`rows` lists the structure's rows that the matrix has, or is None for all of them."""
    order = matrix.better_order()
    if order is None:
        return Multilevel(algebra, matrix, coarsen_unknowns(algebra, structure, matrix.diagonal(), rows))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    csr = matrix.csr[order]
    matrix = algebra.matrix(from_arrays(csr.data, place[csr.indices], csr.indptr, len(order)))
    coarsening = coarsen_unknowns(algebra, structure, matrix.diagonal(), order if rows is None else rows[order])
    cycle = Multilevel(algebra, matrix, coarsening and coarsening.in_order_of_use())
    return lambda rhs: cycle(rhs.take(order)).take(place)


def block_preconditioner(system: System) -> Operator:
    """For the scaled matrix. It is block triangular in the unknowns with a diagonal and the constraints on them."""
    algebra, csr, scaling, border = system.algebra, system.matrix.csr, system.scaling, system.border
    is_tied = scaling.depth[~border] > 0
    inside = np.flatnonzero(~border)
    free, tied = inside[~is_tied], inside[is_tied]
    invert = _scaled_multilevel(system, free)
    if len(tied):
        gradient = algebra.matrix(rescaled(csr[:, tied][free], scaling.rows[free], scaling.columns[tied]))
        divergence = algebra.matrix(rescaled(csr[tied][:, free], scaling.rows[tied], scaling.columns[free]))
        invert = _with_constraints(invert, gradient, divergence, is_tied)
    return bordered(csr, border, invert, scaling) if border.any() else invert


def _scaled_multilevel(system: System, free: np.ndarray) -> Operator:
    """The hierarchy is built in the unknowns' own units, where the near-null space is known."""
    if not len(free):
        return np.copy
    algebra, matrix = system.algebra, system.matrix
    rows, columns = system.scaling.rows[free], system.scaling.columns[free]
    whole = len(free) == matrix.rows
    if not whole or rows.min() < 0 < rows.max():
        block = matrix.csr if whole else matrix.csr[free][:, free]
        matrix, rows = algebra.matrix(rescaled(block, np.sign(rows), np.ones(len(free)))), np.abs(rows)
    cycle = multilevel(algebra, matrix, system.structure, None if whole else free)
    return lambda rhs: cycle(rhs / rows) / columns


def _with_constraints(invert: Operator, gradient: Matrix, divergence: Matrix, is_tied: np.ndarray) -> Operator:
    """An inf-sup stable Schur complement is close to its diagonal, which a few random signs are enough to find."""
    free, tied = np.flatnonzero(~is_tied), np.flatnonzero(is_tied)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (SCHUR_SAMPLES, len(tied)))
    schur = -np.mean([sample * divergence.multiply(invert(gradient.multiply(sample))) for sample in signs], axis=0)
    schur = np.maximum(schur, 0.3 * abs(np.median(schur)) or 1.0)

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = np.empty(len(rhs))
        x[tied] = multipliers = rhs[tied] / schur
        x[free] = invert(gradient.residual(rhs[free], multipliers))
        return x

    return solve
