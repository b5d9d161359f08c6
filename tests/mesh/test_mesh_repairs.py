from itertools import product

import numpy as np
import pytest

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.mesh import Mesh, Ragged, meshes

pytestmark = pytest.mark.filterwarnings("error")
SQUARE = [[0, 0], [0.5, 0], [1, 0], [1, 1], [0.5, 1], [0, 1]]
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
FACES = [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]
PLACEMENTS = [(1, 0), (1e-6, 0), (1, 4e5), (1e9, 0)]


def build(points, cells, **options):
    polygons = np.ndim(cells[0][0]) == 0
    return (Mesh.from_polygons if polygons else Mesh.from_polyhedra)(points, cells, **options)


def measure(mesh, tag):
    return mesh.facet_areas[mesh.facets_tagged(tag)].sum()


@pytest.mark.parametrize(
    "extra, loops, said",
    [
        ([], [[0, 1, 4, 5, 0], [1, 2, 2, 3, 4, 1]], "twice in a row"),
        ([[0.5, 0], [0.5, 1]], [[0, 1, 4, 5], [6, 2, 3, 7]], "merged 2"),
        ([[0.5 + 1e-9, 0], [0.5 - 1e-9, 1]], [[0, 1, 4, 5], [6, 2, 3, 7]], "merged 2"),
        ([[0.5, 0.5], [1, 0.5]], [[0, 1, 4, 5], [6, 7, 2, 1], [6, 7, 3, 4]], "hanging"),
        ([[0.5, 1 - 1e-16]], [[0, 1, 6, 4, 5], [1, 2, 3, 4, 6]], "no length"),
    ],
)
def test_repairs_in_the_plane_keep_tags(extra, loops, said, assert_sound):
    with pytest.warns(HybridcWarning, match=said) as caught:
        mesh = Mesh.from_polygons(SQUARE + extra, loops, facet_tags={"seam": [[4, 1]], "lid": [[3, 4]]})
    assert caught[0].filename == __file__ and any(said in repair for repair in mesh.repairs)
    assert_sound(mesh, 1, 4)
    assert measure(mesh, "lid") == pytest.approx(0.5)
    assert measure(mesh, "seam") == pytest.approx(1)


@pytest.mark.filterwarnings("error")
def test_routine_repairs_are_listed_without_a_warning(assert_sound):
    mesh = Mesh.from_polygons([*SQUARE, [7, 7]], [[0, 1, 4, 5], [4, 3, 2, 1]], facet_tags={"lid": [[3, 4]]})
    assert mesh.repairs == ("reversed the orientation of 1 clockwise cell", "removed 1 unused vertex")
    assert_sound(mesh, 1, 4)
    assert measure(mesh, "lid") == pytest.approx(0.5)


@pytest.mark.parametrize("scale, shift", PLACEMENTS)
@pytest.mark.parametrize(
    "boxes, volume, surface",
    [
        ([((0, 0), (1, 3)), *(((1, k), (2, k + 1)) for k in range(3))], 6, 10),
        ([((0, 0), (2, 1)), ((1, 1), (3, 2))], 4, 10),
        ([((0, 0, 0), (1, 1, 1)), ((1, 0, 0), (2, 1, 1))], 2, 10),
        ([((0, 0, 0), (2, 2, 2)), *(((2, j, k), (3, j + 1, k + 1)) for j, k in product((0, 1), (0, 1)))], 12, 32),
        ([((0, 0, 0), (3, 3, 1)), ((1, 1, 1), (2, 2, 2))], 10, 34),
        ([((0, 0, 0), (3, 1, 1)), ((1, -1, 1), (2, 2, 2))], 6, 26),
        ([((0, 0, 0), (1, 3, 1)), ((1, 0, 0), (3, 3, 1)), ((0, 0, 1), (3, 1, 2)), ((0, 1, 1), (3, 3, 2))], 18, 42),
    ],
)
def test_bricks_are_joined_wherever_they_touch(boxes, volume, surface, scale, shift, bricks, rotation, assert_sound):
    points, cells = bricks(*boxes)
    dim = points.shape[1]
    points = scale * points @ rotation(dim, 1) + shift
    skin = cells[0] if dim == 3 else np.column_stack([cells[0], np.roll(cells[0], 1)])
    with pytest.warns(HybridcWarning, match="repair=False"):
        mesh = build(points, cells, facet_tags={"skin": skin})
    assert_sound(mesh, volume * scale**dim, surface * scale ** (dim - 1))
    assert np.array_equal(mesh.facets_tagged("skin"), np.sort(mesh.cell_facets[0]))
    slit = build(points, cells, repair=False)
    assert slit.repairs == () and (slit.facet_cells[:, 1] == -1).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_with_their_own_rounded_points_are_joined(dim, assert_sound):
    mesh, random = meshes.random_voronoi(60, dim, lloyd=1), np.random.default_rng(0)
    loops = mesh.faces(2, 0) if dim == 2 else mesh.facet_vertices.take(mesh.cell_facets.values)
    points = mesh.points[loops.values] * (1 + 1e-14 * random.normal(size=(len(loops.values), dim)))
    own = loops.with_values(np.arange(len(points)))
    with pytest.warns(HybridcWarning, match="merged"):
        joined = (
            Mesh.from_polygons(points, own) if dim == 2 else Mesh.from_face_loops(points, own, mesh.cell_facets.offsets)
        )
    assert (joined.num_facets, len(joined.points)) == (mesh.num_facets, len(mesh.points))
    assert_sound(joined, 1, 2 * dim)


