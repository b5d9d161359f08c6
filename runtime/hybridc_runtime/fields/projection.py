"""Replace any data by its L2 projection onto polynomials, entity by entity."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.sampling import Simplices, simplices_of
from hybridc_runtime.fields.values import Data
from hybridc_runtime.quadrature import simplex_rule

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


def project(
    data: Data | MeshFunction, mesh: Mesh, entity_dim: int, sided: bool, degree: int, rule: int = 0
) -> Polynomials:
    """By a quadrature rule of degree `rule`, or twice `degree` if that is more."""
    own_degree = data.own_degree if isinstance(data, MeshFunction) else None
    count = len(mesh.cell_facets.values) if sided else mesh.num_faces(entity_dim)
    powers = np.array(monomials.exponents(entity_dim, degree), int)
    origins, frames = np.zeros((count, mesh.dim)), np.zeros((count, entity_dim, mesh.dim))
    coefficients = np.zeros((count, prod(data.shape), len(powers)))
    for simplices in simplices_of(mesh, entity_dim, sided, chunk=256):
        order = np.argsort(simplices.rows, kind="stable")
        sketch = Simplices(simplices.corners[order], simplices.rows[order], order, order)
        rows, starts = np.unique(sketch.rows, return_index=True)
        origins[rows], frames[rows] = _principal_frames(sketch, starts)
        # The Gram matrix and the right-hand sides, side by side.
        system = np.zeros((len(rows), len(powers), len(powers) + prod(data.shape)))
        for batch, reference, weights in simplices.rule_batches(max(rule, 2 * degree), own_degree):
            x, values = batch.sample(data, reference)
            local = frames[batch.rows] @ (x.transpose(2, 0, 1) - origins[batch.rows, :, None])
            ladder = np.cumprod([np.ones_like(local), *[local] * degree], axis=0).transpose(2, 1, 0, 3)
            basis = np.ones((len(local), len(powers), len(weights)))
            for steps, power in zip(ladder, powers.T):
                basis *= steps[:, power]
            columns = np.concatenate([basis, values.reshape(-1, *x.shape[1:]).transpose(2, 0, 1)], axis=1)
            products = (basis * (batch.densities(reference).T[:, None] * weights)) @ columns.transpose(0, 2, 1)
            firsts = np.flatnonzero(np.diff(batch.rows, prepend=-1))
            np.add.at(system, np.searchsorted(rows, batch.rows[firsts]), np.add.reduceat(products, firsts))
        coefficients[rows] = np.linalg.solve(system[..., : len(powers)], system[..., len(powers) :]).transpose(0, 2, 1)
    return Polynomials(mesh, data.name, entity_dim, degree, data.shape, origins, frames, coefficients, sided=sided)


def _principal_frames(simplices: Simplices, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entity's centroid, and its principal axes divided by its extent along them."""
    entity_dim = simplices.corners.shape[1] - 1
    counts = np.diff(starts, append=len(simplices.rows))
    reference, weights = simplex_rule(entity_dim, 2)
    measures = simplices.measures()
    shares = (measures / np.repeat(np.add.reduceat(measures, starts), counts))[:, None] * weights
    x = simplices.points(reference).T
    centroids = np.add.reduceat(np.einsum("nq,nqi->ni", shares, x), starts)
    x = x - np.repeat(centroids, counts, axis=0)[:, None]
    variances, axes = np.linalg.eigh(np.add.reduceat(np.einsum("nq,nqi,nqj->nij", shares, x, x), starts))
    variances = np.maximum(variances, np.finfo(float).eps * variances[:, -1:])
    spanned = slice(x.shape[2] - entity_dim, None)
    return centroids, axes.transpose(0, 2, 1)[:, spanned] / (2 * np.sqrt(variances[:, spanned, None]))
