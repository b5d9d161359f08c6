import pickle
from itertools import product

import numpy as np
import pytest

from hybridc_runtime.errors import DataError, HybridcWarning, MeshError
from hybridc_runtime.mesh import Mesh, Polygon, Polyhedron, Ragged, meshes

pytestmark = pytest.mark.filterwarnings("error")
SQUARE = [[0, 0], [0.5, 0], [1, 0], [1, 1], [0.5, 1], [0, 1]]
HALVES = [[0, 1, 4, 5], [1, 2, 3, 4]]
SCUTOID = [[1, 4, 11], [2, 0, 7], [3, 1, 8], [9, 4, 2], [0, 3, 10], [11, 10, 6]]
SCUTOID += [[11, 5, 7], [1, 6, 8], [2, 7, 9], [8, 10, 3], [4, 9, 5], [0, 5, 6]]


def test_ragged_rows():
    rows = Ragged.from_lists([[3, 1], [], [4, 1, 5]])
    assert (len(rows), rows.counts.tolist(), rows[-1].tolist()) == (3, [2, 0, 3], [4, 1, 5])
    assert rows.take([2, 1, 2]).tolist() == [[4, 1, 5], [], [4, 1, 5]]
    assert rows.take([]).tolist() == []
    assert rows.following().tolist() == [1, 3, 1, 5, 4]


@pytest.mark.parametrize(
    "offsets, values", [([0, 3], [1, 2]), ([0, 2, 1, 2], [1, 2]), ([0, 1], [2**31]), ([0, 1], [0.5])]
)
def test_ragged_refuses_what_would_mislead_a_kernel(offsets, values):
    with pytest.raises(MeshError):
        Ragged(offsets, values)


def test_conventions_in_the_plane():
    mesh = Mesh.from_polygons(np.column_stack([SQUARE, np.full(6, 7.0)]), HALVES)
    assert mesh.faces(2, 0).tolist() == HALVES
    assert mesh.cell_facets.tolist() == [[0, 1, 2, 3], [4, 5, 6, 1]]
    assert mesh.cell_facet_signs.tolist() == [1] * 7 + [-1]
    assert mesh.facet_cells[:2].tolist() == [[0, -1], [0, 1]]
    assert mesh.facet_normals[:2].tolist() == [[0, -1], [1, 0]]
    assert mesh.cell_centroids.tolist() == [[0.25, 0.5], [0.75, 0.5]]
    np.testing.assert_allclose(mesh.cell_diameters, 1.25**0.5)


def test_arrays_are_private_and_read_only():
    points, loops = np.array(SQUARE, float), np.array(HALVES, np.int32)
    mesh = Mesh.from_polygons(points, loops)
    points[:], loops[:] = 0, 0
    assert mesh.points.tolist() == SQUARE and mesh.faces(2, 0).tolist() == HALVES
    names = "points cell_facet_signs facet_cells cell_volumes cell_centroids cell_diameters facet_areas facet_centroids"
    for copy, name in product((mesh, pickle.loads(pickle.dumps(mesh))), names.split()):
        assert getattr(copy, name).flags.c_contiguous and not getattr(copy, name).flags.writeable
        with pytest.raises(AttributeError):
            setattr(copy, name, None)


@pytest.mark.parametrize("dim", [2, 3])
def test_faces_around_agree_with_vertex_sets(dim):
    mesh = meshes.random_voronoi(9, dim, seed=1)
    vertices = [[set(row) for row in mesh.faces(d, 0).tolist()] for d in range(dim + 1)]
    for d, s in product(range(dim + 1), repeat=2):
        expected = [[k for k, other in enumerate(vertices[s]) if other <= own or own <= other] for own in vertices[d]]
        assert [sorted(row) for row in mesh.faces(d, s).tolist()] == expected
    assert sum((-1) ** d * mesh.num_faces(d) for d in range(dim + 1)) == 1
    with pytest.raises(MeshError, match="dimensions 0 to"):
        mesh.faces(dim + 1, 0)


def test_tags():
    mesh = Mesh.from_polygons(SQUARE, HALVES, cell_tags={"a": [0], 7: [1, 0]}, facet_tags={"seam": [[4, 1]]})
    mesh.tag_facets("floor", lambda x: x[1] == 0)
    mesh.tag_cells("none", [])
    assert mesh.facets_tagged(("seam", "floor")).tolist() == [0, 1, 4]
    assert mesh.cells_tagged(np.int64(7)).tolist() == [0, 1] and len(mesh.cells_tagged("none")) == 0
    with pytest.raises(DataError, match="'boundary', 'seam', 'floor'. Did you mean 'floor'"):
        mesh.facets_tagged("flor")
    for wrong in ([2], [-1], [True], [0.5], lambda x: x[0]):
        with pytest.raises(DataError):
            mesh.tag_cells("wrong", wrong)
    with pytest.raises(DataError, match="whole boundary"):
        mesh.tag_facets("boundary", [0])


def test_tags_that_cannot_be_kept_as_given_are_reported():
    with pytest.warns(HybridcWarning, match="no cell has as a facet.*renamed"):
        mesh = Mesh.from_polygons(SQUARE, HALVES, facet_tags={"boundary": [[0, 1]], "diagonal": [[0, 4]]})
    assert [len(mesh.facets_tagged(tag)) for tag in ("boundary", "boundary (given)", "diagonal")] == [6, 1, 0]


