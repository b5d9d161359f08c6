"""Finding that a global system is singular, and saying what to do about it."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.errors import SolveError, warn
from hybridc_runtime.solvers.algebra import dot
from hybridc_runtime.solvers.structure import Structure
from hybridc_runtime.solvers.system import System

# Bounds on the smallest singular value of the scaled matrix.
SINGULAR = 1e-15  # a few roundings of its entries, which are of order 1, would make it singular
NEARLY_SINGULAR = 1e-13  # rounding may leave fewer than three digits
# Bound on a known mode's energy. Rounding leaves null vectors up to 3e-15, measured at degree 6 on thin cells.
MODE_NOISE = 1e-14
# Bound on each row's product with a null vector. Thin cells leave far more noise there than in its energy.
ROW_NOISE = 1e-7
NAMED_SHARE = 1e-3  # of a null vector's square; a field with less is only dragged along, and the error leaves it out
INDEPENDENT = 1e-8  # the least square of a combination of unit modes; dividing by less would magnify their rounding

ADVICE = (
    "Add a DirichletBC (on every separate piece of the mesh, and enough to stop rigid-body motion), or fix the free "
    "constant, such as the mean of a pressure or of a pure Neumann solution, with a GlobalSpace multiplier. Also "
    "check that no coefficient or penalty is zero and that no constraint is imposed twice."
)


def singular_error(structure: Structure, mode: np.ndarray | None) -> SolveError:
    """`mode` is a null vector of the scaled matrix, if one is known."""
    what = "the equations do not determine every unknown"
    if mode is not None and np.isfinite(mode).all() and mode.any():
        unknowns = structure.unknowns()
        weights = np.bincount(unknowns.field, np.abs(mode / np.abs(mode).max()) ** 2)
        names = [repr(unknowns.field_names[i]) for i in np.flatnonzero(weights > NAMED_SHARE * weights.max())]
        what = f"the equations do not determine {' and '.join(names)}"
    return SolveError(f"The global system is singular: {what}, so it has no solution or many. {ADVICE}")


def warn_if_nearly_singular(smallest: float) -> None:
    if smallest < NEARLY_SINGULAR:
        warn(
            f"The global system is nearly singular (condition number about {1 / smallest:.0e} after scaling), so "
            "the solution may have few correct digits. Check the boundary conditions and the coefficients."
        )


def check_known_modes(system: System) -> None:
    """Raise if a combination of the near-null space, on one connected piece, is a null vector.

    The test is row by row: one Dirichlet facet is enough to pass it, however ill-conditioned the matrix is.
    """
    matrix, scales = system.matrix, system.scaling.columns
    modes = np.array(system.structure.near_null_space().T, float, order="C")
    if not modes.size:
        return
    piece = matrix.pieces()
    count = int(piece.max()) + 1
    spread = piece if count > 1 else 0
    for mode in modes:
        lengths = np.sqrt(_grams((mode / scales)[None], piece, count)[:, 0, 0])
        mode /= np.where(lengths > 0, lengths, 1.0)[spread]
    images = np.array([system.scaling.rows * matrix.multiply(mode) for mode in modes])
    modes /= scales
    cost = _grams(images.real, piece, count) + (_grams(images.imag, piece, count) if system.is_complex else 0)
    weights, exists = _cheapest_combinations(_grams(modes, piece, count), cost)

    def combined(vectors: np.ndarray) -> np.ndarray:
        return sum((vector * weight[spread] for vector, weight in zip(vectors, weights.T)), np.zeros(1))

    mode, image, largest = combined(modes), combined(images), np.zeros(count)
    np.maximum.at(largest, piece, np.abs(mode))
    exists[piece[~(np.abs(image) <= ROW_NOISE * largest[spread])]] = False
    if not exists.any():
        return
    energies = np.hypot(*(np.bincount(piece, mode * part) for part in (image.real, image.imag)))
    energies /= np.bincount(piece, mode * mode)
    is_null = exists & (energies <= MODE_NOISE)
    if is_null.any():
        raise singular_error(system.structure, mode * is_null[piece])
    if energies[exists].min() < NEARLY_SINGULAR:
        system.smallest = min(system.smallest or 1.0, float(energies[exists].min()))


def _grams(vectors: np.ndarray, piece: np.ndarray, count: int) -> np.ndarray:
    """(pieces, modes, modes): the inner products of the vectors over each piece."""
    grams = np.empty((count, len(vectors), len(vectors)))
    for i, first in enumerate(vectors):
        for j, second in enumerate(vectors[: i + 1]):
            grams[:, i, j] = grams[:, j, i] = np.bincount(piece, first * second) if count > 1 else dot(first, second)
    return grams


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