@pytest.mark.parametrize("scale, shift", PLACEMENTS)
@pytest.mark.parametrize("dim", [2, 3])
def test_tiny_facets_and_slivers_are_left_alone(dim, scale, shift, rotation, rebuilt):
    voronoi = meshes.random_voronoi(200, dim, seed=3)
    grid = meshes.unit_square(3) if dim == 2 else meshes.unit_cube(3, "hex")
    graded = grid.transformed(lambda x: x**12)
    for mesh in (voronoi, graded, voronoi.transformed(lambda x: [1e-4 * x[0], *x[1:]])):
        if not shift or mesh is voronoi:
            moved = rebuilt(mesh, scale * mesh.points @ rotation(dim, 0) + shift)
            assert moved.cell_facets == mesh.cell_facets
            np.testing.assert_allclose(moved.cell_volumes, mesh.cell_volumes * scale**dim, rtol=1e-4)


def test_points_are_judged_at_the_precision_of_their_type(rebuilt, assert_sound):
    mesh = meshes.random_voronoi(300, 3)
    singles = mesh.points.astype(np.float32)
    assert rebuilt(mesh, singles).transformed(lambda x: 1e3 * x[::-1]).num_facets == mesh.num_facets
    with pytest.warns(HybridcWarning, match="warped"):
        assert_sound(rebuilt(mesh, singles.astype(float)), 1, 6)


@pytest.mark.parametrize("box", [meshes.unit_cube(6, "hex"), meshes.extrude(meshes.voronoi_square(3), 3)], ids=str)
@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_thin_folded_layers_do_not_overlap(box, axes, assert_sound):
    def fold(x):
        return np.array([1e3 * x[0], 1e3 * x[1], x[2] + 10 * np.sin(3 * x[0]) * np.cos(4 * x[1])])[axes]

    with pytest.warns(HybridcWarning, match="warped"):
        assert_sound(box.transformed(fold), 1e6)


