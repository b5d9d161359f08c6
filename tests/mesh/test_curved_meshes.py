"""The geometry of curved meshes, against exact measures and the divergence theorem."""

import copy
import pickle

import numpy as np
import pytest
import sympy
from shared_files import MESHES, needs_shared

from hybridc_runtime.errors import DataError, HybridcWarning, MeshError
from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.mesh.curves.curved_rules import cell_rule, facet_rule
from hybridc_runtime.mesh.curves.outlines import tessellated
from hybridc_runtime.mesh.location import locate
from hybridc_runtime.reading import read_mesh

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:the mesh was repaired")]


def sphere(x):
    return (x**2).sum(axis=0) - 1


def rounded(box):
    """The unit square or cube, blown up to the unit disk or ball."""

    def blow_up(x):
        y = 2 * x - 1
        return y * np.abs(y).max(axis=0) / np.linalg.norm(y, axis=0).clip(1e-300)

    return box.transformed(blow_up)


def quarter_ring(box):
    return box.transformed(
        lambda x: [(1 + x[0]) * np.cos(np.pi / 2 * x[1]), (1 + x[0]) * np.sin(np.pi / 2 * x[1]), *x[2:]]
    )


def wall_area(mesh, tag="boundary"):
    return mesh.facet_areas[mesh.facets_tagged(tag)].sum()


def assert_closed(mesh, tolerance=1e-10):
    """The divergence theorem for a cubic field, on each cell."""
    offsets, x, weights = cell_rule(mesh, np.arange(mesh.num_cells), 2)
    np.testing.assert_allclose(np.add.reduceat(weights, offsets[:-1]), mesh.cell_volumes, rtol=tolerance)
    centroids = np.add.reduceat(weights[:, None] * x, offsets[:-1]) / mesh.cell_volumes[:, None]
    np.testing.assert_allclose(centroids, mesh.cell_centroids, atol=tolerance)
    inside = np.add.reduceat(weights * 3 * (x[:, 0] + 2 * x[:, -1]) ** 2, offsets[:-1])
    offsets, x, weights, normals = facet_rule(mesh, np.arange(mesh.num_facets), 3)
    fluxes = np.add.reduceat(weights * normals[:, 0] * (x[:, 0] + 2 * x[:, -1]) ** 3, offsets[:-1])
    around = mesh.cell_facets.reduce(np.add, fluxes[mesh.cell_facets.values] * mesh.cell_facet_signs)
    np.testing.assert_allclose(around, inside, atol=tolerance * np.abs(inside).max())


@pytest.fixture(scope="module")
def disk():
    return rounded(meshes.voronoi_square(4)).curved("boundary", sphere)


@pytest.fixture(scope="module")
def ball():
    return rounded(meshes.unit_cube(4, "hex")).curved("boundary", sphere)


def test_disks(disk):
    square = Mesh.from_polygons([[0.9, 0], [0, 1.2], [-1, 0], [0, -1]], [range(4)])
    formula = sympy.sympify("x**2 + y**2 - 1")
    for mesh in (disk, square.curved("boundary", formula), rounded(meshes.unit_square(4)).curved("boundary", sphere)):
        assert (mesh.cell_volumes.sum(), wall_area(mesh)) == pytest.approx((np.pi, 2 * np.pi), rel=1e-9)
        assert np.array_equal(mesh.curves.facets, mesh.facets_tagged("boundary"))
        assert mesh.skeleton.curves is None and mesh.skeleton.cell_volumes.sum() < 3.13
        assert_closed(mesh, 1e-7)


def test_balls(ball):
    for mesh in (ball, rounded(meshes.unit_cube(4)).curved("boundary", sphere)):
        assert (mesh.cell_volumes.sum(), wall_area(mesh)) == pytest.approx((4 * np.pi / 3, 4 * np.pi), rel=3e-6)
        assert_closed(mesh, 1e-6)


@pytest.mark.parametrize("box", [meshes.unit_square(4), meshes.unit_cube(3, "hex"), meshes.unit_cube(3)], ids=str)
def test_two_walls_one_after_the_other(box):
    ring = quarter_ring(box).curved("left", lambda x: sphere(x[:2])).curved("right", lambda x: sphere(x[:2] / 2))
    assert (ring.cell_volumes.sum(), wall_area(ring, "left")) == pytest.approx((0.75 * np.pi, np.pi / 2), rel=1e-7)
    assert_closed(ring, 1e-7)


