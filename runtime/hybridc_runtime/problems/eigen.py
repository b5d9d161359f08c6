"""The eigenvalues nearest to a target, by shift and invert (Ericsson and Ruhe, Math. Comp. 35, 1980).

Rounding errors in T = (a - shift m)^-1 m are in proportion to its largest eigenvalue. So the shift must keep away from
all eigenvalues, and it is moved off the target until every pair passes this test. For a candidate (z, y), one more
solve gives u = (z - shift) T y, whose true residual is a u - z m u = (z - shift) m (y - u). The mode is u.

Under MPI a process holds its own entries of each mode, and all processes hold the same eigenvalues.
"""

from __future__ import annotations

import math
import warnings
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import base_info
from hybridc_runtime.errors import DataError, HybridcWarning, LibraryFailure, SolveError, warn
from hybridc_runtime.fields import Solution
from hybridc_runtime.problems.arnoldi import Indefinite
from hybridc_runtime.problems.nearest_pairs import FAIR_SHARE, NEXT_FEW, TIE, BadShift, Candidates, Stuck, nearest_pairs
from hybridc_runtime.problems.pencil import Pencil
from hybridc_runtime.progress import progress
from hybridc_runtime.solvers.layout import RowLayout

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_VERIFIED = 1e-7  # the true residual of a pair, relative to (z - shift) m u
_INEXACT_SOLVES = 100  # a pair's residual may be this many times the user's tolerance for the linear solves
_NOISE = 100  # what rounding does is up to this many times its estimate, which counts the diagonal alone
_NOISIEST = 1e-2  # a residual above this is refused even if rounding explains it
_NOTICEABLE = 1e-5  # rounding gets a warning if it is this share of the range of the eigenvalues
_FIRST_MOVE = 1e4  # roundings of the largest eigenvalue; nearer than that, a singular matrix stays singular
# At an eigenvalue of a condensed block the matrix is huge, and so is its rounding.
_LONGEST_FIRST_MOVE = 1e-3  # of the target
_LONG_MOVE, _SHORT_MOVE = 1e3, 3  # factors on the shift's distance, before and after the spectrum has been seen
_SHIFTS = 8
_APPROACH = 1e-4  # the share of its distance that a far target keeps; well above _VERIFIED, so it passes no eigenvalue


class Pairs(NamedTuple):
    """Eigenpairs with the evidence for them."""

    values: np.ndarray  # (count,)
    modes: np.ndarray  # (count, unknowns), with |m(u, u)| = 1
    residuals: np.ndarray  # (count,), true and relative
    rounding: float  # by how much the rounding of the matrix may have moved a value
    reach: float  # how far from the target the next few distinct eigenvalues lie
    is_complete: bool


def eigenpairs(backend: Backend, data: Bound, count: int, target: complex) -> tuple[np.ndarray, list[Solution]]:
    """The `count` eigenvalues nearest to the target, ascending, and a solution for each."""
    if backend.row_layout.anywhere(backend.assembler.fixed_values(data).any()):
        raise DataError("The Dirichlet values of an eigenproblem must be zero.")
    # The threads of BLAS spin after each call, on the cores that the kernels and the substitutions need next.
    with _thread_pools().limit(limits=1, user_api="blas"), progress(None, "solves for eigenvalues") as advance:
        pencil = Pencil(backend, data, advance)
        with warnings.catch_warnings():  # inverse iteration thrives on ill-conditioning
            warnings.simplefilter("ignore", HybridcWarning)
            pairs, target = _with_near_target(pencil, count, target)
        _warn_of_doubts(pencil, pairs, target)
        return _solutions(pencil, pairs)


@cache
def _thread_pools() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _warn_of_doubts(pencil: Pencil, pairs: Pairs, target: complex) -> None:
    # The whole spectrum of a soft material may drown in the rounding of a stiff one, and pass for copies of zero.
    reach = min(pairs.reach, max(map(pencil.softest_range, pairs.modes)))
    error = max(pairs.rounding, TIE * abs(pencil.shift - target))
    if error > _NOTICEABLE * max(reach, np.abs(pairs.values).max()):
        warn(
            f"Rounding may have moved the eigenvalues by {error:.0e}. The usual causes are a very high "
            "contrast in a coefficient and very thin cells."
        )
    if not pairs.is_complete:
        warn("The eigenvalues lie so close together, seen from the shift, that one may be missing. Use a nearer shift.")


