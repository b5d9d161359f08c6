"""Cut curved cells and facets into pieces with smooth maps, and integrate over them.

A curved cell is cut into cones from a point that sees all of its surface. If there is none, it is its straight twin
plus or minus the lens between each curved facet and the straight one.
"""

from __future__ import annotations

from itertools import permutations
from math import factorial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import best_in_groups, offsets_from, ranges
from hybridc_runtime.mesh.curves.shapes import Curves, area_vectors, images
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells, triangulate_facets
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule
from hybridc_runtime.quadrature.gauss import gauss_jacobi

if TYPE_CHECKING:
    from hybridc_runtime.mesh.data import MeshData

_MORE_ON_CURVES, _MORE_ON_SURFACES = 12, 6  # degrees of a rule, for the terms that the curve adds to an integrand


class Bent(NamedTuple):
    """Curved facets, or with `tops` the solids swept by the segments from each facet to a straight simplex or a point.

    A point (t, (1 - t) u) of the unit simplex lies t of the way from the facet's point u to the top's.
    """

    nodes: np.ndarray  # of facets that face out of the solids
    tops: np.ndarray | None = None  # (n, dim, dim)

    def take(self, rows: np.ndarray | slice) -> Bent:
        return Bent(self.nodes[rows], None if self.tops is None else self.tops[rows])

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """For integrands of this degree in x. The curve's terms of order j shrink like h^j, so few more are needed."""
        dim = self.nodes.shape[2]
        more = _MORE_ON_CURVES if dim == 2 else _MORE_ON_SURFACES
        u, weights = simplex_rule(dim - 1, min(degree + more, MAX_DEGREE))
        if self.tops is None:
            return u, weights
        heights, layers = gauss_jacobi((degree + dim + 1) // 2, 0)
        points = np.concatenate([np.column_stack([np.full(len(u), t), (1 - t) * u]) for t in heights])
        return points, np.outer(layers, weights).ravel()

    def at(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points (n, m, dim), the signed measures that the weights of `rule` multiply there, and unit normals."""
        if self.tops is None:
            x, tangents = images(self.nodes, reference)
            vectors, dim = area_vectors(tangents), x.shape[2]
            corners = lagrange.corners_of(self.nodes)
            straight = area_vectors([corners[:, k] - corners[:, 0] for k in range(1, dim)])
            # In a thin cell, a facet along the wall may fold over its own straight edge.
            measures = np.copysign(np.linalg.norm(vectors, axis=2), (vectors * straight[:, None]).sum(axis=2))
            return x, measures, vectors / np.where(measures == 0, 1, measures)[..., None]
        t = reference[:, :1]
        u = reference[:, 1:] / np.where(t == 1, 1, 1 - t)
        (base, tangents), top = images(self.nodes, u), lagrange.barycentric(u) @ self.tops
        edges = (self.tops[:, 1:] - self.tops[:, :1]).swapaxes(0, 1)
        vectors = area_vectors([(1 - t) * tangent + t * edge[:, None] for tangent, edge in zip(tangents, edges)])
        return base + t * (top - base), (vectors * (base - top)).sum(axis=2), vectors

    def direction_slopes(self, reference: np.ndarray) -> np.ndarray:
        """The gradient of the facets' unit normal along them: (n, m, component, axis).

        With the dual tangents d, Weingarten's equations give it as the sum of -(n . x_ab) d_a d_b.
        """
        degree = lagrange.degree_of(self.nodes)
        lattice = lagrange.lattice(self.nodes.shape[2], degree)[:, 1:] / degree
        tangents = np.stack(images(self.nodes, reference)[1], axis=2)
        duals = np.linalg.pinv(tangents)
        second = np.array([images(tangent, reference)[1] for tangent in images(self.nodes, lattice)[1]])
        bending = np.einsum("abnmi,nmi->nmab", second, self.at(reference)[2])
        return -duals @ bending @ duals.swapaxes(2, 3)


class BentEdges(NamedTuple):
    """Curved edges in 3D, from their first vertex to their second. It has the methods of `Bent`."""

    nodes: np.ndarray  # (n, degree + 1, 3)

    def take(self, rows: np.ndarray | slice) -> BentEdges:
        return BentEdges(self.nodes[rows])

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        return simplex_rule(1, min(degree + _MORE_ON_CURVES, MAX_DEGREE))

    def at(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points (n, m, 3), the lengths that the weights of `rule` multiply there, and unit tangents."""
        degree, relative = self.nodes.shape[1] - 1, self.nodes - self.nodes[:, :1]
        velocities = lagrange.slopes(degree, reference)[0] @ relative
        speeds = np.linalg.norm(velocities, axis=2)
        return self.nodes[:, :1] + lagrange.basis(degree, reference) @ relative, speeds, velocities / speeds[..., None]

    def direction_slopes(self, reference: np.ndarray) -> np.ndarray:
        """The gradient of the unit tangent along the edge: (n, m, component, axis)."""
        degree, (_, speeds, tangents) = self.nodes.shape[1] - 1, self.at(reference)
        at_nodes = lagrange.slopes(degree, np.linspace(0, 1, degree + 1)[:, None])[0] @ (self.nodes - self.nodes[:, :1])
        second = lagrange.slopes(degree, reference)[0] @ at_nodes
        across = second - (second * tangents).sum(axis=2, keepdims=True) * tangents
        return (across / speeds[..., None] ** 2)[..., None] * tangents[..., None, :]


class Pieces(NamedTuple):
    """The simplices of some entities. The last `len(bent.nodes)` are curved, and their corners only a sketch."""

    owners: np.ndarray  # the place of each among the entities
    corners: np.ndarray  # (n, entity_dim + 1, dim)
    bent: Bent | BentEdges | None = None


def straight_pieces(mesh: MeshData, entity_dim: int, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and the corners of the simplices that make up each of the entities of the skeleton."""
    if entity_dim == mesh.dim:
        return subdivide_cells(mesh, entities)
    if entity_dim == 2:
        offsets, vertices = triangulate_facets(mesh, entities)
        return offsets, mesh.points[vertices]
    vertices = mesh.faces(entity_dim, 0).values.reshape(-1, entity_dim + 1)[entities]
    return np.arange(len(entities) + 1), mesh.points[vertices]


def are_curved(mesh: MeshData, entity_dim: int, entities: np.ndarray) -> np.ndarray:
    """For each of the entities. An edge counts as curved if a curved facet holds it."""
    curves = mesh.curves
    if curves is None or entity_dim == 0:
        return np.zeros(len(entities), bool)
    if entity_dim >= mesh.dim - 1:
        return np.isin(entities, curves.cells if entity_dim == mesh.dim else curves.facets)
    return np.isin(entities, mesh.faces(2, 1).take(curves.facets).values)


def _edge_nodes(mesh: MeshData, edges: np.ndarray) -> np.ndarray:
    """The nodes (n, degree + 1, 3) of some edges. One that no curved facet holds is straight."""
    ends, curves = mesh.faces(1, 0).values.reshape(-1, 2)[edges].astype(np.int64), mesh.curves
    degree = curves.degree if curves else 1
    nodes = lagrange.flat_nodes(mesh.points[ends], degree)
    if curves is not None:
        corners = mesh.facet_vertices.take(curves.facets).values.reshape(-1, 3).astype(np.int64)
        wanted = ends[:, 0] * len(mesh.points) + ends[:, 1]
        for tail, head in permutations(range(3), 2):
            keys = corners[:, tail] * len(mesh.points) + corners[:, head]
            _, own, rows = np.intersect1d(wanted, keys, return_indices=True)
            nodes[own] = curves.nodes[rows][:, lagrange.edge_places(degree, tail, head)]
    return nodes


def pieces(mesh: MeshData, entity_dim: int, entities: np.ndarray) -> Pieces:
    """Those of the true entities. The straight entities' come first."""
    curves, curved = mesh.curves, are_curved(mesh, entity_dim, entities)
    plain, others = np.flatnonzero(~curved), np.flatnonzero(curved)
    owners, corners = plain, np.zeros((0, entity_dim + 1, mesh.dim))
    if len(plain):
        offsets, corners = straight_pieces(mesh, entity_dim, entities[plain])
        owners = plain.repeat(np.diff(offsets))
    if curves is None or not len(others):
        return Pieces(owners, corners)
    if entity_dim == mesh.dim:
        more = _cell_pieces(mesh, curves, entities[others])
    elif entity_dim < mesh.dim - 1:
        nodes = _edge_nodes(mesh, entities[others])
        more = Pieces(np.arange(len(nodes)), nodes[:, [0, -1]], BentEdges(nodes))
    else:
        rows = curves.rows(entities[others])
        more = Pieces(np.arange(len(rows)), curves.corners[rows], Bent(curves.nodes[rows]))
    return Pieces(np.append(owners, others[more.owners]), np.concatenate([corners, more.corners]), more.bent)


def _cell_pieces(mesh: MeshData, curves: Curves, cells: np.ndarray) -> Pieces:
    dim, sides = mesh.dim, mesh.cell_facets.take(cells)
    offsets, corners = straight_pieces(mesh, dim - 1, sides.values)
    side = np.arange(len(sides.values)).repeat(np.diff(offsets))
    rows, owners, offsets = curves.rows(sides.values[side]), sides.owners[side], offsets[sides.offsets]
    bent, inward = rows >= 0, mesh.cell_facet_signs[mesh.cell_facets.positions(cells)][side] < 0
    corners[inward] = corners[inward, ::-1]
    nodes = curves.nodes[rows[bent]]
    nodes[inward[bent]] = nodes[inward[bent]][
        :, lagrange.places(dim, curves.degree, lagrange.lattice(dim, curves.degree)[:, ::-1])
    ]
    vectors = area_vectors([corners[:, k] - corners[:, 0] for k in range(1, dim)])
    x, tangents = images(nodes, lagrange.lattice(dim, 4)[:, 1:] / 4)
    normals, negligible = area_vectors(tangents), 1e-12 * mesh.skeleton.cell_volumes[cells][owners]

    def heights(apexes: np.ndarray) -> np.ndarray:
        least = ((corners[:, 0] - apexes[owners]) * vectors).sum(axis=1)
        least[bent] = ((x - apexes[owners[bent], None]) * normals).sum(axis=2).min(axis=1)
        return least

    def sees_all(apexes: np.ndarray) -> np.ndarray:
        return np.logical_and.reduceat(heights(apexes) >= -negligible, offsets[:-1])

    # A vertex leaves fewer cones than the centroid; the one furthest behind the curved facets is tried.
    outwards = np.add.reduceat(vectors * bent[:, None], offsets[:-1])
    depths = -((corners - corners[offsets[:-1], :1][owners]) * outwards[owners, None]).sum(axis=2)
    apexes = corners.reshape(-1, dim)[best_in_groups(depths.ravel(), dim * offsets)]
    apexes = np.where(sees_all(apexes)[:, None], apexes, mesh.skeleton.cell_centroids[cells])
    starred = sees_all(apexes)
    cones = np.concatenate([apexes[owners, None], corners], axis=1)
    kept, hard = ~bent & starred[owners] & (heights(apexes) > negligible), np.flatnonzero(~starred)
    hard_offsets, hard_corners = subdivide_cells(mesh, cells[hard])
    tops = np.where(starred[owners, None, None], apexes[owners, None], corners)[bent]
    return Pieces(
        np.concatenate([owners[kept], hard.repeat(np.diff(hard_offsets)), owners[bent]]),
        np.concatenate([cones[kept], hard_corners, cones[bent]]),
        Bent(nodes, tops),
    )


def cell_rule(mesh: MeshData, cells: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets, points (n, dim) and weights on the true cells, for integrands of this degree."""
    return _rule(mesh, mesh.dim, np.asarray(cells), degree)[:3]


def facet_rule(
    mesh: MeshData, facets: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Offsets, points (n, dim), weights and unit normals on the true facets, for integrands of this degree."""
    return _rule(mesh, mesh.dim - 1, np.asarray(facets), degree)


def edge_rule(mesh: MeshData, edges: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Offsets, points (n, 3), weights and unit tangents on true edges in 3D. All have equally many points."""
    bent = BentEdges(_edge_nodes(mesh, edges))
    reference, weights = bent.rule(degree)
    x, speeds, tangents = bent.at(reference)
    offsets = np.arange(len(edges) + 1) * len(weights)
    return offsets, x.reshape(-1, 3), (speeds * weights).ravel(), tangents.reshape(-1, 3)


def direction_slopes(mesh: MeshData, entity_dim: int, entities: np.ndarray, degree: int) -> np.ndarray:
    """The gradient of the direction at each point of `facet_rule` or `edge_rule`: (n, component, axis)."""
    if entity_dim < mesh.dim - 1:
        edges = BentEdges(_edge_nodes(mesh, entities))
        return np.ascontiguousarray(edges.direction_slopes(edges.rule(degree)[0]).reshape(-1, 3, 3))
    offsets = facet_rule(mesh, entities, degree)[0]
    slopes = np.zeros((offsets[-1], mesh.dim, mesh.dim))
    owners, _, bent = pieces(mesh, entity_dim, entities)
    if bent is not None:
        curved = owners[-len(bent.nodes) :]
        values = bent.direction_slopes(bent.rule(degree)[0])
        slopes[offsets[curved, None] + np.arange(values.shape[1])] = values
    return slopes


def _rule(
    mesh: MeshData, entity_dim: int, entities: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    dim, (owners, corners, bent) = mesh.dim, pieces(mesh, entity_dim, entities)
    count = len(owners) - (0 if bent is None else len(bent.nodes))
    reference, weights = simplex_rule(entity_dim, min(degree, MAX_DEGREE))
    edges = corners[:count, 1:] - corners[:count, :1]
    x = corners[:count, :1] + reference @ edges
    if entity_dim == dim:
        measures, normals = np.abs(np.linalg.det(edges)) / factorial(dim), x[..., :0]
    else:
        measures = np.linalg.norm(area_vectors(list(edges.swapaxes(0, 1))), axis=1)
        normals = np.broadcast_to(mesh.facet_normals[entities[owners[:count]], None], x.shape)
    parts = [(x, measures[:, None] * weights, normals)]
    if bent is not None:
        reference, weights = bent.rule(degree)
        x, measures, normals = bent.at(reference)
        parts.append((x, measures * weights, normals[..., : dim * (entity_dim < dim)]))
    sizes = np.repeat([part[1].shape[1] for part in parts], [len(part[1]) for part in parts])
    order = np.argsort(owners, kind="stable")
    places = ranges(offsets_from(sizes)[order], sizes[order])
    x, weights, normals = (
        np.concatenate([part[k].reshape(part[1].size, *part[k].shape[2:]) for part in parts]).take(places, axis=0)
        for k in range(3)
    )
    return offsets_from(np.bincount(owners, sizes, len(entities)).astype(np.int64)), x, weights, normals


def true_moments(mesh: MeshData, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """The volumes and centroids of all cells."""
    volumes, centroids = mesh.skeleton.cell_volumes.copy(), mesh.skeleton.cell_centroids.copy()
    lenses = Bent(curves.nodes, curves.corners)
    reference, weights = lenses.rule(1)
    x, measures, _ = lenses.at(reference)
    sides = mesh.cell_facets.positions(curves.cells)
    rows = curves.rows(mesh.cell_facets.values[sides])
    sides, rows = sides[rows >= 0], rows[rows >= 0]
    cells, shares = mesh.cell_facets.owners[sides], mesh.cell_facet_signs[sides, None] * (measures * weights)[rows]
    moments = np.einsum("nm,nmi->ni", shares, x[rows] - centroids[cells, None])
    np.add.at(volumes, cells, shares.sum(axis=1))
    np.add.at(centroids, cells, moments / volumes[cells, None])
    return volumes, centroids


def true_areas(mesh: MeshData, curves: Curves) -> np.ndarray:
    areas, bent = mesh.skeleton.facet_areas.copy(), Bent(curves.nodes)
    reference, weights = bent.rule(2)
    areas[curves.facets] = bent.at(reference)[1] @ weights
    return areas