def test_a_wall_stays_within_the_sides_that_it_meets_at_a_slant():
    pipe = quarter_ring(meshes.unit_cube(3, "hex")).transformed(lambda x: [x[0], x[1], x[2] * (1 + x[0] / 2)])
    pipe = pipe.curved("right", lambda x: np.hypot(x[0], x[1]) - 2.1)
    x = facet_rule(pipe, pipe.facets_tagged("top"), 2)[1]
    assert np.abs(x[:, 2] - 1 - x[:, 0] / 2).max() < 1e-12 and np.hypot(x[:, 0], x[:, 1]).max() > 2.09


@pytest.mark.parametrize("scale, shift", [(1e-6, 0), (1e6, 0), (1, 1e5)])
def test_in_any_units(scale, shift):
    mesh = rounded(meshes.unit_square(4)).transformed(lambda x: shift + 0.99 * scale * x)
    mesh = mesh.curved("boundary", lambda x: 1e9 * sphere((x - shift) / scale))
    assert mesh.cell_volumes.sum() / scale**2 == pytest.approx(np.pi, rel=1e-9)


def test_a_plane_level_set_leaves_the_mesh_straight():
    mesh = meshes.unit_square(2).curved("top", lambda x: x[1] - 1.25)
    assert mesh.curves is None and mesh.cell_volumes.sum() == pytest.approx(1.25)