def test_warped_faces_may_share_two_edges(assert_sound):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1], [0.5, -0.3, -0.3]]
    faces = [[0, 3, 2, 1, 8], [0, 8, 1, 5, 4], [4, 5, 6, 7], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    with pytest.warns(HybridcWarning, match="warped"):
        mesh = Mesh.from_polyhedra(points, [faces])
    assert_sound(mesh)
    assert 1 < mesh.cell_volumes[0] < 1.25 and len(mesh.points) == 9


def test_a_collapsed_cell_is_dropped_and_its_neighbours_meet(bricks, assert_sound):
    points, cells = bricks(((0, 0, 0), (1, 1, 1)), ((0, 0, 1), (1, 1, 1)), ((0, 0, 1), (1, 1, 3)))
    with pytest.warns(HybridcWarning, match="dropped 1 collapsed cell"):
        mesh = Mesh.from_polyhedra(points, cells, cell_tags={"shale": [1], "sand": [2]})
    assert_sound(mesh, 3, 14)
    assert {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()} == {"shale": [], "sand": [1]}
    with pytest.raises(MeshError, match="cell 1 has zero volume"):
        Mesh.from_polyhedra(points, cells, repair=False)


def test_huge_cells_are_built_or_refused_without_clipping_ears(monkeypatch):
    monkeypatch.delattr("hybridc_runtime.mesh.geometry.triangulation.clip_ears")
    angles = np.arange(40_000) * 2 * np.pi / 40_000
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert Mesh.from_polygons(circle[::4], [range(10_000)]).cell_volumes == pytest.approx([np.pi])
    with pytest.raises(MeshError, match="cell 0 has 40000 facets; the limit is 10000"):
        Mesh.from_polygons(circle, [range(40_000)])


def test_warped_faces_are_split_alike_for_both_cells(assert_sound):
    def twist(x):
        return [x[0] + 0.3 * x[0] * (1 - x[0]) * x[1] * x[2], x[1], x[2]]

    cube = meshes.unit_cube(2, "hex")
    cube.tag_facets("middle", lambda x: np.isclose(x[0], 0.5))
    with pytest.warns(HybridcWarning, match="split 4 warped"):
        mesh = cube.transformed(twist)
    assert_sound(mesh, 1, 6)
    assert mesh.facet_vertices.take(mesh.facets_tagged("middle")).counts.tolist() == [3] * 8


@pytest.mark.parametrize("warp", [0, 0.1])
@pytest.mark.parametrize("triangles", [[[4, 5, 7], [4, 7, 6]], [[4, 5, 6], [5, 7, 6]]])
def test_a_quadrilateral_meets_two_triangles(triangles, warp, bricks, assert_sound):
    points, cells = bricks(((0, 0, 0), (1, 1, 1)))
    points = np.vstack([points, [2, 0.5, 0.5]])
    points[7, 0] += warp
    cells += [np.array([*triangle, 8])[FACES].tolist() for triangle in triangles]
    with pytest.warns(HybridcWarning, match="smaller faces"):
        mesh = Mesh.from_polyhedra(points, cells)
    assert_sound(mesh)
    assert len(mesh.facets_tagged("boundary")) == 9


def test_collapsed_faces_are_dropped(bricks, assert_sound):
    points, cells = bricks(((0, 0, 0), (1, 1, 1)))
    wedge = np.array([0, 1, 2, 3, 4, 5, 4, 5])[cells[0]]
    with pytest.warns(HybridcWarning, match="1 face of no area"):
        assert_sound(Mesh.from_polyhedra(points[:6], [wedge]), 0.5)


def test_a_narrow_gap_is_reported(bricks):
    with pytest.warns(HybridcWarning, match="almost touches"):
        mesh = build(*bricks(((0, 0), (1, 1)), ((1.001, 0), (2, 1))))
    assert len(mesh.facets_tagged("boundary")) == 8


def test_cell_with_a_cavity_in_any_orientation(bricks, assert_sound):
    points, (outer, inner) = bricks(((0, 0, 0), (3, 3, 3)), ((1, 1, 1), (2, 2, 2)))
    assert_sound(Mesh.from_polyhedra(points, [outer + inner]), 26, 60)
    assert_sound(Mesh.from_polyhedra(points, [outer + inner, inner]), 27, 54)


STAR = [[np.cos(t), np.sin(t)] for t in np.arange(5) * 4 * np.pi / 5]


@pytest.mark.parametrize(
    "points, cells, cause",
    [
        (SQUARE, [[0, 1, 4, 5], [1, 2, 3, 9]], "cell 1 lists vertex 9"),
        (SQUARE, [[0, 1, 4, -1]], "cell 0 lists vertex -1"),
        (SQUARE, [[0, 1, 2**32 + 4]], "out of range"),
        (SQUARE, [[0, 1, 4.5]], "whole numbers"),
        (SQUARE, [[0, 1, 4], [2, 3]], "cell 1 has fewer than three"),
        (SQUARE, [[0, 1, 4], [2, 2, 2]], "cell 1 has zero area"),
        (SQUARE, [[0, 1, 4, 5], [0, 2, 1]], "cell 1 has zero area"),
        (SQUARE, [[0, 1, 4, 5], [4, 1, 0, 5]], "cells 0 and 1 overlap.*duplicate"),
        (SQUARE, [[0, 1, 4, 5], [1, 2, 3, 4], [1, 2, 4]], "cells 1 and 2 overlap"),
        (SQUARE, [[0, 3, 2, 5]], "cell 0 is self-intersecting"),
        (SQUARE, [[0, 4, 2, 5]], "cell 0 is self-intersecting"),
        (STAR, [[0, 1, 2, 3, 4]], "cell 0 is self-intersecting"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "vertex 2 of cell 0.*not a finite"),
        ([[0, 0], [1, 0], [0, 1e300]], [[0, 1, 2]], "vertex 2 of cell 0.*larger"),
        ([[0, 0], [1, 0], [0]], [[0, 1, 2]], "real numbers"),
        (TETRAHEDRON, [[1, 2, 3]], "one plane"),
        (TETRAHEDRON, [FACES[:3]], "cell 0 is open"),
        (TETRAHEDRON, [FACES[:3] + FACES[:1]], "cell 0 is open"),
        (TETRAHEDRON, [FACES, FACES[::-1]], "cells 0 and 1 overlap"),
        (TETRAHEDRON, [FACES + FACES], "cell 0"),
        ([*TETRAHEDRON[:3], [1, 1, 0]], [FACES], "cell 0 has zero volume"),
        ([*TETRAHEDRON[:3], [1, 1, np.inf]], [FACES], "vertex 3 of cell 0"),
    ],
)
def test_faults_name_the_cell_and_the_cause(points, cells, cause):
    with pytest.raises(MeshError, match=cause):
        build(points, cells)


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "low, high", [(1, 2), (2.9, 5), (0, 3), (0, 1), ((1, 0, 0), (4, 3, 3)), ((-9, 1, 1), (4, 2, 2))]
)
def test_overlaps_without_a_shared_facet(low, high, dim, repair, bricks):
    boxes = [(np.zeros(dim), np.full(dim, 3)), (np.resize(low, dim), np.resize(high, dim))]
    with pytest.raises(MeshError, match="overlap"):
        build(*bricks(*boxes), repair=repair)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5, 7, 6], [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 2, 3, 7, 6, 5, 4]])
