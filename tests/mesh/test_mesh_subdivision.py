"""Random non-convex cells against exact moments. Positive simplices with the right moments cannot stray outside."""

from itertools import combinations_with_replacement, permutations
from math import factorial

import numpy as np
import pytest

from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells, triangulate_facets

pytestmark = pytest.mark.filterwarnings("ignore:agglomerate made")


def moments(corners):
    """The signed integral over each simplex of powers 0 to 4 of a few linear functions."""
    dim = corners.shape[2]
    values = corners @ np.random.default_rng(0).normal(size=(dim, 3))
    jacobians = np.linalg.det(corners[:, 1:] - corners[:, :1])[:, None]
    columns = []
    for power in range(5):
        products = sum(values[:, list(c)].prod(axis=1) for c in combinations_with_replacement(range(dim + 1), power))
        columns.append(jacobians * products * factorial(power) / factorial(power + dim))
    return np.hstack(columns)


def exact_moments(mesh, cell):
    """By signed cones from the origin over fans of the facets."""
    cones, signs = [], []
    for position in range(*mesh.cell_facets.offsets[cell : cell + 2]):
        x = mesh.points[mesh.facet_vertices[mesh.cell_facets.values[position]]]
        pieces = [x] if mesh.dim == 2 else [x[[0, k, k + 1]] for k in range(1, len(x) - 1)]
        cones += [np.vstack([np.zeros(mesh.dim), piece]) for piece in pieces]
        signs += [mesh.cell_facet_signs[position]] * len(pieces)
    return np.array(signs) @ moments(np.array(cones))


def assert_exact(mesh):
    cells = np.arange(mesh.num_cells)[::-1]
    offsets, corners = subdivide_cells(mesh, cells)
    found = moments(corners)
    assert found[:, 0].min() > 0
    exact = np.array([exact_moments(mesh, cell) for cell in cells])
    np.testing.assert_allclose(np.add.reduceat(found, offsets[:-1]), exact, atol=1e-10 * np.abs(exact).max())


def random_polygon(seed, count):
    """A random tour, untangled by reversing the stretch between any two edges that cross."""
    z = np.random.default_rng(seed).random((count, 2)) @ [1, 1j]
    while True:
        a, b = z[:, None], np.roll(z, -1)[:, None]
        apart = ((z - a) / (b - a)).imag * ((np.roll(z, -1) - a) / (b - a)).imag < -1e-12
        crossings = np.argwhere(np.triu(apart & apart.T))
        if not len(crossings):
            return np.column_stack([z.real, z.imag])
        i, j = crossings[len(crossings) // 2]
        z[i + 1 : j + 1] = z[j:i:-1].copy()


@pytest.mark.parametrize("seed", range(12))
def test_random_polygons_with_vertices_on_their_sides(seed):
    corners = random_polygon(seed, 5 + 5 * seed)
    points = np.stack([corners, (2 * corners + np.roll(corners, -1, axis=0)) / 3], axis=1).reshape(-1, 2)
    polygon = Mesh.from_polygons(points, [range(len(points))])
    assert_exact(polygon)
    assert subdivide_cells(polygon, [0])[0][1] <= len(points) - 2
    if seed < 6:
        assert_exact(meshes.extrude(polygon))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "fine",
    [meshes.unit_square(12), meshes.unit_cube(3), meshes.unit_cube(5, "hex"), meshes.random_voronoi(40, 3)],
    ids=["triangles", "tetrahedra", "hexahedra", "voronoi"],
)
def test_random_agglomerates(fine, seed, rebuilt, rotation, assert_sound):
    coarse = meshes.agglomerate(fine, np.random.default_rng(seed).integers(2 + seed % 2, size=fine.num_cells))
    assert_exact(coarse)
    turned = coarse.transformed(lambda x: rotation(fine.dim, seed) @ x * np.array([1, 0.01, 3])[: fine.dim, None])
    assert_exact(turned)
    assert_exact(coarse.transformed(lambda x: x))
    assert_sound(rebuilt(meshes.agglomerate(fine, 7)), 1, 2 * fine.dim)


def test_facet_triangles_are_oriented_like_their_facet(rotation):
    polygon = Mesh.from_polygons(random_polygon(1, 30), [range(30)])
    mesh = meshes.extrude(polygon).transformed(lambda x: rotation(3, 0) @ x)
    offsets, triangles = triangulate_facets(mesh, np.arange(mesh.num_facets))
    a, b, c = mesh.points[triangles.T]
    areas = (np.cross(b - a, c - a) * mesh.facet_normals.repeat(np.diff(offsets), axis=0)).sum(axis=1) / 2
    assert triangles.dtype == np.int32 and areas.min() > 0
    np.testing.assert_allclose(np.add.reduceat(areas, offsets[:-1]), mesh.facet_areas)


def test_simple_cells_give_few_simplices():
    for mesh, count in [(meshes.unit_square(2), 1), (meshes.unit_cube(2), 1), (meshes.unit_cube(2, "hex"), 6)]:
        assert set(np.diff(subdivide_cells(mesh, np.arange(mesh.num_cells))[0])) == {count}
        assert_exact(mesh)
    for order in permutations(range(4)):
        faces = np.array(order)[[[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]]
        assert_exact(Mesh.from_polyhedra(np.eye(4, 3), [faces]))


def test_polygon_that_touches_itself_at_a_vertex():
    points = [[0, 0], [2, 0], [1, 1], [2, 2], [3, 1], [4, 0], [4, 3], [0, 3]]
    mesh = Mesh.from_polygons(points, [[0, 1, 2, 3, 4, 1, 5, 6, 7], [1, 4, 3, 2]])
    assert mesh.cell_volumes.tolist() == [10, 2]
    assert_exact(mesh)


@pytest.mark.filterwarnings("ignore:the mesh was repaired")
@pytest.mark.parametrize("noise", [1e-12, 1e-11, 1e-9, 1e-7])
def test_non_convex_cells_with_rounded_points(noise, assert_sound):
    random = np.random.default_rng(0)
    for fine in (meshes.random_voronoi(60, 3), meshes.unit_cube(5, "hex")):
        coarse = meshes.agglomerate(fine, random.integers(3, size=fine.num_cells))
        assert_sound(coarse.transformed(lambda x: x + noise * random.normal(size=x.shape)))