def test_derived_meshes_follow_the_curve(disk, ball):
    fine = meshes.refine(meshes.refine(disk), lambda x: x[0] > 0.3)
    assert np.abs(sphere(fine.points[fine.facet_vertices.take(fine.facets_tagged("boundary")).values].T)).max() < 1e-11
    for whole in (disk, ball):
        halves = [whole.submesh(side * whole.cell_centroids[:, 0] > 1e-3 * side) for side in (1, -1)]
        assert sum(half.cell_volumes.sum() for half in halves) == pytest.approx(whole.cell_volumes.sum(), rel=1e-12)
        mirrored = whole.transformed(lambda x: [-2 * x[0], *x[1:]])
        assert mirrored.cell_volumes == pytest.approx(2 * whole.cell_volumes, rel=1e-10)
        for mesh in (meshes.agglomerate(whole, 5), copy.deepcopy(whole), pickle.loads(pickle.dumps(whole))):
            assert mesh.cell_volumes.sum() == pytest.approx(whole.cell_volumes.sum(), rel=1e-12)
            assert_closed(mesh, 1e-6)
    assert fine.cell_volumes.sum() == pytest.approx(np.pi, rel=1e-11)
    for mesh in (meshes.dual(disk), meshes.extrude(disk, 2)):
        assert mesh.cell_volumes.sum() == pytest.approx(np.pi, rel=1e-9)
        assert_closed(mesh, 1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cell_that_no_point_sees_whole(dim):
    box = meshes.unit_square(4, "quad") if dim == 2 else meshes.extrude(meshes.unit_square(4, "quad"))
    ring = box.transformed(lambda x: [(1 + x[0] / 4) * np.cos(3 * x[1]), (1 + x[0] / 4) * np.sin(3 * x[1]), *x[2:]])
    ring = meshes.agglomerate(ring, 1).curved("left", lambda x: sphere(x[:2]))
    ring = ring.curved("right", lambda x: sphere(x[:2] / 1.25))
    assert ring.cell_volumes == pytest.approx([1.5 * (1.25**2 - 1)], rel=1e-5)
    assert_closed(ring, 1e-6)


def test_a_periodic_pipe():
    pipe = meshes.extrude(rounded(meshes.unit_square(4)), 2).curved(
        ("left", "right", "front", "back"), lambda x: sphere(x[:2])
    )
    ring = pipe.periodic("bottom", "top")
    assert (ring.cell_volumes.sum(), wall_area(ring)) == pytest.approx((np.pi, 2 * np.pi), rel=1e-7)
    assert_closed(ring, 1e-7)


def test_points_are_found_up_to_the_wall(disk, ball):
    ring = quarter_ring(meshes.unit_square(3)).curved("left", sphere)
    for mesh, outwards in ((disk, 1), (ball, 1), (ring, -1)):
        x = np.abs(np.random.default_rng(0).normal(size=(mesh.dim, 300)))
        x /= np.linalg.norm(x, axis=0)
        for step, found in ((-2e-3, True), (0, True), (2e-3, False)):
            assert ((locate(mesh, x * (1 + outwards * step), mesh.dim)[0] >= 0) == found).all()
        assert np.isin(locate(mesh, x, mesh.dim - 1)[1], mesh.curves.facets).all()


def test_outlines_for_pictures_are_closed_cells(disk, ball):
    for mesh in (disk, ball):
        outline = Mesh(*tessellated(mesh, np.arange(mesh.num_cells)).joined())
        assert outline.cell_volumes == pytest.approx(mesh.cell_volumes, rel=0.02)
        assert wall_area(outline) == pytest.approx(wall_area(mesh), rel=0.005)
        assert "curved" in mesh._repr_html_() and "<svg" in mesh._repr_html_()


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_curves_are_written_and_read(disk, ball, tmp_path, suffix):
    for mesh in (disk, ball):
        mesh.write(tmp_path / f"m{suffix}")
        assert read_mesh(tmp_path / f"m{suffix}").cell_volumes == pytest.approx(mesh.cell_volumes, rel=1e-13)
    with pytest.warns(HybridcWarning) as caught:
        disk.write(tmp_path / "m.off")
    assert "straight facets" in str(caught[-1].message)


def test_faults_are_reported():
    square = meshes.unit_square(4, "quad")
    with pytest.raises(MeshError, match="cell 12.*inside out"):
        square.curved("top", lambda x: x[1] - 0.7)
    thin = quarter_ring(meshes.unit_square(2, "quad").transformed(lambda x: [0.02 * x[0], x[1]]))
    with pytest.raises(MeshError, match="cell 0.*inside out"):
        thin.curved("left", sphere)
    with pytest.raises(MeshError, match="no point with level_set"):
        square.curved("top", lambda x: 1 + x[0] ** 2)
    with pytest.raises(DataError, match="a real number for each"):
        square.curved("top", lambda x: x)
    with pytest.raises(DataError, match="Did you mean 'top'"):
        square.curved("tops", sphere)
    with pytest.warns(HybridcWarning, match="corner"):
        square.curved("top", lambda x: x[1] - 1 - 0.3 * np.abs(x[0] - 0.4))


@pytest.mark.parametrize(
    "kind, cell",
    [
        (22, "triangle6"),
        (23, "quad8"),
        (28, "quad9"),
        (24, "tetra10"),
        (25, "hexahedron20"),
        (29, "hexahedron27"),
        (26, "wedge15"),
        (32, "wedge18"),
        (27, "pyramid13"),
    ],
)
def test_quadratic_cells_of_vtk_keep_their_shape(kind, cell):
    """Under a quadratic map, of which each such cell holds the image exactly."""
    vtk, pyvista = pytest.importorskip("vtk"), pytest.importorskip("pyvista")
    shape = vtk.vtkGenericCell()
    shape.SetCellType(kind)
    count = shape.GetNumberOfPoints()
    x = np.array([shape.GetParametricCoords()[k] for k in range(3 * count)]).reshape(-1, 3)
    if cell == "pyramid13":
        x[4] = 0.5, 0.5, 1
        x[9:] = (x[:4] + x[4]) / 2
    straight = Mesh.from_vtk(pyvista.UnstructuredGrid([count, *range(count)], [kind], x), curved=True)
    x[:, 0] += 0.2 * x[:, 1] ** 2 + 0.1 * x[:, 0] * x[:, 1]
    mesh = Mesh.from_vtk(pyvista.UnstructuredGrid([count, *range(count)], [kind], x), curved=True)
    assert straight.curves is None
    assert mesh.cell_volumes == pytest.approx(straight.cell_volumes * (1 + 0.1 * straight.cell_centroids[0, 1]))


def test_the_centre_of_a_hexahedron_of_abaqus_is_not_taken_for_a_face_node(tmp_path):
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    means = "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 3047"
    points = np.array([corners[list(map(int, word))].mean(axis=0) for word in means.split()])
    points[-1, 0] = -0.09  # a bubble on the last face, whose volume is 4 / 9 of its height
    nodes = "".join(f"{number}, {x}, {y}, {z}\n" for number, (x, y, z) in enumerate(points, 1))
    element = ", ".join(map(str, [1, *range(1, 28)]))
    (tmp_path / "m.inp").write_text(f"*Node\n{nodes}*Element, type=C3D27\n{element}\n")
    assert read_mesh(tmp_path / "m.inp", curved=True).cell_volumes == pytest.approx([1.04], rel=1e-12)


@needs_shared
@pytest.mark.parametrize("name, error", [("disk_1", 1e-7), ("disk_3", 1e-10), ("ball_1", 3e-4), ("ball_2", 3e-5)])
def test_higher_order_files_from_gmsh(name, error):
    mesh = read_mesh(MESHES / "field" / "curved" / f"{name}.msh", curved=True)
    exact = (np.pi, 2 * np.pi) if mesh.dim == 2 else (4 * np.pi / 3, 4 * np.pi)
    assert (mesh.cell_volumes.sum(), wall_area(mesh, "wall")) == pytest.approx(exact, rel=error)
    assert_closed(mesh, 1e-7)
