"""Cut cells and facets into simplices that lie inside them."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import (
    Indices,
    batches,
    best_in_groups,
    cross,
    dot,
    gather,
    norm,
    offsets_from,
    ranges,
    unit,
)
from hybridc_runtime.errors import Mention, MeshError
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.geometry.decomposition import convex_tetrahedra
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.geometry.triangulation import triangulate

NEGLIGIBLE = 1e-14  # of a cell's volume
STAR_STEPS = 12
# (distance that counts as coplanar, error allowed in the volume), both relative. Cutting by planes that differ by about
# that distance is ill-conditioned, so a cell with rounded points is tried at others until its volume comes out right.
ATTEMPTS = ((1e-12, 1e-11), (1e-9, 1e-9), (1e-14, 1e-9), (1e-7, 1e-7), (1e-11, 1e-7), (1e-8, 1e-7), (1e-13, 1e-7))
Simplices = tuple[np.ndarray, np.ndarray]


def triangulate_facets(mesh: MeshData, facets: Indices) -> Simplices:
    """Triangles inside these facets of a 3D mesh and oriented like them, as (offsets, vertices (n, 3))."""
    return triangulate(mesh.points, mesh.facet_vertices.take(facets))


def subdivide_cells(mesh: MeshData, cells: Indices) -> Simplices:
    """Positively oriented simplices that fill the straight cells, as (offsets, corners (n, dim + 1, dim))."""
    if not len(cells):
        return np.zeros(1, np.int64), np.zeros((0, mesh.dim + 1, mesh.dim))
    if mesh.dim == 2:
        offsets, triangles = triangulate(mesh.points, mesh.faces(2, 0).take(cells))
        return offsets, mesh.points.take(triangles, axis=0)
    mesh, cells = mesh.skeleton, np.asarray(cells)
    sizes = mesh.cell_facets.offsets[cells + 1] - mesh.cell_facets.offsets[cells]
    if (sizes == 4).all() and (simplices := _tetrahedra(mesh, cells)) is not None:
        return simplices
    counts, corners = zip(*(_polyhedra(mesh, cells[part]) for part in batches(sizes, 1 << 14)))
    return offsets_from(np.concatenate(counts)), np.concatenate(corners)


def _tetrahedra(mesh: MeshData, cells: np.ndarray) -> Simplices | None:
    """Each cell as it is, unless one has hanging vertices."""
    sides, loops = mesh.cell_facets.offsets[cells], mesh.facet_vertices
    facets = mesh.cell_facets.values[[sides, sides + 1]]
    starts = loops.offsets[facets]
    if (loops.offsets[facets + 1] - starts != 3).any():
        return None
    a, b, c = (loops.values[starts[0] + corner] for corner in range(3))
    apexes = np.maximum.reduce(
        [np.where((v == a) | (v == b) | (v == c), -1, v) for v in (loops.values[starts[1] + k] for k in range(3))]
    )
    outward = mesh.cell_facet_signs[sides] > 0
    vertices = np.column_stack([apexes, a, np.where(outward, b, c), np.where(outward, c, b)])
    return np.arange(len(cells) + 1), mesh.points.take(vertices, axis=0)


class _Surfaces:
    """The outward triangles of some cells."""

    def __init__(self, mesh: MeshData, cells: np.ndarray) -> None:
        facets = mesh.cell_facets.take(cells)
        loops = mesh.facet_vertices.take(facets.values)
        offsets, triangles = triangulate(mesh.points, loops)
        inward = np.repeat(mesh.cell_facet_signs[mesh.cell_facets.positions(cells)] < 0, np.diff(offsets))
        triangles[inward] = triangles[inward, ::-1]
        self.triangles, self.offsets = triangles, offsets[facets.offsets]
        self.counts = np.diff(self.offsets)
        self.anchors, second, third = (gather(mesh.points, corner) for corner in triangles.T)
        self.vectors = cross(second - self.anchors, third - self.anchors) / 6
        # A vertex of the largest facet leaves few cones: none over the facets that hold it.
        largest = best_in_groups(loops.counts, facets.offsets)
        vertices = loops.values[loops.offsets[largest]]
        self.vertices = gather(mesh.points, vertices)
        holds = loops.values == vertices.repeat(np.diff(loops.offsets[facets.offsets]))
        self.holds_vertex = loops.reduce(np.logical_or, holds).repeat(np.diff(offsets))
        noise = norm(self.vectors) * resolution(self.anchors.T)
        self.negligible = NEGLIGIBLE * mesh.cell_volumes[cells].repeat(self.counts) + noise

    def cones(self, apexes: np.ndarray) -> np.ndarray:
        return dot(self.anchors - apexes.repeat(self.counts, axis=1), self.vectors)

    def all_upright(self, cones: np.ndarray) -> np.ndarray:
        return np.logical_and.reduceat(cones >= -self.negligible, self.offsets[:-1])

    def star_points(self, starts: np.ndarray) -> np.ndarray:
        """Look for a point that sees every triangle, by stepping past the plane that hides it most."""
        normals, points = unit(self.vectors), starts.copy()
        for _ in range(STAR_STEPS):
            excess = dot(points.repeat(self.counts, axis=1) - self.anchors, normals)
            worst = best_in_groups(excess, self.offsets)
            if excess[worst].max() <= 0:
                break
            points -= 1.5 * np.maximum(excess[worst], 0) * normals[:, worst]
        return points


def _polyhedra(mesh: MeshData, cells: np.ndarray) -> Simplices:
    """The number of tetrahedra in each cell, and their corners."""
    surfaces = _Surfaces(mesh, cells)
    apexes = surfaces.vertices
    cones = np.where(surfaces.holds_vertex, 0, surfaces.cones(apexes))
    starred = surfaces.all_upright(cones)
    if not starred.all():
        apexes = np.where(starred, apexes, surfaces.star_points(gather(mesh.cell_centroids, cells)))
        cones = np.where(starred.repeat(surfaces.counts), cones, surfaces.cones(apexes))
        starred = surfaces.all_upright(cones)
    keep = np.flatnonzero((cones > surfaces.negligible) & starred.repeat(surfaces.counts))
    owners = np.arange(len(cells)).repeat(surfaces.counts)[keep]
    corners = np.empty((len(keep), 4, 3))
    corners[:, 0], corners[:, 1:] = apexes.T[owners], mesh.points.take(surfaces.triangles[keep], axis=0)
    if not starred.all():
        hard = np.flatnonzero(~starred)
        triangles = mesh.points[surfaces.triangles[ranges(surfaces.offsets[hard], surfaces.counts[hard])]]
        pieces, piece_owners = _decomposed(mesh, cells[hard], offsets_from(surfaces.counts[hard]), triangles)
        owners = np.concatenate([owners, hard[piece_owners]])
        corners = np.concatenate([corners, pieces])[np.argsort(owners, kind="stable")]
    return np.bincount(owners, minlength=len(cells)), corners


def _decomposed(mesh: MeshData, cells: np.ndarray, offsets: np.ndarray, triangles: np.ndarray) -> Simplices:
    """Tetrahedra for cells that no point sees whole, and the place in `cells` of each."""
    if mesh._agglomerated_from is not None:
        fine, members = mesh._agglomerated_from
        members = members.take(cells)
        offsets, corners = subdivide_cells(fine, members.values)
        return corners, members.owners.repeat(np.diff(offsets))
    vectors, centres = cross(*(triangles[:, 1:] - triangles[:, :1]).transpose(1, 2, 0)), mesh.cell_centroids[cells]
    noise = np.add.reduceat(norm(vectors), offsets[:-1]) * resolution(centres)
    counts, pending, found = np.diff(offsets), np.arange(len(cells)), []
    # Not the cells' own volumes: a facet may be plane only to the precision of its file.
    expected = np.add.reduceat(dot(vectors, (triangles[:, 0] - centres.repeat(counts, axis=0)).T), offsets[:-1]) / 6
    for attempt, (coplanar, tolerance) in enumerate(ATTEMPTS):
        surfaces = triangles[ranges(offsets[pending], counts[pending])]
        corners, owners = convex_tetrahedra(offsets_from(counts[pending]), surfaces, coplanar, careful=attempt > 0)
        a, b, c = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        owners, volumes = pending[owners], dot(a, cross(b, c)) / 6
        keep = volumes > NEGLIGIBLE * expected[owners]
        errors = np.abs(np.bincount(owners[keep], volumes[keep], len(cells)) - expected)
        wrong = errors > tolerance * expected + 10 * noise
        keep &= ~wrong[owners]
        found.append((corners[keep], owners[keep]))
        pending = pending[wrong[pending]]
        if not len(pending):
            return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])
    cell = Mention.of("cell", cells[pending[0]])
    raise MeshError(cell, " could not be cut into tetrahedra; it may be self-intersecting")
