"""Finding that a global system is singular, and saying what to do about it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.scaling import Scaling
from hybridc_runtime.solvers.structure import Structure

ROUND_OFF = 2e-13  # of a row's product with a null vector, against the product of their absolute values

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
        weights = np.bincount(unknowns.field, (mode / np.abs(mode).max()) ** 2)
        names = [repr(unknowns.field_names[i]) for i in np.flatnonzero(weights > 1e-3 * weights.max())]
        what = f"the equations do not determine {' and '.join(names)}"
    return SolveError(f"The global system is singular: {what}, so it has no solution or many. {ADVICE}")


def check_known_modes(matrix: sp.csr_matrix, structure: Structure, scaling: Scaling) -> None:
    """Raise if a combination of the near-null space, on one connected piece, is a null vector.

    The test is row by row: one Dirichlet facet is enough to pass it, however ill-conditioned the matrix is.
    """
    from scipy.sparse.csgraph import connected_components

    modes = np.asarray(structure.near_null_space(), float)
    if not modes.size:
        return
    count, piece = connected_components(matrix, directed=False)
    lengths = np.sqrt([np.bincount(piece, mode**2, count) for mode in (modes / scaling.columns[:, None]).T]).T
    modes = modes / np.where(lengths > 0, lengths, 1.0)[piece]
    magnitude = abs(matrix) @ np.abs(modes).sum(axis=1)
    images = (matrix @ modes) / np.where(magnitude > 0, magnitude, 1.0)[:, None]
    modes /= scaling.columns[:, None]
    weights, exists = _cheapest_combinations(_grams(modes, piece, count), _grams(images, piece, count))
    defect = np.abs(np.einsum("ij,ij->i", images, weights[piece]))
    exists[piece[~(defect <= ROUND_OFF)]] = False
    if exists.any():
        raise singular_error(structure, np.einsum("ij,ij->i", modes, weights[piece]) * exists[piece])


def _grams(vectors: np.ndarray, piece: np.ndarray, count: int) -> np.ndarray:
    """(pieces, modes, modes): the inner products of the columns over each piece."""
    if count == 1:
        return (vectors.T @ vectors)[None]
    return np.array([[np.bincount(piece, a * b, count) for a in vectors.T] for b in vectors.T]).T


def _cheapest_combinations(mass: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the unit combination of least cost, and whether there is any: modes may vanish or repeat."""
    sizes, axes = np.linalg.eigh(mass)
    independent = sizes > 1e-8
    axes = axes * (independent / np.sqrt(np.maximum(sizes, 1e-8)))[:, None, :]
    reduced = axes.transpose(0, 2, 1) @ cost @ axes
    ceiling = 1 + np.trace(reduced, axis1=1, axis2=2)
    reduced += np.eye(mass.shape[1]) * (ceiling[:, None] * ~independent)[:, None, :]
    weights = (axes @ np.linalg.eigh(reduced)[1][:, :, :1])[:, :, 0]
    largest = np.abs(weights).max(axis=1, keepdims=True)
    return weights / np.where(largest > 0, largest, 1.0), independent.any(axis=1)
