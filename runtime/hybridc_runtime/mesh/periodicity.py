"""Identify two sets of boundary facets that are translates of each other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import components, dot, first_appearance, norm, sorted_unique
from ..errors import MeshError
from ..hashing import cycle_hashes, set_hashes
from ..ragged import Ragged
from .geometry import describe, edge_lengths, resolution
from .incidence import edges_of_loops

if TYPE_CHECKING:
    from .core import Mesh

MISMATCH = 1e-6  # of the largest facet at a vertex


def periodic(mesh: Mesh, tag_a: Any, tag_b: Any) -> Mesh:
    a, b = mesh.facets_tagged(tag_a), mesh.facets_tagged(tag_b)
    failure = f"the facets tagged {tag_a!r} and {tag_b!r} cannot be paired"
    if len(a) != len(b) or not len(a):
        raise MeshError(f"{failure}: there are {len(a)} of the first and {len(b)} of the second")
    both = np.concatenate([a, b])
    if len(sorted_unique(both)) < len(both) or not np.isin(both, mesh.facets_tagged("boundary")).all():
        raise MeshError(f"{failure}: they must be two separate sets of boundary facets that are not paired yet")
    originals = mesh.facet_vertices.take(a)
    images = originals.with_values(_translates(mesh, originals, mesh.facet_vertices.take(b), failure))
    b = b[_matching_rows(mesh, images, mesh.facet_vertices.take(b), failure)]

    values = mesh.facet_vertices.values.copy()
    values[mesh.facet_vertices.positions(b)] = images.values
    turned = np.ones(mesh.num_facets, np.int8)
    turned[b] = np.sign(dot(mesh.facet_normals[a].T, mesh.facet_normals[b].T))
    signs = mesh.cell_facet_signs * turned[mesh.cell_facets.values]
    outward = np.bincount(mesh.cell_facets.values, signs)
    if (outward[a] == outward[b]).any():
        raise MeshError(f"{failure}: the mesh lies on the same side of both")
    known = mesh.identified(mesh.dim - 1)
    representatives = np.arange(mesh.num_facets) if known is None else known.copy()
    representatives[b] = a
    loops = mesh.facet_vertices.with_values(values)
    result = type(mesh)(
        mesh.points,
        mesh.cell_facets,
        signs,
        loops,
        cell_tags=mesh.cell_tags,
        facet_tags=mesh.facet_tags,
        repairs=mesh.repairs,
        identified=identifications(mesh.dim, len(mesh.points), loops, representatives),
    )
    result._agglomerated_from = mesh._agglomerated_from
    return result


def identifications(dim: int, num_points: int, loops: Ragged, representatives: np.ndarray) -> dict[int, np.ndarray]:
    """The representatives of vertices, edges and facets, from those of facets whose loops correspond."""
    copies = np.flatnonzero(representatives != np.arange(len(loops)))
    tables = {0: (num_points, loops)}
    if dim == 3:
        edges, facet_edges = edges_of_loops(loops)
        tables[1] = len(edges), facet_edges
    identified = {dim - 1: representatives}
    for d, (count, table) in tables.items():
        linked = table.take(copies).values, table.take(representatives[copies]).values
        classes, first = first_appearance(components(count, *linked))
        identified[d] = first[classes]
    return identified


def _translates(mesh: Mesh, originals: Ragged, targets: Ragged, failure: str) -> np.ndarray:
    """For each corner of the originals, the vertex of the targets that it is carried to."""
    from scipy.spatial import KDTree

    vertices = sorted_unique(targets.values)
    x, y = mesh.points[originals.values], mesh.points[vertices]
    shift = (y.min(axis=0) - x.min(axis=0) + y.max(axis=0) - x.max(axis=0)) / 2
    found = vertices[KDTree(y).query(x + shift)[1]]
    reach = np.zeros(len(mesh.points))
    sizes = originals.reduce(np.maximum, edge_lengths(mesh.points, originals))
    np.maximum.at(reach, originals.values, sizes.repeat(originals.counts))
    astray = norm((mesh.points[found] - x - shift).T) > MISMATCH * reach[originals.values] + 4 * resolution(y).max()
    if astray.any():
        raise MeshError(
            f"{failure}: moved by {describe(shift)}, the vertex at {describe(x[astray.argmax()])} meets no vertex"
        )
    return found


def _matching_rows(mesh: Mesh, images: Ragged, targets: Ragged, failure: str) -> np.ndarray:
    both = Ragged.concatenate([targets, images])
    keys = set_hashes(both, len(mesh.points)), np.abs(cycle_hashes(both, len(mesh.points)))
    rows = first_appearance(*keys)[0][len(targets) :]
    unmatched = (rows >= len(targets)) | (np.bincount(rows)[rows] > 1)
    if unmatched.any():
        where = describe(mesh.points[images[unmatched.argmax()]].mean(axis=0))
        raise MeshError(f"{failure}: their vertices match, but their facets differ near {where}")
    return rows
