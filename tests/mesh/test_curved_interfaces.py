"""Curved facets between cells: a disc or a ball in a matrix. Also the duals and extrusions of curved meshes."""

import numpy as np
import pytest
import sympy
from exact_solutions import X

import hybridc as hc
from hybridc import avg, dF, dot, dS, ds, dx, grad, jump, meshes
from hybridc_runtime.lagrange import lattice
from hybridc_runtime.mesh.curves.shapes import area_vectors, images
from hybridc_runtime.mesh.location import locate

pytestmark = pytest.mark.filterwarnings("error::hybridc.HybridcWarning", "ignore:the mesh was repaired")
CONTRAST = 10


def sphere(x):
    return (x**2).sum(axis=0) - 1


def blown_up(x):
    """The unit box becomes [-2, 2]^dim, and its middle half the unit ball."""
    y = 4 * x - 2
    size = np.abs(y).max(axis=0)
    roundness = np.minimum(1, 2 - size)
    return y * (1 - roundness + roundness * size / np.linalg.norm(y, axis=0).clip(1e-300))


def tagged(box):
    box.tag_cells("core", lambda x: np.abs(x - 0.5).max(axis=0) < 0.25)
    box.tag_cells("matrix", lambda x: np.abs(x - 0.5).max(axis=0) > 0.25)
    box.tag_facets("rim", np.isin(box.facet_cells, box.cells_tagged("core")).sum(axis=1) == 1)
    return box


def inclusion(box):
    return tagged(box).transformed(blown_up).curved("rim", sphere)


def measures(mesh):
    """Of the core, of its rim and of everything."""
    core, rim = mesh.cells_tagged("core"), mesh.facets_tagged("rim")
    return mesh.cell_volumes[core].sum(), mesh.facet_areas[rim].sum(), mesh.cell_volumes.sum()


DISC = (np.pi, 2 * np.pi, 16)


@pytest.fixture(scope="module")
def disc():
    return inclusion(meshes.unit_square(4, "quad"))


@pytest.fixture(scope="module")
def ball():
    return inclusion(meshes.unit_cube(4, "hex"))


def test_measures(disc, ball):
    assert measures(disc) == pytest.approx(DISC, rel=1e-11)
    assert measures(ball) == pytest.approx((4 * np.pi / 3, 4 * np.pi, 64), rel=1e-4)
    assert np.array_equal(disc.curves.facets, disc.facets_tagged("rim"))


def test_a_tag_with_both_kinds_of_facet_curves_them_all():
    mesh = tagged(meshes.unit_square(4, "quad")).transformed(blown_up)
    mesh = mesh.submesh((mesh.cell_centroids[:, 0] > 0) | np.isin(np.arange(16), mesh.cells_tagged("core")))
    assert len(np.intersect1d(mesh.facets_tagged("rim"), mesh.facets_tagged("boundary"))) == 4
    assert measures(mesh.curved("rim", sphere)) == pytest.approx((np.pi, 2 * np.pi, 8 + np.pi / 2), rel=1e-11)


def test_an_interface_slides_along_the_boundary_that_it_meets():
    mesh = meshes.unit_square(4)
    mesh.tag_cells("core", lambda x: x[1] < 0.5)
    mesh.tag_facets("rim", lambda x: np.isclose(x[1], 0.5))
    mesh = mesh.curved("rim", lambda x: x[1] - 0.45 - 0.15 * x[0] ** 2)
    assert measures(mesh)[::2] == pytest.approx((0.5, 1), rel=1e-12)


def test_derived_and_stored_meshes_keep_the_interface(disc, ball, tmp_path):
    for mesh in (disc, ball):
        mesh.write(tmp_path / "m.vtu")
        derived = [hc.read_mesh(tmp_path / "m.vtu"), meshes.agglomerate(mesh, 6), mesh.periodic("left", "right")]
        derived.append(mesh.transformed(lambda x: [-x[0], *x[1:]]))
        if mesh.dim == 2:
            derived += [meshes.refine(meshes.refine(mesh, mesh.cells_tagged(tag))) for tag in ("core", "matrix")]
        for each in derived:
            assert measures(each) == pytest.approx(measures(mesh), rel=1e-10)
        for tag in ("core", "matrix"):
            cells = mesh.cells_tagged(tag)
            assert mesh.submesh(cells).cell_volumes == pytest.approx(mesh.cell_volumes[cells], rel=1e-12)


