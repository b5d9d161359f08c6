"""Eigenvalues by shift and invert, through the condensed solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.results import solution_of
from hybridc_runtime.assembly.systems import Inverse, Timer, base_info
from hybridc_runtime.errors import DataError, SolveError
from hybridc_runtime.fields import Solution, bind
from hybridc_runtime.reserved import SHIFT

_DENSE_SIZE = 150
_SPARE = 4  # asking for a few more keeps both members of a multiple eigenvalue at the end of the list


def eigenpairs(
    assembler: Assembler, data: Bound, method: Any, count: int, shift: float | None
) -> tuple[np.ndarray, list[Solution]]:
    if assembler.fixed_values(data).any():
        raise DataError("The Dirichlet values of an eigenproblem must be zero.")
    timer, fixed = Timer(), np.zeros(assembler.numbering.kept - assembler.numbering.free)

    def mass(state: np.ndarray) -> np.ndarray:
        return assembler.vector("mass", data, np.ascontiguousarray(state, float))

    start = np.random.default_rng(0).standard_normal(assembler.numbering.size)
    applications = 0

    def apply(state: np.ndarray) -> np.ndarray:
        nonlocal applications
        applications += 1
        with timer("assemble"):
            load = assembler.vector("mass", data, np.ascontiguousarray(state, float).ravel(), inverse.operator)
        return inverse.solve(load, fixed, timer)

    for last_try in (shift is not None, True):
        shifted = {**data, SHIFT: bind("shift", shift or 0.0, (), assembler.view.mesh, varying=False)}
        with timer("assemble"):
            operator, _ = assembler.assemble(shifted)
        try:
            inverse = Inverse.of(assembler, operator, shifted, None, method)
            first = apply(start)
            break
        except SolveError:
            if last_try:
                raise
        # Zero is an eigenvalue. Go below it, by a small part of the largest eigenvalue's size.
        largest = np.abs(operator.matrix.diagonal()).sum() / abs(start @ mass(start))
        shift = -1e-2 * largest / assembler.view.mesh.num_cells ** (2 / assembler.compiled.dim)
    ratios, vectors = _dominant(apply, first, count)
    values = (shift or 0.0) + 1 / ratios
    solutions = []
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    for index in np.argsort(values, kind="stable"):
        state = vectors[:, index]
        for other, weighted in earlier if assembler.symmetric else ():
            state = state - (weighted @ state) * other
        state = state / np.sqrt(abs(state @ mass(state))) * np.sign(state[np.argmax(np.abs(state))])
        earlier.append((state, mass(state)))
        residual = float(np.linalg.norm(apply(state) / ratios[index] - state) / np.linalg.norm(state))
        if not residual < 1e-5:
            raise SolveError(
                f"The eigenvalue {values[index]:.6g} has a relative residual of {residual:.1e}. Try another shift."
            )
        info = {**base_info(assembler, timer), **inverse.linear_solver.info, "eigenvalue": float(values[index])}
        solutions.append(
            solution_of(assembler, data, state, {**info, "iterations": applications, "residual": residual})
        )
    return np.sort(values), solutions


def _dominant(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Arnoldi's method needs no inner product from m, which is zero on facet unknowns."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = len(start)
    if size <= max(_DENSE_SIZE, 2 * (count + _SPARE) + 1):
        ratios, vectors = np.linalg.eig(np.column_stack([apply(unit) for unit in np.eye(size)]))
    else:
        scale = np.linalg.norm(apply(start)) / np.linalg.norm(start)  # ARPACK's tolerance has an absolute floor
        try:
            operator = LinearOperator((size, size), lambda x: apply(x) / scale, dtype=float)
            ratios, vectors = eigs(operator, count + _SPARE, v0=start, tol=1e-12)
        except ArpackError as error:
            raise SolveError(f"The eigenvalue iteration failed: {error}. Try another shift or count.") from None
        ratios = ratios * scale
    order = np.argsort(-np.abs(ratios), kind="stable")
    finite = int((np.abs(ratios) > 1e-12 * np.abs(ratios).max()).sum())
    if finite < count:
        raise DataError(f"{count} eigenpairs were asked for, but the problem has only {finite} on this mesh.")
    ratios, vectors = ratios[order[:count]], vectors[:, order[:count]]
    if (np.abs(ratios.imag) > 1e-8 * np.abs(ratios)).any():
        raise SolveError("The problem has complex eigenvalues among those asked for; only real ones are supported.")
    # A double eigenvalue may come as a conjugate pair, whose real and imaginary parts span its space.
    return ratios.real, np.where(ratios.imag < 0, vectors.imag, vectors.real)
