"""The Ritz pairs of T = (a - shift m)^-1 m whose eigenvalues lie nearest to a target, for one shift.

An eigenvalue z of the pencil is the eigenvalue 1 / (z - shift) of T. The wanted pairs are converged, and a new chain
outside them then looks for any that were missed, as in Lehoucq and Sorensen, SIAM J. Matrix Anal. Appl. 17 (1996).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.problems.arnoldi import Arnoldi, Ritz
from hybridc_runtime.problems.pencil import Pencil

FAIR_SHARE = 0.05  # of the distance to the next eigenvalues: a shift that far off the target hardly slows convergence
NEXT_FEW = 8  # eigenvalues beyond the wanted ones, which set the scale of that part of the spectrum
_RESIDUAL = 1e-11  # relative; the eigenvalues of a Hermitian problem err by its square, so it needs less
_HERMITIAN_RESIDUAL = 1e-9
TIE = 1e-9  # an eigenvalue that is nearer by less than this share is no better than the one in hand
_WIDEST_GAP = 1e4  # between the distances of two successive eigenvalues from the shift
_BLURRED = 100  # copies of one eigenvalue differ by less than this many roundings of the largest
_UNCOVERING = 1e8  # a shift this many times as far from an eigenvalue shows those that its rounding hid
_SEARCH_STEPS = 60, 400  # a search for missed eigenvalues may always take the first, and never more than the second
_SEARCH_RESIDUAL = 1e-8  # relative; a Ritz value of the search has then stopped moving
_SEARCH_GROWTH = 1e5  # brings out an eigenvector of which the random start holds as little as 1 / this
_DEFLATED_SHARE = 1e-3  # a Ritz vector is kept out of the search if it holds less than this of a missed eigenvector
_BLIND_STEPS = 3  # between two looks at the Ritz values, far from convergence
_FAR_FROM_CONVERGENCE = 1e3  # times the tolerance
_BASIS_BYTES = 2**29  # beyond which the basis is restarted sooner


class Candidates(NamedTuple):
    """The wanted pairs, nearest first, before they are verified."""

    values: np.ndarray  # (count,)
    vectors: np.ndarray  # (count, unknowns)
    others: np.ndarray  # estimates of the next eigenvalues, nearest first
    is_hermitian: bool
    is_complete: bool  # whether the search ruled out nearer eigenvalues


class BadShift(Exception):
    """The shift should be about this far from the target."""

    def __init__(self, distance: float, found: int | None = None) -> None:
        self.distance, self.found = distance, found  # the eigenvalues seen before rounding hid the rest


class Stuck(Exception):
    """The iteration does not converge."""


class _Inconclusive(Exception):
    """The search neither found a missed eigenvalue nor ruled one out."""


def nearest_pairs(pencil: Pencil, count: int, target: complex) -> Candidates:
    """Converge the wanted Ritz pairs, then start a new chain to look for copies, until one finds nothing."""
    affordable = _BASIS_BYTES // (3 * int(pencil.layout.max(pencil.size)) * pencil.dtype.itemsize + 1)
    arnoldi = Arnoldi(pencil, min(max(affordable, 3 * count + 30), 5 * count + 60))
    offset, first_solve, is_complete = target - pencil.shift, pencil.solves, True
    while arnoldi.chains or arnoldi.start_chain():
        solves = pencil.solves - first_solve
        if solves > 200 * count + 2000:
            raise Stuck("The eigenvalue iteration does not converge. Try another shift or count.")
        if arnoldi.capacity <= arnoldi.done + 2 * arnoldi.chains + _BLIND_STEPS + 3:
            if arnoldi.done <= count + 8:
                raise Stuck("The eigenvalue iteration met too many equal eigenvalues. Try another shift or count.")
            arnoldi.restart(count + 4, lambda values: np.abs(1 / values - offset))
        ritz = _by_distance(arnoldi.ritz(), offset)
        _check_gaps(ritz.values, count, offset, pencil.rounding)
        squares = (ritz.residuals[:, :count] ** 2).sum(axis=1)  # by chain
        tolerance = max(_HERMITIAN_RESIDUAL if ritz.is_hermitian else _RESIDUAL, pencil.backend.tolerance or 0)
        if len(ritz.values) < count or squares.sum() > tolerance**2:
            arnoldi.extend(int(np.argmax(squares)))
            for _ in range(_BLIND_STEPS if squares.sum() > (_FAR_FROM_CONVERGENCE * tolerance) ** 2 else 0):
                if arnoldi.chains:
                    arnoldi.extend(arnoldi.chains - 1)
            continue
        steps = max(_SEARCH_STEPS[0], min(2 * solves, _SEARCH_STEPS[1]))  # it is as hard as the iteration was
        try:
            missed = _missed(arnoldi, ritz, count, offset, steps)
        except _Inconclusive:
            missed, is_complete = None, False
        if missed is None:
            break
        arnoldi.start_chain(missed)
        for remaining in range(arnoldi.chains, 0, -1):  # part of it may lie in the other chains' ends
            arnoldi.extend(remaining - 1)
    ritz = _by_distance(arnoldi.ritz(), offset)
    if len(ritz.values) < count:
        raise BadShift(_UNCOVERING / np.abs(ritz.values).max() if len(ritz.values) else 0, len(ritz.values))
    values = pencil.shift + 1 / ritz.values
    vectors = arnoldi.vectors(ritz.values[:count], ritz.weights[:, :count])
    return Candidates(values[:count], vectors, values[count:], ritz.is_hermitian, is_complete)


def _by_distance(ritz: Ritz, offset: complex) -> Ritz:
    """Nearest to the target first. `offset` is the target less the shift."""
    order = np.argsort(np.abs(1 / ritz.values - offset), kind="stable")
    return Ritz(ritz.values[order], ritz.weights[:, order], ritz.residuals[:, order], ritz.is_hermitian)


def _check_gaps(values: np.ndarray, count: int, offset: complex, rounding: float) -> None:
    """Raise BadShift if the eigenvalues next to the shift would drown the wanted ones, or are copies blurred apart.

    That advice rests on rough Ritz values, so it is taken back if the shift lands among many unwanted eigenvalues.
    """
    distances = np.sort(1 / np.abs(values))
    if np.count_nonzero(distances < (1 - FAIR_SHARE) * abs(offset)) > count + NEXT_FEW:
        raise BadShift(FAIR_SHARE * abs(offset))
    settled = min(count + 1, len(values) // 2)  # the rest are far off yet
    for beyond in np.flatnonzero(distances[1:] > _WIDEST_GAP * distances[:-1])[::-1] + 1:
        is_blur = beyond > 1 and distances[beyond - 1] - distances[0] <= _BLURRED * rounding
        if (beyond < settled or is_blur) and FAIR_SHARE * distances[beyond] > 10 * abs(offset):
            raise BadShift(FAIR_SHARE * distances[beyond])


def _margins(values: np.ndarray, offset: complex, radius: float) -> np.ndarray:
    """How far each eigenvalue t of T lies from the set |1 / t - offset| < radius. It is negative within.

    The set is the outside of a circle of Apollonius if the shift lies within the radius, and else its inside. The
    distance is written so that it holds for both, and for the line between them.
    """
    curvature = abs(offset) ** 2 - radius**2
    level = np.abs(1 - offset * values) ** 2 - np.abs(radius * values) ** 2
    return level / (np.abs(curvature * values - np.conj(offset)) + radius)


def _missed(arnoldi: Arnoldi, ritz: Ritz, count: int, offset: complex, steps: int) -> np.ndarray | None:
    """A vector that holds an eigenvector nearer to the target than the last wanted one, from a search outside them."""
    last = 1 / ritz.values[count - 1]
    radius = abs(last - offset) - TIE * abs(last)
    if radius <= 0:
        return None
    # A Ritz vector has no more of an eigenvector than its residual over their distance.
    errors = np.linalg.norm(ritz.residuals, axis=0) * np.abs(ritz.values)
    is_known = errors <= _DEFLATED_SHARE * _margins(ritz.values, offset, radius)
    is_known[:count] = True
    search = arnoldi.outside(ritz.weights[:, is_known], steps)
    first = search.done
    if not search.start_chain():
        return None
    for _ in range(steps):
        search.extend(0)
        block, lengths = search.chain_since(first)
        values, weights = search.operator.layout.common(np.linalg.eig(block))
        margins = _margins(values, offset, radius)
        if margins[best := np.argmin(margins)] < 0:
            return search.combination(first, weights[:, best])
        if not search.chains:
            return None
        # The chain's polynomial has grown so much on the set that any eigenvalue in it would have shown.
        if np.prod(margins / lengths) > _SEARCH_GROWTH:
            return None
        # A copy of the last wanted eigenvalue keeps it from growing, but a nearer one would have converged sooner.
        if lengths[-1] * abs(weights[-1, best]) <= _SEARCH_RESIDUAL * abs(values[best]):
            return None
    raise _Inconclusive
