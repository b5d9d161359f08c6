"""Finding that a global system is singular, and saying what to do about it.

There are two tests, both on the scaled matrix S. The first looks for a null vector among the known modes M (constants
and rigid motions): on each connected piece it minimises |S M w| over |M w| = 1, which is a small eigenproblem. The
second solves with a random load b, one step of inverse iteration: |b| / |x| then lies a little above the least
singular value (Dixon, SIAM J. Numer. Anal. 20, 1983).

Vectors have the shape (own rows,), and every function is collective; see layout.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hybridc_runtime.errors import SolveError, warn
from hybridc_runtime.solvers.algebra import dot
from hybridc_runtime.solvers.folding import Folding
from hybridc_runtime.solvers.structure import Structure
from hybridc_runtime.solvers.system import LinearSystem

# Bounds on the smallest singular value of the scaled matrix.
SINGULAR = 1e-15  # a few roundings of its entries, which are of order 1, would make it singular
NEARLY_SINGULAR = 1e-13  # rounding may leave fewer than three digits
# Bound on a known mode's energy. Rounding leaves null vectors up to 3e-15, measured at degree 6 on thin cells.
MODE_NOISE = 1e-14
# Bound on each row's product with a null vector. Thin cells leave far more noise there than in its energy.
ROW_NOISE = 1e-7
NAMED_SHARE = 1e-3  # of a null vector's square; a field with less is only dragged along, and the error leaves it out
INDEPENDENT = 1e-8  # the least square of a combination of unit modes; dividing by less would magnify their rounding
PROBED_ENTRIES = 2_000_000  # below this, an extra solve to look for null vectors of any kind is cheap
PROBE_TOLERANCE = 1e-3  # of a random load's usual part along one vector, so that the solve cannot miss that part

ADVICE = (
    "Add a DirichletBC (on every separate piece of the mesh, and enough to stop rigid-body motion), or fix the free "
    "constant, such as the mean of a pressure or of a pure Neumann solution, with a GlobalSpace multiplier. Also "
    "check that no coefficient or penalty is zero and that no constraint is imposed twice."
)


def singular_error(structure: Structure, mode: np.ndarray | None) -> SolveError:
    """`mode` is a null vector of the scaled matrix, if one is known."""
    layout = structure.layout
    what = "the equations do not determine every unknown"
    if mode is not None and 0 < (peak := layout.largest(np.abs(mode))) < math.inf:
        unknowns = structure.unknowns()
        weights = layout.sums_by_label(unknowns.field, np.abs(mode / peak) ** 2, len(unknowns.field_names))
        names = [repr(unknowns.field_names[i]) for i in np.flatnonzero(weights > NAMED_SHARE * weights.max())]
        what = f"the equations do not determine {' and '.join(names)}"
    return SolveError(f"The global system is singular: {what}, so it has no solution or many. {ADVICE}")


def warn_if_nearly_singular(smallest: float) -> None:
    if smallest < NEARLY_SINGULAR:
        warn(
            f"The global system is nearly singular (condition number about {1 / smallest:.0e} after scaling), so "
            "the solution may have few correct digits. Check the boundary conditions and the coefficients."
        )


def is_worth_probing(system: LinearSystem, rhs: np.ndarray) -> bool:
    """A large system is probed only for a zero load, which any singular matrix allows."""
    return system.total_entries < PROBED_ENTRIES or not system.layout.anywhere(rhs.any())


def probe(system: LinearSystem, solve: Callable[[np.ndarray, float], np.ndarray], is_definite: bool) -> None:
    """Solve with a random load: no singular matrix allows that, and a nearly singular one answers hugely.

    `solve(rhs, tolerance)` is an iteration for the unscaled system.
    """
    layout, scaling = system.layout, system.scaling
    load = layout.random().uniform(-1, 1, system.matrix.rows)
    mode = solve(load / scaling.rows, PROBE_TOLERANCE / math.sqrt(system.total_rows)) / scaling.columns
    if is_definite:  # Rayleigh's quotient is sharper
        smallest = float(abs(layout.dot(load, mode)) / layout.dot(mode, mode))
    else:
        smallest = layout.length(load) / layout.length(mode)
    if smallest < SINGULAR:
        raise singular_error(system.structure, mode)
    system.smallest = min(smallest, system.smallest or smallest)


class ConnectedPieces:
    """The pieces of a matrix's graph. Arrays by piece have a row for each that this process knows."""

    def __init__(self, system: LinearSystem) -> None:
        self._layout = system.layout
        self.of_row, self._spanning = system.layout.joined_pieces(system.matrix.pieces())
        self.count = max(int(self.of_row.max(initial=-1)) + 1, self._spanning)

    def on_rows(self, by_piece: np.ndarray) -> np.ndarray:
        """Each row's value, or the only piece's."""
        return by_piece[0 if self.count == 1 else self.of_row]

    def dots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(pieces,): the inner products of two real vectors."""
        if self.count == 1:
            sums = np.array([dot(first, second)])
        else:
            sums = np.bincount(self.of_row, first * second, self.count).astype(float)
        sums[: self._spanning] = self._layout.sum(sums[: self._spanning])
        return sums

    def grams(self, vectors: np.ndarray) -> np.ndarray:
        """(pieces, vectors, vectors): the inner products of real vectors, given as rows."""
        grams = np.empty((self.count, len(vectors), len(vectors)))
        for i, first in enumerate(vectors):
            for j, second in enumerate(vectors[: i + 1]):
                grams[:, i, j] = grams[:, j, i] = self.dots(first, second)
        return grams

    def peaks(self, vector: np.ndarray) -> np.ndarray:
        """(pieces,): the largest magnitudes."""
        peaks = np.zeros(self.count)
        np.maximum.at(peaks, self.of_row, np.abs(vector))
        peaks[: self._spanning] = self._layout.max(peaks[: self._spanning])
        return peaks

    def combined(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The combination of the vectors that has each piece's weights, of the shape (pieces, vectors)."""
        total = np.zeros(vectors.shape[1], vectors.dtype)
        for vector, weight in zip(vectors, weights.T):
            total += vector * self.on_rows(weight)
        return total

    def agree_on(self, by_piece: np.ndarray) -> None:
        """Give all processes the same values on the pieces that they share."""
        by_piece[: self._spanning] = self._layout.common(by_piece[: self._spanning])