@pytest.mark.parametrize("dim", [2, 3])
def test_submesh_keeps_orders_and_tags(dim, assert_sound):
    mesh = meshes.random_voronoi(30, dim)
    mesh.tag_cells("odd", np.arange(1, 30, 2))
    cells = [7, 2, 11, 4, 20]
    part = mesh.submesh(cells)
    assert_sound(part, mesh.cell_volumes[cells].sum())
    before = mesh.cell_facets.take(cells).values
    corners = part.points[part.facet_vertices.take(part.cell_facets.values).values]
    assert np.array_equal(corners, mesh.points[mesh.facet_vertices.take(before).values])
    assert part.cells_tagged("odd").tolist() == [0, 2]
    assert len(part.facets_tagged("left")) == np.isin(before, mesh.facets_tagged("left")).sum()
    empty = mesh.submesh([])
    assert empty.num_cells == len(empty.cell_volumes) == len(empty.cell_diameters) == len(empty.facet_centroids) == 0


@pytest.mark.parametrize("mesh", [meshes.voronoi_square(3), meshes.unit_cube(2)], ids=repr)
def test_transformed_follows_a_reflection_and_refuses_a_fold(mesh, assert_sound):
    moved = mesh.transformed(lambda x: [-2 * x[0], *x[1:]])
    assert_sound(moved, 2)
    assert (moved.facet_centroids[moved.facets_tagged("right"), 0] == -2).all()
    with pytest.raises(MeshError):
        mesh.transformed(lambda x: [np.abs(x[0] - 0.4), *x[1:]])
    with pytest.raises(DataError, match="shape"):
        mesh.transformed(lambda x: x.T)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("make", [meshes.unit_square, meshes.voronoi_square, meshes.unit_cube])
def test_fully_periodic_box_is_a_torus(make, n, rotation, assert_sound):
    box = make(n)
    mesh = box = box.transformed(lambda x: rotation(box.dim, n) @ x)
    assert mesh.identified(0) is None
    for pair in [("left", "right"), ("top", "bottom"), ("front", "back")][: mesh.dim]:
        mesh = mesh.periodic(*pair)
    assert_sound(mesh, 1, 0)
    assert np.array_equal(mesh.facet_cells, box.facet_cells)
    counts = [len(np.unique(mesh.identified(d))) for d in range(mesh.dim)] + [mesh.num_cells]
    assert sum((-1) ** d * count for d, count in enumerate(counts)) == 0
    for some in (mesh, mesh.submesh(np.arange(mesh.num_cells)[:0:-1])):
        for d in range(1, mesh.dim):
            own, theirs = some.faces(d, 0), some.faces(d, 0).take(some.identified(d))
            shifts = some.points[own.values] - some.points[theirs.values]
            np.testing.assert_allclose(shifts, own.following(shifts), atol=1e-12)
            assert np.array_equal(some.identified(0)[own.values], some.identified(0)[theirs.values])


def test_sets_that_are_not_translates_are_refused():
    square = meshes.unit_square(3)
    for mesh, a, b in [
        (square, "left", "top"),
        (square, "left", "left"),
        (square, "left", "boundary"),
        (square.periodic("left", "right"), "left", "right"),
        (meshes.random_voronoi(20, 3), "left", "right"),
    ]:
        with pytest.raises(MeshError, match="cannot be paired"):
            mesh.periodic(a, b)
    with pytest.raises(MeshError, match="periodic"):
        meshes.refine(square.periodic("left", "right"))


def cycles(rows):
    return sorted(tuple(np.roll(row, -np.argmin(row))) for row in rows)


def test_scutoid(assert_sound):
    lower, upper = np.arange(5) * 2 * np.pi / 5, (np.arange(6) - 0.5) * np.pi / 3
    points = [[np.cos(t), np.sin(t), 0] for t in lower] + [[np.cos(t), np.sin(t), 2] for t in upper] + [[1.1, 0, 1]]
    scutoid = Polyhedron(points, SCUTOID)
    assert [scutoid.num_faces(d) for d in range(4)] == [12, 18, 8, 1]
    assert sorted(scutoid.faces(2, 0).counts) == [3, 4, 4, 4, 5, 5, 5, 6]
    again = Polyhedron.from_faces(points, [face[::-1] if len(face) == 4 else face for face in scutoid.faces(2, 0)])
    assert cycles(again.graph) in (cycles(SCUTOID), cycles([row[::-1] for row in SCUTOID]))
    assert cycles(Polyhedron(points, again.graph).faces(2, 0)) == cycles(scutoid.faces(2, 0))
    with pytest.warns(HybridcWarning, match="warped"):
        assert_sound(scutoid.mesh(), scutoid.volume)
    with pytest.raises(MeshError, match="in turn"):
        Polyhedron(points, [[1, 4, 10], *SCUTOID[1:]])


def test_polygon_from_points_graph_or_edges():
    polygon = Polygon(SQUARE)
    assert polygon.graph.tolist() == [[(k - 1) % 6, (k + 1) % 6] for k in range(6)]
    assert Polygon(SQUARE, polygon.graph).graph == polygon.graph
    assert Polygon.from_faces(SQUARE, polygon.faces(1, 0).tolist()[::-1]).graph == polygon.graph
    assert polygon.mesh().cell_volumes.tolist() == [1]
    with pytest.raises(MeshError, match="one loop"):
        Polygon.from_faces(SQUARE, [[0, 1], [1, 5], [5, 0], [2, 3], [3, 4], [4, 2]])
