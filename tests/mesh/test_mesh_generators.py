import warnings

import numpy as np
import pytest

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.mesh import Mesh, meshes

pytestmark = pytest.mark.filterwarnings("error")
SIDES = {2: ["left", "right", "bottom", "top"], 3: ["left", "right", "front", "back", "bottom", "top"]}


def assert_box_tags(mesh):
    for k, name in enumerate(SIDES[mesh.dim]):
        facets = mesh.facets_tagged(name)
        assert mesh.facet_areas[facets].sum() == pytest.approx(1)
        np.testing.assert_allclose(mesh.facet_centroids[facets, k // 2], k % 2, atol=1e-14)


def with_materials(mesh):
    mesh.tag_cells("steel", lambda x: x[0] < 0.25)
    mesh.tag_facets("seam", lambda x: np.isclose(x[1], 0.5) & (np.abs(x[0] - 0.625) < 0.12))
    return mesh


def assert_materials(mesh):
    assert_box_tags(mesh)
    assert mesh.cell_volumes[mesh.cells_tagged("steel")].sum() == pytest.approx(0.25)
    assert mesh.facet_areas[mesh.facets_tagged("seam")].sum() == pytest.approx(0.25)


@pytest.mark.parametrize(
    "make, arguments, cells",
    [
        (meshes.unit_square, (3,), 18),
        (meshes.unit_square, (3, "quad"), 9),
        (meshes.unit_cube, (2,), 48),
        (meshes.unit_cube, (3, "hex"), 27),
        (meshes.voronoi_square, (1,), 4),
        *((meshes.random_voronoi, (n, dim), n) for n in (1, 2, 5, 300) for dim in (2, 3)),
    ],
)
def test_boxes(make, arguments, cells, assert_sound):
    mesh = make(*arguments)
    assert mesh.num_cells == cells
    assert_sound(mesh, 1, 2 * mesh.dim)
    assert_box_tags(mesh)


def test_voronoi_square_is_the_papers_mesh():
    mesh = meshes.voronoi_square(8)
    assert (mesh.num_cells, mesh.num_facets, len(mesh.points)) == (81, 272, 192)
    assert sorted((48 * mesh.points[mesh.faces(2, 0)[0]]).round(9).tolist()) == [[0, 0], [0, 3], [2, 2], [3, 0]]


@pytest.mark.parametrize("dim", [2, 3])
def test_lloyd_steps_even_out_the_cells(dim, assert_sound):
    rough, smooth = (meshes.random_voronoi(50, dim, seed=2, lloyd=steps) for steps in (0, 10))
    assert smooth.cell_volumes.std() < rough.cell_volumes.std() / 2
    assert np.array_equal(rough.points, meshes.random_voronoi(50, dim, seed=2).points)
    assert_sound(smooth, 1, 2 * dim)
    assert_sound(meshes.random_voronoi(2**dim, dim, lloyd=150), 1, 2 * dim)  # tends to a grid, a degenerate diagram


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_dual_and_its_extrusion_keep_tags(cell, assert_sound):
    dual = meshes.dual(with_materials(meshes.unit_square(8, cell)))
    for mesh in (dual, meshes.extrude(dual, 2), meshes.extrude(dual, [0, 0.1, 1])):
        assert_sound(mesh, 1, 2 * mesh.dim)
        assert_materials(mesh)


def test_dual_of_a_rough_triangulation(assert_sound):
    from scipy.spatial import Delaunay

    points = np.random.default_rng(0).normal(size=(300, 2))
    mesh = Mesh.from_polygons(points, Delaunay(points).simplices).transformed(lambda x: [x[0] + 20 * x[1], x[1]])
    assert meshes.dual(mesh).num_cells == 300
    pinched = mesh.submesh(np.arange(0, mesh.num_cells, 2))
    for primal in (mesh, pinched):
        assert_sound(meshes.dual(primal), primal.cell_volumes.sum())


@pytest.mark.parametrize("count", [4, 13, 60])
@pytest.mark.parametrize("fine", [meshes.unit_square(12), meshes.unit_cube(4)], ids=["2D", "3D"])
def test_agglomeration_to_a_count_keeps_tags(fine, count, assert_sound):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "agglomerate made")
        mesh = meshes.agglomerate(with_materials(fine), count)
    assert count <= mesh.num_cells <= count + 12  # the seam ends inside the mesh, and cells must stop at it
    assert meshes.agglomerate(meshes.random_voronoi(200, fine.dim), count).num_cells == count
    assert_sound(mesh, 1, 2 * mesh.dim)
    assert mesh.cell_volumes[mesh.cells_tagged("steel")].sum() == pytest.approx(0.25)
    assert_box_tags(mesh)
    assert mesh.facet_areas[mesh.facets_tagged("seam")].sum() == pytest.approx(
        fine.facet_areas[fine.facets_tagged("seam")].sum()
    )


def test_agglomeration_from_a_partition(assert_sound):
    grid = meshes.unit_square(3, "quad")
    np.testing.assert_allclose(meshes.agglomerate(grid, [9, 9, 9, 9, 2, 9, 9, 2, 9]).cell_volumes, [2 / 9, 7 / 9])
    ring, pinched, apart = [0, 0, 0, 0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0, 0, 2], [0, 1, 0] * 3
    for parts in (ring, pinched, apart):
        with pytest.warns(HybridcWarning, match="agglomerate made"):
            assert_sound(meshes.agglomerate(grid, parts), 1, 4)
    grid.tag_cells("steel", [0, 1, 2])
    with pytest.warns(HybridcWarning, match="made 2 cells, not 1"):
        assert meshes.agglomerate(grid, 1).cells_tagged("steel").tolist() == [0]


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_hanging_vertices_add_no_children(cell, assert_sound):
    mesh = with_materials(meshes.unit_square(4, cell))
    aspect, random = meshes.quality(mesh).aspect_ratio.greatest, np.random.default_rng(0)
    for _ in range(6):
        marked, before = random.random(mesh.num_cells) < 0.3, mesh.num_cells
        mesh = meshes.refine(mesh, marked)
        assert mesh.num_cells == before + 3 * marked.sum()
    assert meshes.quality(mesh).aspect_ratio.greatest == pytest.approx(aspect)
    assert_sound(mesh, 1, 4)
    assert_materials(mesh)
    assert meshes.refine(mesh, []).cell_facets == mesh.cell_facets


@pytest.mark.parametrize(
    "mesh",
    [
        meshes.voronoi_square(3),
        meshes.random_voronoi(30, 2),
        meshes.agglomerate(meshes.unit_square(9), 7),
        meshes.agglomerate(meshes.random_voronoi(100, 2, lloyd=5), 9),
        meshes.voronoi_square(3).transformed(lambda x: [x[0] + 0.3 * x[0] * (1 - x[0]) * np.sin(9 * x[1]), x[1]]),
    ],
    ids=repr,
)
def test_repeated_refinement_stays_shape_regular(mesh, assert_sound):
    mesh, random = meshes.refine(mesh), np.random.default_rng(0)
    for _ in range(14):
        shapes = mesh.cell_diameters**2 / mesh.cell_volumes
        mesh = meshes.refine(mesh, [*np.argsort(-shapes)[:10], *random.integers(mesh.num_cells, size=20)])
    assert meshes.quality(mesh).aspect_ratio.greatest < 7
    assert_sound(mesh, 1, 4)
    assert_box_tags(mesh)


def test_quality():
    summary = meshes.quality(meshes.unit_cube(2, "hex"))
    assert summary.aspect_ratio == pytest.approx((3**0.5,) * 3) and summary.non_convex_cells == 0
    assert meshes.quality(meshes.random_voronoi(200, 3)).non_convex_cells == 0
    assert meshes.quality(meshes.agglomerate(meshes.unit_square(2, "quad"), [0, 0, 0, 1])).non_convex_cells == 1
    assert "facets per cell" in str(summary)


@pytest.mark.parametrize(
    "call",
    [
        lambda: meshes.unit_square(0),
        lambda: meshes.unit_square(2.5),
        lambda: meshes.unit_cube(2, "quad"),
        lambda: meshes.random_voronoi(5, 4),
        lambda: meshes.random_voronoi(5, lloyd=-1),
        lambda: meshes.dual(meshes.unit_cube(1)),
        lambda: meshes.refine(meshes.unit_cube(1), [0]),
        lambda: meshes.extrude(meshes.unit_square(1), [0, 1, 1]),
        lambda: meshes.extrude(meshes.unit_square(1), [0, 1], height=2),
        lambda: meshes.agglomerate(meshes.unit_square(1), 3),
        lambda: meshes.agglomerate(meshes.unit_square(1), [0]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(MeshError):
        call()