def directions(dim, count=400):
    x = np.random.default_rng(0).normal(size=(dim, count))
    return x / np.linalg.norm(x, axis=0)


def test_points_are_found_on_their_own_side(disc, ball):
    for mesh in (disc, ball):
        for radius in (0.8, 0.93, 0.998, 1.002, 1.1):
            cells = locate(mesh, radius * directions(mesh.dim), mesh.dim)[0]
            assert np.isin(cells, mesh.cells_tagged("core" if radius < 1 else "matrix")).all()
        assert np.isin(locate(mesh, directions(mesh.dim), mesh.dim - 1)[1], mesh.facets_tagged("rim")).all()


def test_points_beside_any_curved_facet_are_found_in_its_cell(disc, ball):
    """In 3D the facets along the interface bend too."""
    rod = meshes.extrude(meshes.dual(disc), 2)
    for mesh in (disc, ball, rod, ball.transformed(lambda x: [x[0] + x[1] / 2, x[1], x[2] / 2])):
        x, tangents = images(mesh.curves.nodes, (lattice(mesh.dim, 2)[:, 1:] + 0.2) / (2 + 0.2 * mesh.dim))
        normals = area_vectors(tangents)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        behind, ahead = (locate(mesh, np.concatenate(x + step * normals).T, mesh.dim)[0] for step in (-3e-3, 3e-3))
        expected = mesh.facet_cells[mesh.curves.facets].repeat(x.shape[1], axis=0)
        assert np.array_equal(np.sort([behind, ahead], axis=0).T, np.sort(expected, axis=1))


def test_a_coating_that_is_thinner_than_its_bulge():
    radii = np.array([0.5, 1, 1.01, 2])
    box = meshes.unit_square(3, "quad")
    for tag, level in (("inner", 1 / 3), ("outer", 2 / 3)):
        box.tag_facets(tag, np.isclose(box.facet_centroids[:, 0], level))
    mesh = box.transformed(lambda x: radii[np.rint(3 * x[0]).astype(int)] * np.array([np.cos(x[1]), np.sin(x[1])]))
    mesh = mesh.curved("outer", lambda x: sphere(x / 1.01)).curved("inner", sphere)
    angles = np.linspace(0.01, 0.99, 50)
    for radius, layer in ((0.99, 0), (0.999, 0), (1.001, 1), (1.009, 1), (1.011, 2)):
        cells = locate(mesh, radius * np.array([np.cos(angles), np.sin(angles)]), 2)[0]
        assert np.array_equal(cells, layer + 3 * (3 * angles).astype(int))


def test_duals_keep_the_curves(disc):
    for mesh in (disc, inclusion(meshes.unit_square(8)), meshes.dual(disc)):
        dual = meshes.dual(mesh)
        assert measures(dual) == pytest.approx(DISC, rel=1e-10)
        assert len(dual.curves.facets) == 2 * len(mesh.curves.facets)
    assert meshes.dual(disc.submesh(disc.cells_tagged("core"))).cell_volumes.sum() == pytest.approx(np.pi, rel=1e-10)


def test_extrusions_keep_the_curves(disc):
    for mesh in (disc, meshes.dual(disc), meshes.refine(disc, [5]), disc.submesh(disc.cells_tagged("matrix"))):
        rod = meshes.extrude(mesh, [1, 1.5, 3])
        assert rod.cell_volumes == pytest.approx(np.outer([0.5, 1.5], mesh.cell_volumes).ravel(), rel=1e-8)
        assert rod.facet_areas[rod.facets_tagged("rim")].sum() == pytest.approx(4 * np.pi, rel=1e-8)
        assert rod.facet_areas[rod.facets_tagged("top")].sum() == pytest.approx(mesh.cell_volumes.sum(), rel=1e-8)
        wall = rod.curves.nodes[rod.curves.rows(rod.facets_tagged("rim"))]
        assert np.abs(sphere(wall.T[:2])).max() < 1e-11
        assert len(rod.periodic("bottom", "top").curves.facets) == len(rod.curves.facets)


