"""Give a mesh curved facets: from a level set, from a file, or from the mesh that it was made of.

A *wall* is a set of facets that follows a surface, on the boundary or between two cells. Its vertices are moved onto
the surface, and each facet becomes the polynomial through a lattice of nodes on it, of shape (facets, lattice, dim).
In 3D a curved edge bends every facet that holds it, by the blend of Szabó and Babuška, Finite Element Analysis (1991).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import edge_keys, sorted_unique
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.lagrange import are_bent, bulges, corners_of, flat_nodes
from hybridc_runtime.mesh.curves.level_sets import LevelSet
from hybridc_runtime.mesh.curves.outlines import tessellated
from hybridc_runtime.mesh.curves.shapes import Curves, area_vectors, attached, images
from hybridc_runtime.mesh.data import AnyMesh, MeshData
from hybridc_runtime.mesh.generators.derived import as_arrays, refuse_periodic, walls
from hybridc_runtime.mesh.geometry.measures import describe
from hybridc_runtime.mesh.geometry.triangulation import inverted_areas
from hybridc_runtime.mesh.repairs.construction import assembled, mended
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.repairs.faces import split_warped_faces
from hybridc_runtime.mesh.tags import Tags
from hybridc_runtime.ragged import Ragged

# For a level set. In 2D a quarter circle is then right to 1e-11, so refinement can go on from the polynomial.
DEGREES = {2: 10, 3: 6}
EDGES = ((0, 1), (1, 2), (2, 0))
ROUGH = 1e-3  # of a facet's size: a curve that misses the level set by more between its nodes is reported


def curved(mesh: AnyMesh, tags: Tags, function: Any) -> AnyMesh:
    refuse_periodic(mesh, "curved")
    level_set = LevelSet(function, mesh.dim)
    wall = mesh.facets_tagged(tags)
    if not len(wall):
        raise MeshError(f"curved needs facets, but {tags!r} tags none")
    skeleton = _with_triangles_along(_snapped(mesh, wall, level_set), wall)
    wall = skeleton.facets_tagged(tags)
    degree = max(DEGREES[mesh.dim], mesh.curves.degree if mesh.curves else 0)
    surface = _Surface(skeleton, wall, degree, mesh.curves and _carried_along(mesh, mesh.curves, skeleton))
    sizes = skeleton.facet_diameters[wall]
    if mesh.dim == 2:
        surface.nodes[surface.wall] = _arcs(surface.nodes[surface.wall], sizes, level_set)
    else:
        surface.project(level_set)
    x = images(surface.nodes[surface.wall], (lagrange.lattice(mesh.dim, degree - 1)[:, 1:] + 1 / mesh.dim) / degree)[0]
    misses = np.linalg.norm(_onto(level_set, x, sizes) - x, axis=2).max(axis=1) / sizes
    if misses.max() > ROUGH:
        warn(
            f"the level set has a corner, or turns too fast for the facet near {describe(x[misses.argmax(), 0])}, "
            f"which misses it by {misses.max():.1g} of its size. Put a vertex there, or refine the mesh"
        )
    return checked(skeleton, surface.curves())


def with_file_curves(mesh: AnyMesh, patches: np.ndarray) -> AnyMesh:
    """`patches` are curved simplices on the mesh's walls. A quadrilateral has one for any three of its corners."""
    from scipy.spatial import KDTree

    # Straight sides stay on the fast route, also where the file has rounded their nodes.
    errors = np.linalg.norm(mesh._rounding.errors(patches[:, 0]), axis=1)
    bent = are_bent(patches, 1e-10) & (
        bulges(patches) > np.minimum(2 * errors, 1e-5 * np.ptp(patches, axis=1).max(axis=1))
    )
    if not bent.any():
        return mesh
    patches = patches[bent]
    candidates = np.flatnonzero(walls(mesh))
    firsts = mesh.facet_vertices.values[mesh.facet_vertices.offsets[candidates, None] + np.arange(mesh.dim)]
    listed = KDTree(mesh.points, balanced_tree=False).query(corners_of(patches))[1]
    keys = [set_hashes(Ragged.from_lists(vertices), len(mesh.points)) for vertices in (firsts, listed)]
    skeleton = _with_triangles_along(mesh, candidates[np.isin(keys[0], keys[1])])
    found = attached(skeleton, patches)
    if found is None:
        return mesh
    kept = walls(skeleton)[found.facets]  # a repair may have joined two cells of one material there
    surface = _Surface(skeleton, found.facets[kept], found.degree, None)
    if mesh.dim == 3:
        surface.move_edges(surface.edge_nodes(found.nodes[kept]))
    surface.nodes[surface.wall] = found.nodes[kept]
    return checked(skeleton, surface.curves())


