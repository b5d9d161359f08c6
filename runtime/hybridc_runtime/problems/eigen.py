"""Eigenvalues by shift and invert, through the condensed solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.results import solution_of
from hybridc_runtime.assembly.systems import Timer, base_info
from hybridc_runtime.errors import DataError, SolveError
from hybridc_runtime.fields import Solution, bind
from hybridc_runtime.reserved import SHIFT

_DENSE_SIZE = 150
_SPARE = 4  # a few more than wanted, so that what is left lies well apart from them


def eigenpairs(backend: Backend, data: Bound, count: int, shift: float | None) -> tuple[np.ndarray, list[Solution]]:
    assembler = backend.assembler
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
            inverse = backend.inverse(operator, shifted, None)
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
    size = len(start)
    is_small = size <= max(_DENSE_SIZE, 3 * (count + _SPARE))
    basis = np.eye(size) if is_small else _invariant_subspace(apply, start, count)
    ratios, vectors = np.linalg.eig(basis.T @ np.column_stack([apply(column) for column in basis.T]))
    vectors = basis @ vectors
    order = np.argsort(-np.abs(ratios), kind="stable")
    finite = int((np.abs(ratios) > 1e-12 * np.abs(ratios).max()).sum())
    if finite < count:
        raise DataError(f"{count} eigenpairs were asked for, but the problem has only {finite} on this mesh.")
    ratios, vectors = ratios[order[:count]], vectors[:, order[:count]]
    if (np.abs(ratios.imag) > 1e-8 * np.abs(ratios)).any():
        raise SolveError("The problem has complex eigenvalues among those asked for; only real ones are supported.")
    # A double eigenvalue may come as a conjugate pair, whose real and imaginary parts span its space.
    return ratios.real, np.where(ratios.imag < 0, vectors.imag, vectors.real)


def _invariant_subspace(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal columns that span the dominant eigenvectors.

    One start vector sees one copy of a multiple eigenvalue, so the search goes on from new ones, outside what has been
    found, until nothing there is large enough to count.
    """
    from scipy.linalg import orth
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size, random = len(start), np.random.default_rng(1)
    scale = np.linalg.norm(apply(start)) / np.linalg.norm(start)  # ARPACK's tolerance has an absolute floor
    basis, found = np.zeros((size, 0)), np.zeros(0)

    def outside(x: np.ndarray) -> np.ndarray:
        return x - basis @ (basis.T @ x)

    def search(wanted: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        operator = LinearOperator((size, size), lambda x: outside(apply(outside(x.ravel())) / scale), dtype=float)
        try:
            return eigs(operator, wanted, v0=outside(start), tol=tolerance)
        except ArpackError as error:
            raise SolveError(f"The eigenvalue iteration failed: {error}. Try another shift or count.") from None

    while True:
        ratios, vectors = search(_SPARE if len(found) else count + _SPARE, 1e-12)
        if len(found) and np.abs(ratios).max() <= (1 + 1e-9) * found[-count]:
            return basis
        basis = np.hstack([basis, orth(outside(np.hstack([vectors.real, vectors.imag])), 1e-9)])
        found, start = np.sort([*found, *np.abs(ratios)]), apply(random.standard_normal(size))
        if found[-count] < 1e-12 * found[-1] or abs(search(1, 1e-2)[0][0]) < 0.95 * found[-count]:
            return basis
