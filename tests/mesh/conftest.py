from itertools import product
from math import factorial

import numpy as np
import pytest

from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells


def faces_of_cells(mesh):
    loops = mesh.facet_vertices.tolist()
    return [[loops[facet] for facet in facets] for facets in mesh.cell_facets]


@pytest.fixture
def rebuilt():
    """The same cells as a user would give them, through every check."""

    def rebuild(mesh, points=None, **options):
        points = mesh.points if points is None else points
        if mesh.dim == 2:
            return Mesh.from_polygons(points, mesh.faces(2, 0), **options)
        return Mesh.from_polyhedra(points, faces_of_cells(mesh), **options)

    return rebuild


@pytest.fixture
def assert_sound(rebuilt):
    """The mesh is closed, oriented, numbered in order and subdivisible, and has this volume and boundary measure."""

    def check(mesh, volume=None, surface=None):
        facets, signs = mesh.cell_facets, mesh.cell_facet_signs
        vectors = (mesh.facet_normals * mesh.facet_areas[:, None])[facets.values] * signs[:, None]
        surfaces = np.add.reduceat(mesh.facet_areas[facets.values], facets.offsets[:-1])
        assert np.abs(np.add.reduceat(vectors, facets.offsets[:-1]) / surfaces[:, None]).max() < 1e-9
        assert (np.diff(np.unique(facets.values, return_index=True)[1]) > 0).all()
        assert np.array_equal(np.unique(mesh.facet_vertices.values), np.arange(len(mesh.points)))
        offsets, corners = subdivide_cells(mesh, np.arange(mesh.num_cells))
        volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / factorial(mesh.dim)
        assert volumes.min() > 0
        np.testing.assert_allclose(np.add.reduceat(volumes, offsets[:-1]), mesh.cell_volumes, rtol=1e-7)
        assert rebuilt(mesh, repair=False).num_facets == mesh.num_facets
        if volume is not None:
            assert mesh.cell_volumes.sum() == pytest.approx(volume, rel=1e-8, abs=0)
        if surface is not None:
            assert mesh.facet_areas[mesh.facets_tagged("boundary")].sum() == pytest.approx(surface, rel=1e-8, abs=0)

    return check


@pytest.fixture
def bricks():
    """Points and cells of axis-aligned boxes, given by (low, high), each with its own vertices."""

    def build(*boxes):
        dim = len(boxes[0][0])
        points = np.array([corner for low, high in boxes for corner in product(*zip(low, high))], float)
        faces = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
        shape = np.array([0, 2, 3, 1] if dim == 2 else faces)
        return points, [(shape + 2**dim * k).tolist() for k in range(len(boxes))]

    return build


@pytest.fixture
def rotation():
    def draw(dim, seed):
        q = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
        q[:, 0] *= np.linalg.det(q).round()
        return q

    return draw
