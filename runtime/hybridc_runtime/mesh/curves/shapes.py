"""The curved facets of a mesh: polynomial segments in 2D and polynomial triangles in 3D."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import permutations
from typing import Protocol

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import cross, frozen, sorted_unique
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.lagrange import bulges, corners_of
from hybridc_runtime.mesh.repairs.stitching import first_equal_points
from hybridc_runtime.ragged import Ragged


@dataclass(frozen=True)
class Curves:
    """Each facet is the image of the unit simplex, corner for corner, under the polynomial through its nodes.

    In 3D a facet with a curved edge is curved too, so every cell stays closed.
    """

    facets: np.ndarray  # sorted
    nodes: np.ndarray  # (facets, lattice, dim)
    cells: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))  # sorted; a mesh fills them in

    @property
    def degree(self) -> int:
        return lagrange.degree_of(self.nodes)

    @property
    def corners(self) -> np.ndarray:
        return corners_of(self.nodes)

    @property
    def bulges(self) -> np.ndarray:
        """How far each facet strays from the straight one."""
        return bulges(self.nodes)

    def rows(self, facets: np.ndarray) -> np.ndarray:
        """The place of each facet among the curved ones, or -1."""
        rows = np.searchsorted(self.facets, facets).clip(max=len(self.facets) - 1)
        return np.where(self.facets[rows] == facets, rows, -1)

    def on(self, points: np.ndarray, facet_vertices: Ragged, facet_cells: np.ndarray) -> Curves:
        """With the cells of this mesh, and checked against it, since the arrays may come from a file."""
        facets, nodes, dim = frozen(self.facets, np.int32), frozen(self.nodes, np.float64), points.shape[1]
        sound = facets.ndim == 1 and nodes.ndim == 3 and nodes.shape[::2] == (len(facets), dim) and nodes.size > 0
        sound = sound and bool(
            (np.diff(facets, prepend=-1, append=len(facet_vertices)) > 0).all() and np.isfinite(nodes).all()
        )
        sound = sound and dim <= nodes.shape[1] <= 300 and nodes.shape[1] == len(lagrange.lattice(dim, self.degree))
        if not sound or not np.array_equal(points[facet_vertices.take(facets).values], self.corners.reshape(-1, dim)):
            raise ValueError("the curves do not fit the mesh")
        cells = sorted_unique(facet_cells[facets])
        return Curves(facets, nodes, frozen(cells[cells >= 0], np.int32))


class Faceted(Protocol):
    """What is read here of a mesh, whose own class is built on `Curves`."""

    dim: int
    points: np.ndarray
    facet_vertices: Ragged

    @property
    def curves(self) -> Curves | None: ...


def curves_of(mesh: Faceted, facets: np.ndarray) -> Curves | None:
    """The curves of a mesh whose facets are copies of these."""
    if mesh.curves is None:
        return None
    rows = mesh.curves.rows(facets)
    return Curves(np.flatnonzero(rows >= 0), mesh.curves.nodes[rows[rows >= 0]]) if (rows >= 0).any() else None


def images(nodes: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Points (n, m, dim) and tangents, at `u` of shape (m, dim - 1), or (n, m, dim - 1) for each simplex's own."""
    degree, relative = lagrange.degree_of(nodes), nodes - nodes[:, :1]
    tangents = [slope @ relative for slope in lagrange.slopes(degree, u)]
    return nodes[:, :1] + lagrange.basis(degree, u) @ relative, tangents


def area_vectors(tangents: list[np.ndarray]) -> np.ndarray:
    """The normals that go with these tangents, as long as the measure of the facet that they span."""
    if len(tangents) == 1:
        return tangents[0][..., ::-1] * [1, -1]
    return np.moveaxis(cross(*(np.moveaxis(tangent, -1, 0) for tangent in tangents)), 0, -1) / 2


def attached(mesh: Faceted, nodes: np.ndarray) -> Curves | None:
    """The curves of those facets that have the corners of one of these simplices, in any order."""
    from scipy.spatial import KDTree

    if not len(nodes):
        return None
    dim, loops, same = mesh.dim, mesh.facet_vertices, first_equal_points(mesh.points)
    degree, corners = lagrange.degree_of(nodes), corners_of(nodes)
    distances, nearest = KDTree(mesh.points, balanced_tree=False).query(corners)
    present = np.flatnonzero(distances.max(axis=1) <= 1e-4 * np.ptp(corners, axis=1).max(axis=1))
    vertices = same[nearest[present]]
    keys, wanted = (
        set_hashes(sets, len(same)) for sets in (Ragged.from_lists(vertices), loops.with_values(same[loops.values]))
    )
    facets = np.flatnonzero(np.isin(wanted, keys) & (loops.counts == dim))
    if not len(facets):
        return None
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys[order], wanted[facets])]
    own, result = loops.take(facets).values.reshape(-1, dim), nodes[present[rows]]
    for turn in map(list, permutations(range(dim))):
        turned = (same[own][:, turn] == vertices[rows]).all(axis=1)
        result[turned] = result[turned][:, lagrange.places(dim, degree, lagrange.lattice(dim, degree)[:, turn])]
    result[:, lagrange.corner_places(dim, degree)] = mesh.points[own]
    return Curves(facets, result)
