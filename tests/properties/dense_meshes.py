"""Small meshes with their own topology, quadrature and monomial bases. Nothing here comes from hybridc."""

from functools import cache
from itertools import permutations, product
from math import perm, prod

import numpy as np
from scipy.special import roots_jacobi


@cache
def simplex_rule(dim, degree):
    """Collapsed Gauss points, one in each column, and weights that sum to one."""
    points, weights = np.zeros((0, 1)), np.ones(1)
    for axis in range(dim):
        t, w = roots_jacobi(degree // 2 + 1, axis, 0)
        t = (t + 1) / 2
        points = np.vstack([np.kron(points, 1 - t), np.tile(t, len(weights))])
        weights = np.kron(weights, w / w.sum())
    return points, weights


@cache
def exponents(dim, degree):
    return sorted((e for e in product(range(degree + 1), repeat=dim) if sum(e) <= degree), key=sum)


def fan(loop):
    return [tuple(loop)] if len(loop) < 3 else [(loop[0], a, b) for a, b in zip(loop[1:], loop[2:])]


def area_vector(corners):
    sides = corners[1:] - corners[0]
    return np.array([sides[0, 1], -sides[0, 0]]) if len(corners) == 2 else np.cross(*sides) / 2


class Entity:
    """A cell, facet, edge or vertex, as a sum of simplices with signed measures."""

    def __init__(self, kind, points, vertices, simplices, measures):
        self.kind, self.vertices, self.corners = kind, frozenset(vertices), points[sorted(vertices)]
        self.simplices, self.measures = points[np.array(simplices)], np.array(measures)
        self.dim, self.measure = len(simplices[0]) - 1, sum(measures)
        self.centre = self.corners.mean(axis=0)
        self.diameter = np.linalg.norm(self.corners[:, None] - self.corners, axis=2).max()
        axes = np.eye(self.dim) if kind == "cell" else np.linalg.svd(self.corners - self.centre)[2][: self.dim]
        self.axes, self.frame = axes, 2 * axes / (self.diameter or 1)
        self.cells, self.tags, self.points, self.loop = [], set(), points, list(vertices)

    @property
    def centroid(self):
        return self.measures @ self.simplices.mean(axis=1) / self.measure

    def boundary(self, cell):
        kind = "edge" if self.dim == 2 else "vertex"
        return [part for part in cell.parts[kind] if part.vertices <= self.vertices and self.conormal(part) is not None]

    def conormal(self, part):
        """None for an edge that joins two of a facet's vertices but is not one of its sides."""
        if part.kind == "vertex":
            return 2 * (part.centre - self.centre) / self.measure
        for a, b in zip(self.loop, np.roll(self.loop, -1)):
            if part.vertices == {a, b}:
                return np.cross(self.points[b] - self.points[a], self.loop_normal) / part.measure
        return None

    def rule(self, degree):
        reference, weights = simplex_rule(self.dim, degree)
        origins = self.simplices[:, :1]
        points = origins + reference.T @ (self.simplices[:, 1:] - origins)
        return points.reshape(-1, len(self.centre)).T, np.kron(self.measures, weights)

    def monomials(self, degree, x, axes=()):
        """One row for each monomial, differentiated along the axes."""
        if axes and self.kind != "cell":  # along the entity's own axes, by the chain rule
            choices = product(range(self.dim), repeat=len(axes))
            return sum(prod(self.frame[own, axes]) * self._monomials(degree, x, own) for own in choices)
        return prod(self.frame[i, i] for i in axes) * self._monomials(degree, x, axes)

    def _monomials(self, degree, x, axes):
        local, orders = self.frame @ (x - self.centre[:, None]), [axes.count(i) for i in range(self.dim)]
        factor = np.ones(x.shape[1])
        powers = [[t**p for p in range(degree + 1)] for t in local]
        return np.array(
            [
                prod((perm(p, o) * t[max(p - o, 0)] for t, p, o in zip(powers, e, orders)), start=factor)
                for e in exponents(self.dim, degree)
            ]
        )


class DenseMesh:
    """A cell is a list of faces, each a loop of vertices that is oriented outwards."""

    def __init__(self, points, cells):
        self.points, self.faces, self.dim = points, cells, points.shape[1]
        self.entities = {kind: {} for kind in ("cell", "facet", "edge", "vertex")}
        self.cells = [self._cell(faces) for faces in cells]
        self.entities = {kind: list(found.values()) for kind, found in self.entities.items()}
        self.entities["global"] = [self._solid([face for faces in cells for face in faces])]
        self.facets = self.entities["facet"]
        for number, cell in enumerate(self.cells):
            cell.number = number
            cell.tags = {("even", "odd")[number % 2]} | ({7} if number % 3 == 0 else set())
        for number, facet in enumerate(self.facets):
            facet.tags = {tag for tag, step in (("wall", 2), (3, 3)) if number % step == 0}
            if len(facet.cells) == 1:
                facet.tags |= {"boundary", "near" if facet.centre[0] < 0 else "far"}
            for part in self.entities["edge"] + self.entities["vertex"]:
                part.tags |= facet.tags if part.vertices <= facet.vertices else set()

    def _solid(self, faces):
        apex = faces[0][0]
        cones = [(apex, *base) for face in faces if apex not in face for base in fan(face)]
        volumes = [area_vector(self.points[list(c[1:])]) @ (self.points[c[1]] - self.points[apex]) for c in cones]
        return Entity("cell", self.points, {v for f in faces for v in f}, cones, np.array(volumes) / self.dim)

    def _cell(self, faces):
        cell = self.entities["cell"][len(self.entities["cell"])] = self._solid(faces)
        cell.parts, cell.normals = {"cell": [cell], "facet": [], "edge": [], "vertex": []}, {}

        def hold(kind, loop, measures):
            part = self.entities[kind].setdefault(frozenset(loop), Entity(kind, self.points, loop, fan(loop), measures))
            if cell not in part.cells:
                part.cells.append(cell)
                cell.parts[kind].append(part)
            return part

        for face in faces:
            areas = np.array([area_vector(self.points[list(piece)]) for piece in fan(face)])
            normal = areas.sum(axis=0) / np.linalg.norm(areas.sum(axis=0))
            cell.normals[facet := hold("facet", face, areas @ normal)] = normal
            facet.loop_normal = facet.cells[0].normals[facet]
            for a, b in zip(face, [*face[1:], face[0]]):
                hold("vertex", [a], [1.0])
                if self.dim == 3:
                    hold("edge", [a, b], [np.linalg.norm(self.points[a] - self.points[b])])
        return cell


def polygons(points, loops):
    return DenseMesh(points, [[[a, b] for a, b in zip(loop, [*loop[1:], loop[0]])] for loop in loops])


def prism_faces(loop, below, above):
    sides = [[a + below, b + below, b + above, a + above] for a, b in zip(loop, [*loop[1:], loop[0]])]
    return [[v + below for v in loop[::-1]], [v + above for v in loop], *sides]


def _jittered(points, rng):
    points = np.array(points, float)
    points += rng.uniform(-0.12, 0.12, points.shape)
    return (points - points.mean(axis=0)) * 2 / np.ptp(points, axis=0).max()


def _tetrahedra(points):
    cells = []
    for steps in permutations((1, 2, 4)):
        a, b, c, d = 0, steps[0], steps[0] + steps[1], 7
        a, b = (a, b) if np.linalg.det(points[[b, c, d]] - points[a]) > 0 else (b, a)
        cells.append([[a, c, b], [a, b, d], [b, c, d], [a, d, c]])
    return cells


def random_mesh(dim, seed, simplices=False):
    """Without `simplices`, it has a U in 2D, and in 3D prisms over a dart, bent by a map that keeps planes."""
    rng = np.random.default_rng(seed)
    if dim == 2 and simplices:
        squares = [4 * j + i for j in range(2) for i in range(3)]
        loops = [loop for v in squares for loop in ([v, v + 1, v + 5], [v, v + 5, v + 4])]
        return polygons(_jittered([[i, j] for j in range(3) for i in range(4)], rng), loops)
    if dim == 2:
        points = [[0, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2], [0, 3], [1.5, 2.6], [3, 3], [4, 1]]
        loops = [
            [5, 4, 3, 6],
            [0, 1, 2, 3, 4, 5, 6, 7],
            [7, 6, 9, 8],
            [6, 3, 9],
            [3, 2, 10, 9],
            [1, 11, 2],
            [2, 11, 10],
        ]
        return polygons(_jittered(points, rng), loops)
    if simplices:
        points = 0.6 * _jittered([corner[::-1] for corner in product((0, 1), repeat=3)], rng)
        return DenseMesh(points, _tetrahedra(points))
    base = 0.8 * _jittered([[0, 0], [3, 0], [1, 1], [0, 3], [2.5, 2.5]], rng)
    points = np.array([[*p, z] for z in (-0.7, 0.1, 0.7) for p in base]) @ (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3)))
    points /= 1 + points @ rng.uniform(-0.15, 0.15, (3, 1))
    return DenseMesh(points, [prism_faces(loop, z, z + 5) for z in (0, 5) for loop in ([0, 1, 2, 3], [1, 4, 3, 2])])