def test_an_extruded_channel_with_wavy_sides_can_be_periodic():
    mesh = meshes.unit_square(2, "quad")
    for tag, level in (("left", 0), ("right", 1)):
        mesh = mesh.curved(tag, lambda x, level=level: x[0] - level - 0.2 * x[1] * (1 - x[1]))
    assert meshes.extrude(mesh, 2).periodic("left", "right").cell_volumes.sum() == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("marked_by", ["cells", "facets", None])
def test_a_file_keeps_the_curves_between_cell_tags_and_on_tagged_facets(dim, marked_by, tmp_path, recwarn):
    """Two quadratic simplices in gmsh's format. One edge of their common facet bulges by 0.1 along x."""
    corners = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, 0, 0], [1, 0, 0]], float)
    shared = [0, 1, 2][:dim]
    edges = [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)]
    points, numbers, lines = list(corners), {}, []

    def element(kind, group, vertices):
        nodes = list(vertices)
        for a, b in edges[: len(vertices) * (len(vertices) - 1) // 2]:
            pair = frozenset((vertices[a], vertices[b]))
            if pair not in numbers:
                numbers[pair] = len(points)
                points.append(corners[list(pair)].mean(axis=0) + [0.1 * (pair == {0, 1}), 0, 0])
            nodes.append(numbers[pair])
        lines.append(f"{len(lines) + 1} {kind} 2 {group} {group} " + " ".join(str(node + 1) for node in nodes))

    element({2: 9, 3: 11}[dim], 1, [*shared, 3])
    element({2: 9, 3: 11}[dim], 2 if marked_by == "cells" else 1, [*shared, 4])
    if marked_by == "facets":
        element({2: 8, 3: 9}[dim], 3, shared)
    nodes = [f"{number + 1} {x} {y} {z}" for number, (x, y, z) in enumerate(points)]
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    (tmp_path / "m.msh").write_text("\n".join(map(str, [*text, "$Elements", len(lines), *lines, "$EndElements", ""])))
    mesh = hc.read_mesh(tmp_path / "m.msh", curved=True)
    # In 3D the edge is on the boundary too, so it bends the common facet in any case.
    lens = {2: 0.2 / 3 * bool(marked_by), 3: 0.1 / 6}[dim]
    assert mesh.cell_volumes == pytest.approx({2: 1 / 2, 3: 1 / 6}[dim] + np.array([lens, -lens]), rel=1e-12)
    assert any("straightened" in str(each.message) for each in recwarn) == (dim == 2 and not marked_by)


def test_a_ball_in_quadratic_cells():
    pyvista = pytest.importorskip("pyvista")
    box = tagged(meshes.unit_cube(4))
    corners = box.points[box.faces(3, 0).values.reshape(-1, 4)]
    middles = corners[:, [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]]].mean(axis=2)
    points, nodes = np.unique(np.concatenate([corners, middles], axis=1).reshape(-1, 3), axis=0, return_inverse=True)
    grid = pyvista.UnstructuredGrid({24: nodes.reshape(-1, 10)}, blown_up(points.T).T)
    grid.cell_data["material"] = np.isin(np.arange(box.num_cells), box.cells_tagged("core")).astype(int)
    mesh = hc.Mesh.from_vtk(grid, curved=True)
    assert mesh.cell_volumes[mesh.cells_tagged(1)].sum() == pytest.approx(4 * np.pi / 3, rel=0.02)
    assert mesh.skeleton.cell_volumes[mesh.cells_tagged(1)].sum() < 0.8 * 4 * np.pi / 3


def mixed_order_hho(dim, k):
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    space = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(space), hc.TestFunctions(space)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain)
    K, f, g = (hc.Coefficient(domain, name) for name in "Kfg")

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            dot(grad(r), grad(w)) * dx == dot(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    a = K * dot(grad(R(uT, uF)), grad(R(vT, vF))) * dx
    a += 4 * K / h * (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF) * dF
    return hc.compile(hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT}))