def _solutions(pencil: Pencil, pairs: Pairs) -> tuple[np.ndarray, list[Solution]]:
    info = {**base_info(pencil.assembler, pencil.timer), **pencil.inverse.linear_solver.info}
    order, solutions = np.argsort(pairs.values, kind="stable"), []
    for index in order:
        value, mode = pairs.values[index], pairs.modes[index]
        peak = _peak(pencil.layout, mode)
        own = {"iterations": pencil.solves, "eigenvalue": float(value.real), "residual": float(pairs.residuals[index])}
        if pencil.is_complex:  # info holds JSON values, so a complex one takes two entries
            own["eigenvalue_imag"] = float(value.imag)
        solutions.append(pencil.backend.solution(pencil.data, pencil.state(mode * (abs(peak) / peak)), info | own))
    return pairs.values[order], solutions


def _peak(layout: RowLayout, mode: np.ndarray) -> complex:
    """The entry of largest magnitude."""
    peaks = layout.stacked(mode[np.argmax(np.abs(mode))] if len(mode) else 0)
    return peaks[np.argmax(np.abs(peaks))]


def _with_near_target(pencil: Pencil, count: int, target: complex) -> tuple[Pairs, complex]:
    """Seen from afar, as 1e-11 is from -1, eigenvalues pass for one. A nearer target has the same nearest ones."""
    for _ in range(_SHIFTS):
        pairs = _with_good_shift(pencil, count, target)
        distances = np.abs(pairs.values - target)
        spread = pairs.reach - distances.min() if math.isfinite(pairs.reach) else 0
        if TIE * distances.min() <= _NOTICEABLE * max(spread, np.abs(pairs.values).max(), pairs.rounding):
            return pairs, target
        if pencil.is_complex:  # off the real line, the order by distance would change
            break
        nearest = pairs.values[np.argmin(distances)]
        target = nearest + max(_APPROACH, _INEXACT_SOLVES * pairs.residuals.max()) * (target - nearest)
    return pairs._replace(is_complete=False), target


def _with_good_shift(pencil: Pencil, count: int, target: complex) -> Pairs:
    """Move the shift down from the target until the pairs are verified."""
    distance, move = 0.0, _LONG_MOVE
    found: int | None = None
    failure: SolveError | None = None
    for _ in range(_SHIFTS):
        try:
            candidates = _candidates(pencil, count, target, target - distance)
            pairs = _measured(pencil, candidates, target)
        except BadShift as advice:
            if advice.found is not None and advice.found == found:
                raise DataError(
                    f"{count} eigenpairs were asked for, but the problem has only {found} on this mesh."
                ) from None
            distance, found, move = advice.distance, advice.found, _SHORT_MOVE
        except Stuck as error:
            raise SolveError(str(error)) from None
        except LibraryFailure:
            raise
        except SolveError as error:
            failure = failure or error
            is_first = not distance
            distance = max(move * distance, _FIRST_MOVE * pencil.rounding) or 1.0
            if is_first and target:
                distance = min(distance, _LONGEST_FIRST_MOVE * abs(target))
        else:
            if (better := _better_distance(pencil, candidates, pairs, distance)) is None:
                return pairs
            distance = better
            failure = SolveError(
                f"The eigenpairs keep a relative residual of {pairs.residuals.max():.0e} at every shift tried. The "
                "problem is too ill-conditioned, or the linear solves are too inaccurate."
            )
    raise failure or SolveError("No shift was found that lies well apart from the eigenvalues. Try another.")


def _candidates(pencil: Pencil, count: int, target: complex, shift: complex) -> Candidates:
    pencil.set_shift(shift)
    try:
        return nearest_pairs(pencil, count, target)
    except Indefinite:
        pencil.weigh_equally()
        return nearest_pairs(pencil, count, target)


