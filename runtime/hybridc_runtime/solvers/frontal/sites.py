"""Where the rows of a matrix lie, which is what nested dissection needs to know of a mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.ragged import Ragged
from hybridc_runtime.solvers.compiled import Native
from hybridc_runtime.solvers.frontal.library import library
from hybridc_runtime.solvers.structure import Unknowns
from hybridc_runtime.solvers.team import Team


class Sites(NamedTuple):
    """Site i has the rows from `starts[i]` on, and touches the points `touched[touch_starts[i]:touch_starts[i + 1]]`.

    -1 is no point, and a site without points is eliminated last. Any points give right factors; these are small if
    sites that are coupled share a point.
    """

    points: np.ndarray
    starts: np.ndarray
    touch_starts: np.ndarray
    touched: np.ndarray


def sites_of(unknowns: Unknowns) -> Sites:
    """Each node touches the centres of the cells around its entity."""
    mesh, dims, entities = unknowns.mesh, unknowns.node_entity_dim, unknowns.node_entity
    c = library(Team(1))
    centres = _means(c, mesh.faces(mesh.dim, mesh.dim - 1), _means(c, mesh.faces(mesh.dim - 1, 0), mesh.points))
    counts, touched = [np.zeros(1, np.int64)], []
    count: int | np.ndarray
    bounds = [0, *(np.flatnonzero(dims[1:] != dims[:-1]) + 1).tolist(), len(dims)]
    for begin, end in zip(bounds, bounds[1:]):
        dim, own = int(dims[begin]), entities[begin:end]
        if dim == mesh.dim - 1:
            count, cells = 2, mesh.facet_cells.take(own, axis=0).ravel()
        elif dim in (mesh.dim, -1):
            count, cells = 1, own if dim > 0 else np.full(len(own), -1)
        else:
            around = mesh.faces(dim, mesh.dim).take(own)
            count, cells = around.counts, around.values
        counts.append(np.broadcast_to(count, len(own)))
        touched.append(cells)
    return Sites(centres, unknowns.node_starts, np.cumsum(np.concatenate(counts)), np.concatenate(touched))


def _means(c: Native, sets: Ragged, points: np.ndarray) -> np.ndarray:
    dim, means = points.shape[1], np.empty((len(sets), points.shape[1]))
    c.call("average_points", len(sets), sets.offsets, sets.values, dim, np.ascontiguousarray(points, float), means)
    return means