def moved(mesh: AnyMesh, curves: Curves, skeleton: AnyMesh, f: Callable[[np.ndarray], np.ndarray]) -> AnyMesh:
    """The curves under the map that gave `skeleton`. As elsewhere, straight facets stay straight."""
    nodes = f(curves.nodes.reshape(-1, mesh.dim)).reshape(curves.nodes.shape)
    if not np.isfinite(nodes).all():
        raise MeshError("the map is not finite on a curved facet")
    if mesh.dim == 3:  # an edge that a plane facet shares must not bend
        for edge in EDGES:
            at = lagrange.edge_places(curves.degree, *edge)
            straight = np.abs(_off_chord(curves.nodes[:, at])).max(axis=(1, 2)) <= 1e-6 * bulges(curves.nodes)
            nodes += lagrange.blending(curves.degree, *edge) @ (-_off_chord(nodes[:, at]) * straight[:, None, None])
    return checked(skeleton, attached(skeleton, nodes))


def on_curves(curves: Curves, draft: Draft, movable: np.ndarray) -> tuple[Draft, np.ndarray]:
    """For a 2D draft whose sides are parts of the facets that they name as origins.

    Returns the draft with the points under the mask `movable` carried from chord to curve, and the nodes of its arcs.
    """
    rows = curves.rows(draft.origins)
    sides = np.flatnonzero(rows >= 0)
    nodes = curves.nodes[rows[sides]]
    ends = np.column_stack([draft.loops.values[sides], draft.loops.following()[sides]])
    chords = nodes[:, -1:] - nodes[:, :1]
    along = ((draft.points[ends] - nodes[:, :1]) * chords).sum(axis=2) / (chords * chords).sum(axis=2)
    arcs = images(nodes, lagrange.lattice(2, curves.degree) / curves.degree @ along[..., None])[0]
    points = draft.points.copy()
    moves = movable[ends]
    points[ends[moves]] = arcs[:, [0, -1]][moves]
    return replace(draft, points=points), arcs


def with_curves(skeleton: AnyMesh, nodes: np.ndarray) -> AnyMesh:
    """The mesh in which each of these simplices that is bent replaces the facet with its corners."""
    return checked(skeleton, attached(skeleton, nodes[are_bent(nodes)]))


