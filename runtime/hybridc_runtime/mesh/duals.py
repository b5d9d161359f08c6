"""The centroid dual of a plane mesh."""

import numpy as np

from ..errors import MeshError
from .arrays import offsets_from
from .boxes import unit_square
from .core import Mesh
from .ragged import Ragged
from .tags import BOUNDARY


def voronoi_square(n: int) -> Mesh:
    """The centroid dual of `unit_square(n)`: (n + 1)^2 cells, hexagons in the interior."""
    return dual(unit_square(n))


def dual(mesh: Mesh) -> Mesh:
    """One cell around each vertex, through the centroids of the cells that meet there."""
    if mesh.dim != 2:
        raise MeshError("dual needs a 2D mesh")
    loops, edges = mesh.faces(2, 0), mesh.cell_facets.values
    corners = np.arange(len(edges), dtype=np.int32)
    outer = mesh.facet_cells[:, 1] < 0
    twin_sum = np.bincount(edges, corners).astype(np.int64)
    before = loops.preceding(corners)
    successor = np.where(outer[edges[before]], -1, twin_sum[edges[before]] - before)
    start = np.empty(len(mesh.points), np.int64)
    start[loops.values] = corners
    rim = np.flatnonzero(outer[edges])
    start[loops.values[rim]] = rim
    midpoint = mesh.num_cells + np.cumsum(outer) - 1
    own = mesh.num_cells + len(rim) + np.arange(len(rim))
    is_rim = np.zeros(len(start), bool)
    is_rim[loops.values[rim]] = True
    offsets = offsets_from(np.bincount(loops.values) + 3 * is_rim)
    values, owners = np.empty(offsets[-1], np.int32), loops.owners
    at = offsets[loops.values[rim]]
    values[at], values[at + 1] = own, midpoint[edges[rim]]
    values[offsets[loops.following()[rim] + 1] - 1] = midpoint[edges[rim]]
    current, slot = start, offsets[:-1] + 2 * is_rim
    while len(current):
        values[slot] = owners[current]
        current = successor[current]
        going = (current >= 0) & (current != start)
        current, slot, start = current[going], slot[going] + 1, start[going]
    points = np.vstack([mesh.cell_centroids, mesh.facet_centroids[outer], mesh.points[loops.values[rim]]])
    own_of = np.zeros(len(mesh.points), int)
    own_of[loops.values[rim]] = own
    tags = {}
    for tag, facets in mesh.facet_tags.items():
        if tag != BOUNDARY:
            facets = facets[outer[facets]]
            tags[tag] = np.column_stack([own_of[mesh.facet_vertices.take(facets).values], midpoint[facets].repeat(2)])
    return Mesh.from_polygons(points, Ragged(offsets, values), facet_tags=tags)
