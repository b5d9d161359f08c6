"""Cut cells and facets into simplices that lie inside them."""

import numpy as np

from .arrays import offsets_from, ranges
from .core import Mesh
from .ragged import Ragged


def _fans(loops: Ragged) -> tuple[np.ndarray, np.ndarray]:
    counts = loops.counts - 2
    second = ranges(loops.offsets[:-1] + 1, counts)
    return offsets_from(counts), loops.values[
        np.column_stack([np.repeat(loops.offsets[:-1], counts), second, second + 1])
    ]


def triangulate_facets(mesh: Mesh, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _fans(mesh.facet_vertices.take(facets))


def subdivide_cells(mesh: Mesh, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if mesh.dim == 2:
        offsets, triangles = _fans(mesh.faces(2, 0).take(cells))
        return offsets, mesh.points[triangles]
    facets = mesh.cell_facets.take(cells)
    offsets, triangles = triangulate_facets(mesh, facets.values)
    inward = np.repeat(mesh.cell_facet_signs[mesh.cell_facets.positions(cells)], np.diff(offsets)) < 0
    triangles[inward] = triangles[inward, ::-1]
    offsets = offsets[facets.offsets]
    apex = np.repeat(triangles[offsets[:-1], 0], np.diff(offsets))
    keep = (triangles != apex[:, None]).all(axis=1)
    return offsets_from(keep)[offsets], mesh.points[np.column_stack([apex, triangles])[keep]]