def filled_in(curves: Curves, ends: np.ndarray, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The nodes (n, lattice, 2) of triangles in a 2D mesh, whose edges bend where they are curved facets.

    `ends` (facets, 2) are the vertices of the curved facets, and `triangles` (n, 3) are vertices too.
    """
    nodes = flat_nodes(points[triangles], curves.degree)
    keys = edge_keys(*ends.T)
    order = np.argsort(keys)
    displacements = _off_chord(curves.nodes)
    for tail, head in EDGES:
        wanted = edge_keys(triangles[:, tail], triangles[:, head])
        bent = np.flatnonzero(np.isin(wanted, keys))
        rows = order[np.searchsorted(keys[order], wanted[bent])]
        backwards = ends[rows, 0] != triangles[bent, tail]
        nodes[bent] += lagrange.blending(curves.degree, tail, head) @ _upwards(displacements[rows], backwards)
    return nodes


def checked(skeleton: AnyMesh, curves: Curves | None) -> AnyMesh:
    """The mesh with these curves, unless one crosses its cell."""
    if curves is None:
        return skeleton
    mesh = skeleton._with(skeleton.points, curves)
    assert mesh.curves is not None
    cells = mesh.curves.cells
    faulty = ~(mesh.cell_volumes[cells] > 0.05 * skeleton.cell_volumes[cells])
    if mesh.dim == 2:
        outline = tessellated(mesh, cells, 8)
        faulty |= inverted_areas(outline.points, outline.loops) > 1e-9 * skeleton.cell_volumes[cells]
    _refuse_inverted(skeleton, cells[faulty])
    return mesh


def _refuse_inverted(mesh: MeshData, cells: np.ndarray) -> None:
    if len(cells):
        others = f", like {len(cells) - 1} more" * (len(cells) > 1)
        raise MeshError(
            f"following the curve would turn cell {cells[0]}, near {describe(mesh.cell_centroids[cells[0]])}, inside "
            f"out{others}. Use shorter facets along the wall, or thicker cells at it"
        )


def _other_sides(mesh: MeshData, wall: np.ndarray) -> np.ndarray:
    """Which facets the wall's points must not leave: the rest of the boundary, and what is tagged."""
    others = walls(mesh)
    others[wall] = False
    return others


def _snapped(mesh: AnyMesh, wall: np.ndarray, level_set: LevelSet) -> AnyMesh:
    """The skeleton, with the vertices of the wall on the level set."""
    mesh = mesh._with(mesh.points, None)
    loops, others = mesh.facet_vertices.take(wall), np.flatnonzero(_other_sides(mesh, wall))
    vertices, sides, normals = sorted_unique(loops.values), mesh.facet_vertices.take(others), mesh.facet_normals[others]
    sizes, held = np.zeros(len(mesh.points)), np.zeros((len(vertices), mesh.dim, mesh.dim))
    np.maximum.at(sizes, loops.values, mesh.facet_diameters[wall][loops.owners])
    shared = np.isin(sides.values, vertices)
    normals = normals[sides.owners[shared]]
    np.add.at(held, np.searchsorted(vertices, sides.values[shared]), normals[:, :, None] * normals[:, None])
    points = mesh.points.copy()
    points[vertices] = level_set.projected(points[vertices], sizes[vertices], held)
    result = mesh._with(points, None)
    with np.errstate(all="ignore"):
        _refuse_inverted(mesh, np.flatnonzero(~(result.cell_volumes > 1e-9 * mesh.cell_volumes)))
    return result


def _with_triangles_along(mesh: AnyMesh, wall: np.ndarray) -> AnyMesh:
    """The mesh, checked again. In 3D the facets with an edge of the wall, and any that are warped, become triangles."""
    arrays = as_arrays(mesh)
    draft = given = replace(
        Draft.of(mesh.points, arrays.loops, arrays.cell_offsets, mesh.cell_facets.values), rounding=mesh._rounding
    )
    try:
        if mesh.dim == 3:
            draft = split_warped_faces(draft, mesh, _along(mesh, wall))
        mended(type(mesh), draft, repair=False)
    except MeshError as error:
        raise MeshError(f"following the curve would turn a cell inside out: {error}") from None
    if draft is given:
        return mesh
    cells = np.arange(mesh.num_cells)
    result = assembled(type(mesh), draft, mesh, cells, mesh.facet_tags)._with(mesh.points, None, mesh.repairs)
    result.cell_data.update(mesh.cell_data)
    result._rounding = mesh._rounding
    return result


def _along(mesh: MeshData, wall: np.ndarray) -> np.ndarray:
    """Which facets share an edge with the wall."""
    loops, own = mesh.facet_vertices, mesh.facet_vertices.take(wall)
    shared = np.isin(edge_keys(loops.values, loops.following()), edge_keys(own.values, own.following()))
    return loops.reduce(np.logical_or, shared)


def _carried_along(mesh: MeshData, curves: Curves, skeleton: MeshData) -> Curves | None:
    """Earlier curves, after some of their corners have moved. Vertices keep their numbers."""
    vertices = mesh.facet_vertices.take(curves.facets).values.reshape(-1, mesh.dim)
    return attached(skeleton, curves.nodes + flat_nodes(skeleton.points[vertices] - curves.corners, curves.degree))


def _onto(level_set: LevelSet, x: np.ndarray, sizes: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """For points in the shape (n, m, dim), with a size for each row."""
    held = None if held is None else held.reshape(-1, *held.shape[2:])
    return level_set.projected(x.reshape(-1, x.shape[2]), sizes.repeat(x.shape[1]), held).reshape(x.shape)


def _arcs(nodes: np.ndarray, sizes: np.ndarray, level_set: LevelSet) -> np.ndarray:
    """Nodes at equal steps of arc length. In that parameter a circle's polynomials converge fastest."""
    degree = nodes.shape[1] - 1
    steps = np.linspace(0, 1, degree + 1)
    nodes[:, 1:-1] = _onto(level_set, nodes[:, 1:-1], sizes)
    for _ in range(4):
        # On a circle, equal chords span equal arcs; on other curves the parameter stays smooth.
        chords = np.linalg.norm(np.diff(nodes, axis=1), axis=2)
        walked = np.cumsum(chords, axis=1) / chords.sum(axis=1, keepdims=True)
        x, (tangents,) = images(nodes, steps[1:-1, None])
        lags = (steps[1:-1] - walked[:, :-1]) * chords.sum(axis=1, keepdims=True)
        nodes[:, 1:-1] = _onto(level_set, x + tangents * (lags / np.linalg.norm(tangents, axis=2))[..., None], sizes)
    return nodes


def _off_chord(edges: np.ndarray) -> np.ndarray:
    """The displacement of the nodes of edges (n, degree + 1, dim) from the straight ones."""
    return edges - flat_nodes(edges[:, [0, -1]], edges.shape[1] - 1)


class _Surface:
    """The nodes of a wall, of the facets along it in 3D, and of those that were curved before."""

    def __init__(self, mesh: MeshData, wall: np.ndarray, degree: int, earlier: Curves | None) -> None:
        self.mesh, self.degree = mesh, degree
        facets = np.flatnonzero(_along(mesh, wall)) if mesh.dim == 3 else wall
        self.facets = facets if earlier is None else np.union1d(facets, earlier.facets)
        self.wall = np.searchsorted(self.facets, wall)
        self.vertices = mesh.facet_vertices.take(self.facets).values.reshape(-1, mesh.dim)
        self.nodes = flat_nodes(mesh.points[self.vertices], degree)
        if earlier is not None:
            self.nodes[np.searchsorted(self.facets, earlier.facets)] = lagrange.resampled(earlier.nodes, degree)
        if mesh.dim == 3:
            tails, heads = (self.vertices[:, list(ends)] for ends in zip(*EDGES))
            self.backwards, keys = tails > heads, edge_keys(tails, heads)
            distinct, self.firsts = np.unique(keys[self.wall], return_index=True)
            self.edges = np.where(np.isin(keys, distinct), np.searchsorted(distinct, keys), -1)  # of the wall
            self.places = np.array([lagrange.edge_places(degree, *edge) for edge in EDGES])

    def edge_nodes(self, wall_nodes: np.ndarray) -> np.ndarray:
        """Those of each edge of the wall, from its lower vertex to its higher."""
        edges = _upwards(wall_nodes[:, self.places], self.backwards[self.wall])
        return edges.reshape(-1, self.degree + 1, 3)[self.firsts]

    def move_edges(self, targets: np.ndarray) -> None:
        for k, edge in enumerate(EDGES):
            rows = np.flatnonzero(self.edges[:, k] >= 0)
            steps = (
                _upwards(targets[self.edges[rows, k]], self.backwards[rows, k]) - self.nodes[rows][:, self.places[k]]
            )
            self.nodes[rows] += lagrange.blending(self.degree, *edge) @ steps

    def project(self, level_set: LevelSet) -> None:
        """Carry a wall in 3D onto the level set: its edges, within the other sides that hold them, then the rest."""
        edges, lattice = self.edge_nodes(self.nodes[self.wall]), lagrange.lattice(3, self.degree)
        rows, ks = np.nonzero(_other_sides(self.mesh, self.facets[self.wall])[self.facets, None] & (self.edges >= 0))
        normals = area_vectors(images(self.nodes[rows], lattice[self.places[ks], 1:] / self.degree)[1])
        normals = _upwards(normals / np.linalg.norm(normals, axis=2, keepdims=True), self.backwards[rows, ks])
        held = np.zeros((*edges.shape, 3))
        np.add.at(held, self.edges[rows, ks], normals[..., None] * normals[..., None, :])
        sizes = np.linalg.norm(edges[:, -1] - edges[:, 0], axis=1)
        edges[:, 1:-1] = _onto(level_set, edges[:, 1:-1], sizes, held[:, 1:-1])
        self.move_edges(edges)
        inner = np.ix_(self.wall, np.flatnonzero(lattice.all(axis=1)))
        self.nodes[inner] = _onto(level_set, self.nodes[inner], self.mesh.facet_diameters[self.facets[self.wall]])

    def curves(self) -> Curves | None:
        self.nodes[:, lagrange.corner_places(self.mesh.dim, self.degree)] = self.mesh.points[self.vertices]
        bent = are_bent(self.nodes)
        return Curves(self.facets[bent], self.nodes[bent]) if bent.any() else None


def _upwards(edges: np.ndarray, backwards: np.ndarray) -> np.ndarray:
    return np.where(backwards[..., None, None], edges[..., ::-1, :], edges)