def _better_distance(pencil: Pencil, candidates: Candidates, pairs: Pairs, distance: float) -> float | None:
    """How far from the target the next shift should lie, or None if the pairs are as good as they can be."""
    allowed = max(_VERIFIED, _INEXACT_SOLVES * (pencil.backend.tolerance or 0))
    residual, fair = pairs.residuals.max(), FAIR_SHARE * pairs.reach
    is_noisy = residual > allowed or pairs.rounding > _VERIFIED * np.abs(pairs.values).max()
    sidestep = _LONGEST_FIRST_MOVE * abs(pencil.shift)
    if is_noisy and distance < sidestep / 10:  # the target may be an eigenvalue of a condensed block
        return sidestep
    if residual <= allowed:  # but seen from afar, different eigenvalues pass for one
        return None if residual * distance <= allowed * pairs.reach else fair
    clearance = np.abs(np.append(candidates.values, candidates.others) - pencil.shift).min()
    if max(clearance, distance) < fair / 10:  # the noise falls in proportion as the shift moves away
        return min(fair, 10 * max(clearance * residual / allowed, distance))
    imaginary = np.abs(candidates.values.imag) - allowed * np.abs(candidates.values - pencil.shift)
    if not pencil.is_complex and imaginary.max() > _NOISE * pairs.rounding:
        raise SolveError(
            "The problem has complex eigenvalues among those asked for. Use hc.Domain(dim, dtype=complex)."
        )
    if residual <= min(_NOISE * pairs.rounding / clearance, _NOISIEST):
        return None
    return _SHORT_MOVE * distance or fair


def _measured(pencil: Pencil, candidates: Candidates, target: complex) -> Pairs:
    """The modes that one more solve makes of the candidates, and their true residuals."""
    values, vectors = candidates.values, candidates.vectors
    if not pencil.is_complex:
        # A double eigenvalue may come as a conjugate pair, whose real and imaginary parts span its space.
        values, vectors = values.real, np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    elif candidates.is_hermitian and not pencil.shift.imag:
        values = values.real
    steps = values - (pencil.shift if pencil.is_complex else pencil.shift.real)
    loads = np.array([pencil.mass(vector) for vector in vectors])
    _normalise(pencil.layout, vectors, loads)
    roundings = pencil.roundings(vectors)
    # Copies of one eigenvalue are made orthogonal first, so that a mode that was found twice fails the test.
    are_copies = np.abs(values[:, None] - values) <= _VERIFIED / 10 * np.abs(steps) + _NOISE * roundings.min()
    _orthogonalise(pencil, vectors, loads, are_copies)
    residuals = np.empty(len(values))
    for index, step in enumerate(steps):
        vectors[index] = step * pencil.solve(loads[index])
        load = pencil.mass(vectors[index])
        size = pencil.load_norm(load)
        residuals[index] = pencil.load_norm(loads[index] - load) / size if size > 0 else 1.0
        loads[index] = load
    if candidates.is_hermitian:  # the solve has added a little of the nearer modes
        _orthogonalise(pencil, vectors, loads, np.ones_like(are_copies))
    _normalise(pencil.layout, vectors, loads)
    reach = _reach(candidates, target, _NOISE * roundings.min())
    return Pairs(values, vectors, residuals, roundings.max(), reach, candidates.is_complete)


def _reach(candidates: Candidates, target: complex, blur: float) -> float:
    """The distance of the next few eigenvalues, not counting copies of the last wanted. Infinite if all are copies."""
    last = candidates.values[-1]
    distinct = candidates.others[np.abs(candidates.others - last) > blur][:NEXT_FEW]
    if len(distinct):
        return abs(distinct[-1] - target)
    return abs(last - target) if (np.abs(candidates.values - last) > blur).any() else math.inf


def _normalise(layout: RowLayout, vectors: np.ndarray, loads: np.ndarray) -> None:
    """Scale the rows in place to |m(u, u)| = 1, unless it is zero. `loads` are m times the vectors."""
    for vector, load in zip(vectors, loads):
        size = math.sqrt(abs(layout.sum(np.vdot(vector, load)))) or 1.0
        vector /= size
        load /= size


def _orthogonalise(pencil: Pencil, vectors: np.ndarray, loads: np.ndarray, are_paired: np.ndarray) -> None:
    """Gram-Schmidt in place, on the pairs of rows that are marked. The product is m, if m is Hermitian."""
    duals = loads if pencil.has_hermitian_mass else vectors
    squares = np.empty(len(vectors), vectors.dtype)
    for index, vector in enumerate(vectors):
        if are_paired[index, :index].any():
            products = pencil.layout.sum(duals[:index] @ vector.conj()).conj()
            parts = are_paired[index, :index] * products / squares[:index]
            vector -= parts @ vectors[:index]
            loads[index] -= parts @ loads[:index]
        squares[index] = pencil.layout.sum(np.vdot(duals[index], vector)) or 1.0