def test_tangled_hexahedra(order, bricks):
    points, cells = bricks(((0, 0, 0), (1, 1, 1)))
    with pytest.raises(MeshError, match="cell 0"):
        Mesh.from_polyhedra(points[order], cells)


def test_sizes_that_cannot_be_indexed_are_refused_before_any_work():
    for make in (meshes.unit_square, meshes.unit_cube, meshes.voronoi_square, meshes.random_voronoi):
        with pytest.raises(MeshError, match="limit"):
            make(10**9)
    with pytest.raises(MeshError, match="no cells"):
        Mesh.from_polygons(SQUARE, [])
    with pytest.raises(MeshError, match="offsets"):
        Mesh.from_face_loops(TETRAHEDRON, Ragged.from_lists(FACES), [0, 5])


def test_strongly_distorted_hexahedra_do_not_fold(assert_sound):
    random = np.random.default_rng(0)
    for _ in range(4):
        with pytest.warns(HybridcWarning, match="warped"):
            assert_sound(meshes.unit_cube(5, "hex").transformed(lambda x: x + random.uniform(-0.07, 0.07, x.shape)))


def test_unrelated_meshes_side_by_side_are_joined(assert_sound):
    a, b = meshes.random_voronoi(30, 3), meshes.unit_cube(2).transformed(lambda x: x + [[1], [0], [0]])
    cells = [[m.facet_vertices[f] + n for f in cell] for m, n in ((a, 0), (b, len(a.points))) for cell in m.cell_facets]
    with pytest.warns(HybridcWarning, match="touch only in part"):
        assert_sound(Mesh.from_polyhedra(np.vstack([a.points, b.points]), cells), 2, 10)