def interior_penalty(dim, k):
    domain = hc.Domain(dim)
    space = hc.CellSpace(domain, k)
    u, v, n = hc.TrialFunction(space), hc.TestFunction(space), hc.FacetNormal(domain)
    K, f, g = (hc.Coefficient(domain, name) for name in "Kfg")
    penalty = 4 * (k + 1) ** 2 / hc.FacetDiameter(domain)
    a = K * dot(grad(u), grad(v)) * dx + penalty * avg(K) * dot(jump(u, n), jump(v, n)) * dS
    a -= (dot(avg(K * grad(u)), jump(v, n)) + dot(avg(K * grad(v)), jump(u, n))) * dS
    a += K * (penalty * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    return hc.compile(hc.Problem(a == f * v * dx + K * g * (penalty * v - dot(grad(v), n)) * ds, outputs={"u": u}))


def solved(compiled, mesh, axes=None):
    """K u is smooth and vanishes on the interface, so u and its flux are continuous, and its gradient jumps."""
    x = X[: axes or mesh.dim]
    smooth = (sum(each**2 for each in x) - 1) * sympy.exp(X[0] / 2 - X[1] / 3)
    exact = {"core": smooth, "matrix": smooth / CONTRAST}
    f = -sum(smooth.diff(axis, 2) for axis in X)
    return compiled.Solver(mesh).solve(K={"core": 1, "matrix": CONTRAST}, f=f, g=exact), exact


def order(compiled, coarse, fine, axes=None):
    errors = [solution["u"].l2_error(exact) for solution, exact in (solved(compiled, m, axes) for m in (coarse, fine))]
    return np.log2(errors[0] / errors[1])


@pytest.fixture(scope="module")
def discs():
    return [inclusion(meshes.unit_square(n, "quad")) for n in (16, 32)]


def test_hho_has_full_order_across_a_curved_interface(discs, quick_builds):
    compiled = mixed_order_hho(2, 2)
    assert order(compiled, *discs) > 3.8
    assert order(compiled, *map(meshes.dual, discs)) > 3.6  # still rising towards 4
    assert order(compiled, *(mesh.skeleton for mesh in discs)) < 2.2


def test_dg_has_full_order_across_a_curved_interface(discs, quick_builds):
    assert order(interior_penalty(2, 3), *discs) > 3.8


def test_full_order_in_3d(ball, quick_builds):
    compiled = mixed_order_hho(3, 1)
    assert order(compiled, ball, inclusion(meshes.unit_cube(8, "hex"))) > 2.5  # on so few cells
    rods = [meshes.extrude(inclusion(meshes.unit_square(n, "quad")), 1, 4 / n) for n in (8, 16)]
    assert order(compiled, *rods, axes=2) - 0.5 > 2.7  # the finer rod is half as high, which alone gives 0.5


def test_values_files_and_pictures_follow_the_interface(discs, quick_builds, tmp_path):
    solution, exact = solved(mixed_order_hho(2, 2), discs[0])
    solution.save(tmp_path / "u.npz")
    for u in (solution["u"], hc.load(tmp_path / "u.npz")["u"]):
        for tag, radius in (("core", 0.998), ("matrix", 1.002)):
            x = radius * directions(2)
            assert u(x) == pytest.approx(sympy.lambdify(X[:2], exact[tag])(*x), abs=5e-4)
    pytest.importorskip("pyvista")
    areas = solution.to_pyvista().compute_cell_sizes()["Area"]
    assert areas[discs[0].cells_tagged("core")].sum() == pytest.approx(np.pi, rel=2e-4)
    outlines = discs[0].plot(cells="core").collections[0].get_paths()
    assert sum(np.isclose(sphere(path.vertices.T), 0).sum() for path in outlines) >= 8 * 32


def test_a_field_on_the_core_has_its_value_on_the_interface(disc, quick_builds):
    space = hc.CellSpace(hc.Domain(2), 0, on="core")
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    problem = hc.Problem(u * v * dx("core") == v * dx("core"), outputs={"u": u})
    field = hc.compile(problem).Solver(disc).solve()["u"]
    for radius, value in ((0.99, 1), (1, 1), (1.01, 0)):
        assert field(radius * np.hstack([directions(2), np.eye(2)])) == pytest.approx(value)


def test_patches_follow_the_interface(disc, quick_builds):
    domain = hc.Domain(2)
    space = hc.CellSpace(domain, 0)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    problem = hc.Problem(u * v * dx == v * dx, outputs={"core": u * dx("core"), "rim": avg(u) * dS("rim")})
    solutions = hc.PatchSolver(hc.compile(problem), hc.Patches(disc, [range(8), range(8, 16)])).solve()
    assert solutions.numbers("core") == pytest.approx([np.pi / 2] * 2, rel=1e-10)
    assert solutions.numbers("rim") == pytest.approx([np.pi] * 2, rel=1e-10)
