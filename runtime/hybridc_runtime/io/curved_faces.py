"""The curved walls of a file's higher-order cells, as polynomial segments or triangles."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import first_appearance
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import join_rows
from hybridc_runtime.ragged import Ragged

# All formats list the corners, the nodes on each edge, those in each face and those inside. These are the orders of
# the edges and faces, by their corners. Any other order is found from the positions of the nodes.
_ORDERS = {
    "gmsh": {
        shapes.TRIANGLE: ("01 12 02", ""),
        shapes.QUAD: ("01 12 23 03", ""),
        shapes.TETRAHEDRON: ("01 12 02 03 23 13", "012 013 023 123"),
        shapes.HEXAHEDRON: ("01 03 04 12 15 23 26 37 45 47 56 67", "0123 0145 0347 1256 2367 4567"),
        shapes.WEDGE: ("01 02 03 12 14 25 34 35 45", "012 345 0134 0235 1245"),
        shapes.PYRAMID: ("01 03 04 12 14 23 24 34", "014 034 124 234 0123"),
    },
    "vtk": {
        shapes.TRIANGLE: ("01 12 02", ""),
        shapes.QUAD: ("01 12 23 03", ""),
        shapes.TETRAHEDRON: ("01 12 02 03 13 23", "013 123 023 012"),
        shapes.HEXAHEDRON: ("01 12 23 03 45 56 67 47 04 15 26 37", ""),
        shapes.WEDGE: ("01 12 02 34 45 35 03 14 25", ""),
        shapes.PYRAMID: ("01 12 23 03 04 14 24 34", ""),
    },
}
_UNSUPPORTED = (shapes.QUADRATIC_POLYGON, *range(75, 82))  # a Bezier cell's nodes do not lie on it
_LAGRANGE_HEXAHEDRON = 72  # VTK has changed the order of its edges
_MOST_DEGREE = 10


def wall_patches(
    elements: Elements, groups: Iterable[np.ndarray], tagged: Iterable[Ragged]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The nodes (n, lattice, 2 or 3) of the faces on walls, and in 2D the nodes of the other facets.

    A face is on a wall if only one cell has it, if one of the `groups` of elements holds just one of its two cells, or
    if it is among the `tagged` faces, which are given by their corners.
    A quadrilateral gives a triangle for any three of its corners, as the mesh may halve it either way.
    """
    dims, sizes = shapes.dimensions(elements.types), elements.nodes.counts
    keys = np.where(dims == dims.max(), elements.types * 10_000 + sizes, -1)
    blocks = [_LikeCells(elements, np.flatnonzero(keys == key)) for key in np.unique(keys[keys >= 0]).tolist()]
    faces = [Ragged.from_lists(block.nodes[:, face]) for block in blocks for face in block.facets]
    polyhedra = np.flatnonzero(elements.types == shapes.POLYHEDRON).repeat(elements.face_counts)
    owners = np.concatenate([*(block.cells for block in blocks for _ in block.facets), polyhedra])
    labels, first = first_appearance(set_hashes(join_rows([*faces, elements.faces, *tagged]), len(elements.points)))
    sides = labels[: len(owners)]
    regions = _regions(len(dims), groups)[owners]
    is_wall = np.bincount(sides, minlength=len(first)) == 1
    is_wall[sides[regions != regions[first[sides]]]] = True
    is_wall[labels[len(owners) :]] = True
    on_walls = iter(np.split(is_wall[sides], np.cumsum([len(rows) for rows in faces])))
    patches, inner = [], []
    for block in blocks:
        for face in block.facets:
            cells = next(on_walls)
            if block.degree > 1:
                patches += block.patches(face, np.flatnonzero(cells))
                inner += [block.edge(face[0], face[1], np.flatnonzero(~cells))] if len(face) == 2 else []
    return patches, inner


def _regions(count: int, groups: Iterable[np.ndarray]) -> np.ndarray:
    """A number for each element, which two share if they are in the same groups."""
    regions = np.zeros(count, np.int64)
    unused = 1
    for members in groups:
        earlier, parts = np.unique(regions[members], return_inverse=True)
        regions[members] = unused + parts
        unused += len(earlier)
    return regions