def check_known_modes(system: LinearSystem) -> None:
    """Raise if a combination of the near-null space, on one connected piece, is a null vector.

    The test is row by row: one Dirichlet facet is enough to pass it, however ill-conditioned the matrix is.
    """
    layout, scaling = system.layout, system.scaling
    modes = np.array(system.structure.near_null_space().T, float, order="C")  # (modes, rows)
    if not len(modes):
        return
    pieces = ConnectedPieces(system)
    for mode in modes:
        scaled = mode / scaling.columns
        lengths = np.sqrt(pieces.dots(scaled, scaled))
        mode /= pieces.on_rows(np.where(lengths > 0, lengths, 1.0))
    images = np.array([scaling.rows * system.matrix.multiply(mode) for mode in modes])
    modes /= scaling.columns

    cost = pieces.grams(images.real)
    if system.is_complex:
        cost += pieces.grams(images.imag)
    weights, is_candidate = _cheapest_combinations(pieces.grams(modes), cost)
    pieces.agree_on(weights)
    mode = pieces.combined(modes, weights)
    image = pieces.combined(images, weights)
    is_candidate &= pieces.peaks(image) <= ROW_NOISE * pieces.peaks(mode)
    if not layout.anywhere(is_candidate.any()):
        return

    imaginary_parts = pieces.dots(mode, image.imag)
    if system.structure.imaginary_rows:  # in the real image of a complex system, i times the mode finds them
        pairs = Folding(system.structure)
        imaginary_parts = pieces.dots(pairs.unfold(1j * pairs.fold(mode)), image)
    energies = np.hypot(pieces.dots(mode, image.real), imaginary_parts)
    energies /= pieces.dots(mode, mode)
    is_null = is_candidate & (energies <= MODE_NOISE)
    if layout.anywhere(is_null.any()):
        raise singular_error(system.structure, mode * pieces.on_rows(is_null))
    if (least := layout.least(energies[is_candidate])) < NEARLY_SINGULAR:
        system.smallest = min(system.smallest or 1.0, least)


def _cheapest_combinations(mass: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the unit combination of least cost, and whether there is any: modes may vanish or repeat."""
    sizes, axes = np.linalg.eigh(mass)
    independent = sizes > INDEPENDENT
    axes = axes * (independent / np.sqrt(np.maximum(sizes, INDEPENDENT)))[:, None, :]
    reduced = axes.transpose(0, 2, 1) @ cost @ axes
    ceiling = 1 + np.trace(reduced, axis1=1, axis2=2)
    reduced += np.eye(mass.shape[1]) * (ceiling[:, None] * ~independent)[:, None, :]
    weights = (axes @ np.linalg.eigh(reduced)[1][:, :, :1])[:, :, 0]
    largest = np.abs(weights).max(axis=1, keepdims=True)
    return weights / np.where(largest > 0, largest, 1.0), independent[:, -1].copy()
