"""The eigenvalues nearest to a target, by shift and invert.

Rounding errors in T = (a - shift m)^-1 m are in proportion to its largest eigenvalue. So the shift must keep away
from all eigenvalues, by a fair part of the distance to the farthest one wanted, and it is moved off the target if not.
"""

from __future__ import annotations

import warnings
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import base_info
from hybridc_runtime.errors import DataError, HybridcWarning, SolveError, warn
from hybridc_runtime.fields import Solution
from hybridc_runtime.problems.arnoldi import Arnoldi, Indefinite, Ritz
from hybridc_runtime.problems.pencil import Pencil
from hybridc_runtime.progress import progress

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_RESIDUAL = 1e-11  # relative; the eigenvalues of a Hermitian problem err by its square, so it needs less
_HERMITIAN_RESIDUAL = 1e-9
_WIDEST_GAP = 1e4  # between the distances of two successive eigenvalues from the shift
_SEARCH_STEPS = 60  # at most, in a chain that looks for missed eigenvalues
_BLIND_STEPS = 3  # between two looks at the Ritz values, far from convergence
_BASIS_BYTES = 2**29  # beyond which the basis is restarted sooner
_SHIFTS = 8
_EPSILON = np.finfo(float).eps


class Pairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # as rows
    residuals: np.ndarray
    reach: float  # how far from the target the next few eigenvalues lie


class _TooNear(Exception):
    """The shift should be about this far from the target."""

    def __init__(self, distance: float, found: int | None = None) -> None:
        self.distance, self.found = distance, found  # the eigenvalues seen before rounding hid the rest


class _Stuck(Exception):
    """A failure that another shift would not mend."""


def eigenpairs(backend: Backend, data: Bound, count: int, target: complex) -> tuple[np.ndarray, list[Solution]]:
    # The threads of BLAS spin after each call, on the cores that the kernels and the substitutions need next.
    with _thread_pools().limit(limits=1, user_api="blas"), progress(None, "solves for eigenvalues") as advance:
        return _eigenpairs(Pencil(backend, data, advance), count, target)


@cache
def _thread_pools() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _eigenpairs(pencil: Pencil, count: int, target: complex) -> tuple[np.ndarray, list[Solution]]:
    backend, assembler, data = pencil.backend, pencil.assembler, pencil.data
    if assembler.fixed_values(data).any():
        raise DataError("The Dirichlet values of an eigenproblem must be zero.")
    values, vectors, residuals, reach = _with_good_shift(pencil, count, target)
    order, modes = np.argsort(values, kind="stable"), []
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    for index in order:
        vector = vectors[index]
        for other, weighed in earlier:
            vector = vector - (weighed @ vector) * other
        peak = vector[np.argmax(np.abs(vector))]
        vector *= abs(peak) / peak
        square = np.vdot(vector, weighed := pencil.mass(vector))
        if assembler.symmetric and not pencil.weighs_by_mass and not pencil.is_complex:
            earlier.append((vector, weighed / square))
        modes.append(vector / np.sqrt(abs(square)))
    # Each entry of the matrix is rounded, and those on its diagonal are the largest.
    diagonal = np.abs(pencil.inverse.operator.matrix.diagonal())
    error = _EPSILON * max(diagonal @ pencil.state(mode)[: len(diagonal)] ** 2 for mode in modes)
    if error > 1e-5 * reach:
        warn(
            f"Rounding may have moved the eigenvalues by {error:.0e}. The usual causes are a very high contrast in a "
            "coefficient and very thin cells."
        )
    info = {**base_info(assembler, pencil.timer), **pencil.inverse.linear_solver.info, "iterations": pencil.solves}
    solutions = []
    for index, mode in zip(order, modes):
        value = values[index]  # info holds JSON values, so a complex one takes two entries
        own = {"eigenvalue": float(value.real), "residual": float(residuals[index])}
        own |= {"eigenvalue_imag": float(value.imag)} if pencil.is_complex else {}
        solutions.append(backend.solution(data, pencil.state(mode), info | own))
    return values[order], solutions


def _with_good_shift(pencil: Pencil, count: int, target: complex) -> Pairs:
    distance, found, failure = 0.0, None, None
    for _ in range(_SHIFTS):
        try:
            with warnings.catch_warnings():  # inverse iteration thrives on ill-conditioning
                warnings.simplefilter("ignore", HybridcWarning)
                pencil.set_shift(target - distance)
                try:
                    return _nearest(pencil, count, target)
                except Indefinite:
                    pencil.weigh_equally()
                    return _nearest(pencil, count, target)
        except _TooNear as advice:
            if advice.found is not None and advice.found == found:
                raise DataError(
                    f"{count} eigenpairs were asked for, but the problem has only {found} on this mesh."
                ) from None
            distance, found = advice.distance, advice.found
        except _Stuck as error:
            raise SolveError(str(error)) from None
        except SolveError as error:
            failure = failure or error
            distance = 1e3 * distance or 1e-12 * (pencil.scale or 1)  # below that, rounding keeps it singular
    raise failure or SolveError("No shift was found that lies well apart from the eigenvalues. Try another.")


