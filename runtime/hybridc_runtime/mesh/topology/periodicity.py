"""Identify two sets of boundary facets that are translates of each other."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import components, dot, first_appearance, norm, sorted_unique
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import cycle_hashes, set_hashes
from hybridc_runtime.lagrange import flat_nodes
from hybridc_runtime.mesh.curves.shapes import Curves, attached
from hybridc_runtime.mesh.data import AnyMesh, MeshData
from hybridc_runtime.mesh.geometry.measures import describe, edge_lengths, resolution
from hybridc_runtime.mesh.repairs.stitching import ROUGHEST_CONTACT
from hybridc_runtime.mesh.tags import Tags
from hybridc_runtime.mesh.topology.incidence import edges_of_loops
from hybridc_runtime.ragged import Ragged

MISMATCH = 1e-6  # of the largest facet at a vertex


def periodic(mesh: AnyMesh, tag_a: Tags, tag_b: Tags) -> AnyMesh:
    failure = f"the facets tagged {tag_a!r} and {tag_b!r} cannot be paired"
    return _paired(mesh, mesh.facets_tagged(tag_a), mesh.facets_tagged(tag_b), failure)


def with_file_pairing(mesh: AnyMesh, links: list[np.ndarray]) -> AnyMesh:
    """Pair the facets between linked points. Each link holds points and their images, in the shape (2, n, dim)."""
    from scipy.spatial import KDTree

    slack = MISMATCH * np.ptp(mesh.points, axis=0).max() + 4 * mesh._rounding.errors(mesh.points).max()
    shifts: list[np.ndarray] = []
    pairs: list[np.ndarray] = []
    for link in links:
        steps = link[1] - link[0]
        if np.ptp(steps, axis=0).max() > slack:
            raise MeshError(f"the pairing near {describe(link[0, 0])} is not a translation, which periodic=True needs")
        known = [
            (k, sign) for k, shift in enumerate(shifts) for sign in (1, -1) if norm(sign * steps[0] - shift) <= slack
        ]
        for k, sign in known[:1]:
            pairs[k] = np.concatenate([pairs[k], link[::sign]], axis=1)
        if not known:
            shifts.append(steps[0])
            pairs.append(link)
    tree, result = KDTree(mesh.points), mesh
    for shift, pair in zip(shifts, pairs):
        boundary = result.facets_tagged("boundary")
        loops = result.facet_vertices.take(boundary)
        a, b = (boundary[loops.reduce(np.logical_and, np.isin(loops.values, tree.query(x)[1]))] for x in pair)
        if len(a) or len(b):  # links between corners alone follow from the others
            result = _paired(result, a, b, f"the sides that are linked by {describe(shift)} cannot be paired")
    if result is mesh:
        raise MeshError("periodic=True needs a pairing of boundary facets, as in gmsh's $Periodic; there is none")
    return result


def across_seams(mesh: MeshData, values: np.ndarray) -> np.ndarray:
    """For each facet, the greater of its value and its periodic twin's."""
    twins = mesh.identified(mesh.dim - 1)
    if twins is None:
        return values
    greater = values.copy()
    np.maximum.at(greater, twins, values)
    return greater[twins]


def _paired(mesh: AnyMesh, a: np.ndarray, b: np.ndarray, failure: str) -> AnyMesh:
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
        cell_data=mesh.cell_data,
        repairs=mesh.repairs,
        identified=identifications(mesh.dim, len(mesh.points), loops, representatives),
    )
    result._agglomerated_from, result._rounding = mesh._agglomerated_from, mesh._rounding
    if mesh.curves is None:
        return result
    curves = attached(result, mesh.curves.nodes)
    _check_curves_agree(result, curves, a, b, failure)
    return result._with(result.points, curves)


def _check_curves_agree(mesh: MeshData, curves: Curves | None, a: np.ndarray, b: np.ndarray, failure: str) -> None:
    if curves is not None:
        offsets = np.concatenate([curves.nodes - flat_nodes(curves.corners, curves.degree), 0 * curves.nodes[:1]])
        gaps = np.abs(offsets[curves.rows(a)] - offsets[curves.rows(b)]).max(axis=(1, 2)) / mesh.facet_diameters[a]
        if gaps.max() > MISMATCH:
            raise MeshError(f"{failure}: their curves differ near {describe(mesh.facet_centroids[a[gaps.argmax()]])}")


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


def _translates(mesh: MeshData, originals: Ragged, targets: Ragged, failure: str) -> np.ndarray:
    """For each corner of the originals, the vertex of the targets that it is carried to."""
    from scipy.spatial import KDTree

    vertices = sorted_unique(targets.values)
    x, y = mesh.points[originals.values], mesh.points[vertices]
    shift = (y.min(axis=0) - x.min(axis=0) + y.max(axis=0) - x.max(axis=0)) / 2
    found = vertices[KDTree(y).query(x + shift)[1]]
    reach = np.zeros(len(mesh.points))
    sizes = originals.reduce(np.maximum, edge_lengths(mesh.points, originals))
    np.maximum.at(reach, originals.values, sizes.repeat(originals.counts))
    rounding = norm(mesh._rounding.errors(np.abs(np.vstack([x, y])).max(axis=0)))
    slack = np.clip(4 * rounding, MISMATCH * reach, ROUGHEST_CONTACT * reach)[originals.values]
    astray = norm((mesh.points[found] - x - shift).T) > slack + 4 * resolution(y).max()
    if astray.any():
        raise MeshError(
            f"{failure}: moved by {describe(shift)}, the vertex at {describe(x[astray.argmax()])} meets no vertex"
        )
    return found


def _matching_rows(mesh: MeshData, images: Ragged, targets: Ragged, failure: str) -> np.ndarray:
    both = Ragged.concatenate([targets, images])
    keys = set_hashes(both, len(mesh.points)), np.abs(cycle_hashes(both, len(mesh.points)))
    rows = first_appearance(*keys)[0][len(targets) :]
    unmatched = (rows >= len(targets)) | (np.bincount(rows)[rows] > 1)
    if unmatched.any():
        where = describe(mesh.points[images[unmatched.argmax()]].mean(axis=0))
        raise MeshError(f"{failure}: their vertices match, but their facets differ near {where}")
    return rows