class _LikeCells:
    """Cells of one type and count of nodes."""

    def __init__(self, elements: Elements, cells: np.ndarray) -> None:
        kind, self.points = int(elements.types[cells[0]]), elements.points
        self.cells = cells
        self.nodes = elements.nodes.take(cells).values.reshape(len(cells), -1)
        straight = shapes.STRAIGHT_TYPE.get(kind, kind)
        shape, size = shapes.SHAPES.get(straight, shapes.SHAPES[0]), self.nodes.shape[1]
        self.corners, self.degree = shape.corners or size, 1
        around = [[k, (k + 1) % self.corners] for k in range(self.corners)]
        self.facets = around if shape.dim == 2 else [list(face) for face in shape.faces]
        if kind in _UNSUPPORTED:
            raise MeshError(f"cell {cells[0]} has the VTK type {kind}, which curved=True does not support")
        if size <= self.corners:
            return
        known = elements.node_order in _ORDERS and kind != _LAGRANGE_HEXAHEDRON
        edges, faces = (words.split() for words in _ORDERS[elements.node_order if known else "vtk"][straight])
        self.edges, self.faces = [tuple(map(int, edge)) for edge in edges], faces if known else []
        fits = [
            (self._unevenness(degree, known), degree)
            for degree in range(2, _MOST_DEGREE + 1)
            if size in self._counts(shape, degree)
        ]
        if not fits:
            raise MeshError(f"cell {cells[0]} is a {shape.name} with {size} nodes, which curved=True does not support")
        self.degree = min(fits)[1]  # 15 nodes may be a triangle of order 4, or one of order 5 without inner nodes
        self.edges = self.edges if known else self._edges_by_position(self.degree)

    def _counts(self, shape: shapes.Shape, q: int) -> tuple[int, int]:
        """How many nodes a cell of degree q has, with none off its edges and with all."""
        triangle, square = (q + 1) * (q + 2) // 2, (q + 1) ** 2
        solids = {
            4: triangle * (q + 3) // 3,
            5: triangle * (2 * q + 3) // 3,
            6: triangle * (q + 1),
            8: square * (q + 1),
        }
        full = solids[self.corners] if shape.dim == 3 else triangle if self.corners == 3 else square
        return self.corners + len(self.edges) * (q - 1), full

    def _middles(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """For some cells: the mean of each run of nodes on an edge, and the middle of each edge."""
        x = self.points[self.nodes[:: len(self.nodes) // 200 + 1]]
        runs = x[:, self.corners :][:, : len(self.edges) * (degree - 1)].reshape(
            len(x), len(self.edges), degree - 1, -1
        )
        return runs.mean(axis=2), x[:, self.edges].mean(axis=2)

    def _unevenness(self, degree: int, known: bool) -> float:
        runs, middles = self._middles(degree)
        distances = np.linalg.norm(runs[:, :, None] - middles[:, None], axis=3).mean(axis=0)
        return float(distances.trace() if known else distances.min(axis=1).sum())

    def _edges_by_position(self, degree: int) -> list[tuple[int, ...]]:
        from scipy.optimize import linear_sum_assignment

        runs, middles = self._middles(degree)
        costs = ((runs[:, :, None] - middles[:, None]) ** 2).sum(axis=(0, 3))
        return [self.edges[k] for k in linear_sum_assignment(np.nan_to_num(costs))[1]]

    def edge(self, tail: int, head: int, cells: np.ndarray) -> np.ndarray:
        first = self.corners + self.edges.index((min(tail, head), max(tail, head))) * (self.degree - 1)
        x = self.points[self.nodes[cells][:, [tail, *range(first, first + self.degree - 1), head]]]
        backwards = ((x[:, -2] - x[:, 1]) * (x[:, -1] - x[:, 0])).sum(axis=1) < 0
        x[backwards, 1:-1] = x[backwards, -2:0:-1]
        return x

    def patches(self, face: list[int], cells: np.ndarray) -> list[np.ndarray]:
        if len(face) == 2:
            return [self.edge(face[0], face[1], cells)]
        q, corners = self.degree, self.points[self.nodes[cells][:, face]]
        steps = lagrange.lattice(2, q) / q
        if len(face) == 3:
            nodes = lagrange.lattice(3, q) / q @ corners
            for a, b in combinations(range(3), 2):
                nodes += lagrange.blending(q, a, b) @ (self.edge(face[a], face[b], cells) - steps @ corners[:, [a, b]])
            return [self._with_inner_nodes(nodes, lagrange.lattice(3, q).min(axis=1) > 0, face, cells)]
        # Coons's patch of the four edges, on a grid.
        rows, columns = (
            np.stack([self.edge(face[a], face[b], cells) for a, b in pairs], axis=1)
            for pairs in (((0, 1), (3, 2)), ((0, 3), (1, 2)))
        )
        grid = np.einsum("jb,nbix->nijx", steps, rows - steps @ rows[:, :, [0, -1]]) + np.einsum(
            "ia,najx->nijx", steps, columns
        )
        inner = np.outer(steps.all(axis=1), steps.all(axis=1)).ravel()
        nodes, square = (
            self._with_inner_nodes(grid.reshape(len(cells), len(inner), 3), inner, face, cells),
            np.array([[0, 0], [1, 0], [1, 1], [0, 1]]),
        )
        degree, triangles = min(2 * q, _MOST_DEGREE), []
        for chosen in combinations(range(4), 3):
            s, t = (
                lagrange.basis(q, u[:, None]) for u in (lagrange.lattice(3, degree) / degree @ square[list(chosen)]).T
            )
            triangles.append((s[:, :, None] * t[:, None]).reshape(len(s), -1) @ nodes)
        return triangles

    def _with_inner_nodes(self, nodes: np.ndarray, inner: np.ndarray, face: list[int], cells: np.ndarray) -> np.ndarray:
        """Replace each blended node by the nearest of those that the file gives the face."""
        q, first = self.degree, self.corners + len(self.edges) * (self.degree - 1)
        if first == self.nodes.shape[1] or not inner.any():
            return nodes
        counts = {3: (q - 1) * (q - 2) // 2, 4: (q - 1) ** 2}
        stop = first + sum(counts[len(each)] for each in self.facets)
        if self.faces:
            first += sum(counts[len(each)] for each in self.faces[: self.faces.index("".join(map(str, sorted(face))))])
            stop = first + counts[len(face)]
        given = self.points[self.nodes[cells, first:stop]]
        nearest = np.linalg.norm(nodes[:, inner, None] - given[:, None], axis=3).argmin(axis=2)
        nodes[:, inner] = np.take_along_axis(given, nearest[..., None], axis=1)
        return nodes