def _nearest(pencil: Pencil, count: int, target: complex) -> Pairs:
    """Converge the wanted Ritz pairs, then start a new chain to look for copies, until one finds nothing."""
    affordable = _BASIS_BYTES // (3 * pencil.size * pencil.dtype.itemsize + 1)
    arnoldi, last_solve = Arnoldi(pencil, min(max(affordable, 3 * count + 30), 5 * count + 60)), pencil.solves
    last_solve += 200 * count + 2000
    while arnoldi.chains or arnoldi.start_chain():
        if pencil.solves > last_solve:
            raise _Stuck("The eigenvalue iteration does not converge. Try another shift or count.")
        if arnoldi.capacity <= arnoldi.done + 2 * arnoldi.chains + _BLIND_STEPS + 3:
            if arnoldi.done <= count + 8:
                raise _Stuck("The eigenvalue iteration met too many equal eigenvalues. Try another shift or count.")
            arnoldi.restart(count + 4)
        ritz = _wanted(arnoldi.ritz(), pencil, count, target)
        errors = (ritz.residuals**2).sum(axis=1)  # by chain
        tolerance = max(_HERMITIAN_RESIDUAL if ritz.is_hermitian else _RESIDUAL, pencil.backend.tolerance or 0)
        if len(ritz.values) < count or errors.sum() > tolerance**2:
            arnoldi.extend(int(np.argmax(errors)))
            for _ in range(_BLIND_STEPS if errors.sum() > (1e3 * tolerance) ** 2 else 0):
                if arnoldi.chains:
                    arnoldi.extend(arnoldi.chains - 1)
        elif (missed := _missed(arnoldi, np.abs(ritz.values).min())) is not None:
            arnoldi.start_chain(missed)
            for remaining in range(arnoldi.chains, 0, -1):  # part of it may lie in the other chains' ends
                arnoldi.extend(remaining - 1)
        else:
            break
    ritz = _wanted(arnoldi.ritz(), pencil, count, target)
    if len(ritz.values) < count:
        raise _TooNear(1e8 / np.abs(ritz.values).max(initial=1e-300) if len(ritz.values) else 0, len(ritz.values))
    distances = np.sort(np.abs(pencil.shift - target + 1 / arnoldi.ritz().values))[: count + 8]
    reach = distances[-1] if len(distances) > count + 1 else np.inf
    return Pairs(*_pairs(arnoldi, ritz, pencil), np.linalg.norm(ritz.residuals, axis=0), reach)


def _wanted(ritz: Ritz, pencil: Pencil, count: int, target: complex) -> Ritz:
    """Those nearest to the target. Raises _TooNear if their distances from the shift have too wide a gap."""
    sizes = np.sort(np.abs(ritz.values))[::-1][: min(count + 1, len(ritz.values) // 2)]  # the rest are far off yet
    for gap in np.flatnonzero(sizes[:-1] > _WIDEST_GAP * sizes[1:])[-1:]:
        if 0.05 / sizes[gap + 1] > 10 * abs(pencil.shift - target):
            raise _TooNear(0.05 / sizes[gap + 1])
    order = np.argsort(np.abs(pencil.shift - target + 1 / ritz.values), kind="stable")[:count]
    return Ritz(ritz.values[order], ritz.weights[:, order], ritz.residuals[:, order], ritz.is_hermitian)


def _missed(arnoldi: Arnoldi, smallest: float) -> np.ndarray | None:
    """A vector on which T beats the smallest wanted eigenvalue, from a search outside the eigenvectors in hand."""
    ritz, limit = arnoldi.ritz(), (1 + 1e-9) * smallest  # an equal one is no better than the one in hand
    sizes = np.abs(ritz.values)
    # A Ritz vector has no more of an eigenvector than its residual over their distance.
    errors = np.linalg.norm(ritz.residuals, axis=0) * sizes
    search = arnoldi.outside(ritz.weights[:, (sizes >= smallest) | (errors <= 1e-3 * (limit - sizes))], _SEARCH_STEPS)
    first = search.done
    if not search.start_chain():
        return None
    for _ in range(_SEARCH_STEPS):
        search.extend(0)
        block, lengths = search.chain_since(first)
        values, weights = np.linalg.eig(block)
        top = np.argmax(sizes := np.abs(values))
        if sizes[top] > limit:
            return search.combination(first, weights[:, top])
        # The chain's polynomial has grown so much at the limit that any eigenvalue beyond it would have shown.
        if lengths[-1] * abs(weights[-1, top]) <= 1e-8 * sizes[top] or np.prod((limit - sizes) / lengths) > 1e5:
            break
    return None


def _pairs(arnoldi: Arnoldi, ritz: Ritz, pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = pencil.shift + 1 / ritz.values, arnoldi.vectors(ritz.values, ritz.weights)
    if not pencil.is_complex:
        if (np.abs(ritz.values.imag) > 1e-8 * np.abs(ritz.values)).any():
            raise _Stuck(
                "The problem has complex eigenvalues among those asked for. Use hc.Domain(dim, dtype=complex)."
            )
        # A double eigenvalue may come as a conjugate pair, whose real and imaginary parts span its space.
        values, vectors = values.real, np.where(ritz.values.imag[:, None] < 0, vectors.imag, vectors.real)
    elif ritz.is_hermitian and not pencil.shift.imag:
        values = values.real
    return values, vectors
