"""On the surface of an on= region, values come from the region's own cells, however the cells are numbered."""

import pickle
from functools import cache

import numpy as np
import pytest

import hybridc as hc
from hybridc import dE, dF, dot, dV, dx

pytestmark = pytest.mark.usefixtures("quick_builds")
MEASURES = {"facet": dF, "edge": dE, "vertex": dV}
PLACES = [(2, "facet"), (2, "vertex"), (3, "facet"), (3, "edge")]


def shuffled(dim, seed, periodic=False):
    """Cells with x < 1/2 are "solid" and the rest "void". The "skin" lies between them."""
    grid = hc.meshes.unit_square(4, "quad") if dim == 2 else hc.meshes.unit_cube(2, "hex")
    order = np.random.default_rng(seed).permutation(grid.num_cells)
    signs = grid.cell_facet_signs[grid.cell_facets.positions(order)]
    mesh = hc.Mesh(grid.points, grid.cell_facets.take(order), signs, grid.facet_vertices, facet_tags=grid.facet_tags)
    mesh.tag_cells("solid", lambda x: x[0] < 0.5)
    mesh.tag_cells("void", lambda x: x[0] > 0.5)
    mesh.tag_facets("skin", lambda x: np.isclose(x[0], 0.5))
    return mesh.periodic("left", "right") if periodic else mesh


@cache
def coupled(dim, kind, split=None):
    """w = 1 and u = 2 on the solid and p = 5 on the void, but where conditions set w to g + c."""
    domain = hc.Domain(dim)
    if kind == "facet":
        space = hc.FacetSpace(domain, 0, on="solid", split=split)
    else:
        space = hc.EntitySpace(domain, int(kind == "edge"), 0, on="solid")
    U = hc.MixedSpace(w=space, u=hc.CellSpace(domain, 1, on="solid"), p=hc.CellSpace(domain, 0, on="void"))
    (w, u, p), (z, v, q) = hc.TrialFunctions(U), hc.TestFunctions(U)
    g, c = hc.Coefficient(domain, "g", default=0), hc.Constant(domain, "c", default=0)
    K, measure = hc.Constant(domain, "K", default=1), MEASURES[kind]("solid")
    F = (w**3 - 1) * z * measure + (u - 2) * v * dx + (p - 5) * q * dx
    outputs = {
        "warm": u + 273,
        "hot": p + 273,
        "grown": hc.exp(u),
        "flux": K * w,
        "fed": g * hc.exp(w),
        "J": w * measure,
    }
    bcs = [hc.DirichletBC(w, g + c, ("skin", "right"))]
    return hc.compile(hc.Problem(F == 0, bcs=bcs, outputs=outputs, controls=[c]))


def on_skin(dim, kind):
    return [0.5, {"facet": 0.3, "edge": 0.3, "vertex": 0.5}[kind], 0.5 if kind == "edge" else 0.3][:dim]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "kind"), PLACES)
def test_dirichlet_data_and_its_gradient(dim, kind, seed):
    mesh = shuffled(dim, seed)
    solver, by_cell = coupled(dim, kind).Solver(mesh), np.where(mesh.cell_centroids[:, 0] < 0.5, 2.0, 100.0)
    field = solver.solve({"w": 1})["u"]
    both = {"solid": 2, "void": 100}
    for data in ({"g": both}, {"g": {"solid": 2}}, {"g": by_cell}, {"g": field}, {"c": {"solid": 2}}, {"c": both}):
        solution = solver.solve({"w": {"solid": 1}}, **data)
        assert solution["w"](on_skin(dim, kind)) == pytest.approx(2), data
    raised = solver.solve({"w": 1}, c={"solid": 3, "void": 100})
    assert solution.gradient("J", "c") == pytest.approx({"solid": raised["J"] - solution["J"], "void": 0})


@pytest.mark.parametrize("tag", ["solid", "void"])
@pytest.mark.parametrize("kind", ["facet", "vertex"])
def test_a_seam_takes_the_value_of_the_region_on_either_side(kind, tag):
    mesh = shuffled(2, 0, periodic=True)
    mesh.tag_cells("solid", mesh.cells_tagged(tag))
    mesh.tag_cells("void", np.setdiff1d(range(16), mesh.cells_tagged("solid")))
    solution = coupled(2, kind).Solver(mesh).solve({"w": {"solid": 1}}, g={"solid": 2}, c={"solid": 1, "void": 100})
    y = on_skin(2, kind)[1]
    assert solution["w"]([[0, 0.5, 1], [y, y, y]]) == pytest.approx(3)


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_is_split_elsewhere(seed):
    mesh = shuffled(2, seed)
    mesh.tag_facets("crack", lambda x: np.isclose(x[0], 0.25))
    solution = coupled(2, "facet", "crack").Solver(mesh).solve({"w": {"solid": 1}}, g={"solid": 2})
    assert solution["w"]([[0.5] * 4, [0.1, 0.3, 0.6, 0.9]]) == pytest.approx(2)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_first_guess_and_normal(seed, periodic):
    """The guess picks the root of w^2 = 1, and the normal points out of the region."""
    domain = hc.Domain(2)
    U = hc.MixedSpace(w=hc.FacetSpace(domain, 0, on="solid"), s=hc.FacetSpace(domain, 0, on="solid"))
    (w, s), (z, r) = hc.TrialFunctions(U), hc.TestFunctions(U)
    bcs = [hc.DirichletBC(s, dot(hc.FacetNormal(domain), hc.as_vector([1, 0])), "skin")]
    problem = hc.Problem(((w**2 - 1) * z + s * r) * dF("solid") == 0, bcs=bcs)
    solution = hc.compile(problem).Solver(shuffled(2, seed, periodic)).solve({"w": {"solid": 2, "void": -2}})
    points = [[0.5] * 4, [0.1, 0.3, 0.6, 0.9]]
    assert solution["s"](points) == pytest.approx(1) and solution["w"](points) == pytest.approx(1)
    assert solution["w"]([0, 0.3]) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "kind"), PLACES)
def test_point_values_and_errors(dim, kind, seed, tmp_path):
    mesh = shuffled(dim, seed)
    solver = coupled(dim, kind).Solver(mesh)
    solved = solver.solve({"w": 1}, g=1, K={"solid": 3, "void": 100})
    mesh.tag_cells("solid", [0])  # the solver keeps the tags that it was made with
    solved.save(tmp_path / "u.npz")
    corners = mesh.points[np.isclose(mesh.points[:, 0], 0.5)].T
    expected = {"u": 2, "p": 5, "warm": 275, "hot": 278, "grown": np.exp(2), "w": 1, "flux": 3}
    inside = (mesh.cell_centroids[:, 0] < 0.5).astype(float)
    for solution in (solved, hc.load(tmp_path / "u.npz"), pickle.loads(pickle.dumps(solved))):
        for name, value in expected.items():
            assert solution[name](corners) == pytest.approx(value), name
        assert (2 * solution["u"] - 1)(corners) == pytest.approx(3)
        assert solution["u"](corners + 1e-4 * np.eye(dim)[:, :1]) == pytest.approx(0)
        assert solution["w"].l2_error(inside) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_field_as_data_on_the_mesh_of_its_region(seed):
    mesh = shuffled(2, seed)
    u = coupled(2, "facet").Solver(mesh).solve({"w": 1})["u"]
    form = hc.Coefficient(hc.Domain(2), "f") * hc.ds
    assert hc.integrate(form, mesh.submesh(mesh.cells_tagged("solid")), f=u) == pytest.approx(2 * 3)


@pytest.mark.parametrize("seed", range(3))
def test_complex_fields_patch_polynomials_and_cracks(seed):
    domain = hc.Domain(2, dtype=complex)
    spaces = {"u": hc.CellSpace(domain, 0, on="solid"), "r": hc.PatchSpace(domain, 1, on="solid")}
    U = hc.MixedSpace(**spaces, c=hc.FacetSpace(domain, 0, on="skin"))
    (u, r, c), (v, s, d) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (hc.inner(u - 1j, v) + hc.inner(r - 2, s)) * dx("solid") + hc.inner(c - 3, d) * dF("skin")
    mesh = shuffled(2, seed)
    solution = hc.compile(hc.Problem(F == 0)).Solver(mesh).solve()
    corners = mesh.points[np.isclose(mesh.points[:, 0], 0.5)].T
    for field, value in ((solution["u"], 1j), (solution["u"].imag, 1), (solution["r"], 2), (solution["c"], 3)):
        assert field(corners) == pytest.approx(value)


@pytest.mark.parametrize("seed", range(3))
def test_outputs_on_vertices_read_the_data_of_the_region(seed):
    mesh = shuffled(2, seed)
    solver = coupled(2, "vertex").Solver(mesh)
    fed = solver.solve({"w": 1}, g={"solid": 1, "void": 100})["fed"]
    corners = np.flatnonzero(np.isclose(mesh.points[:, 0], 0.5))
    around = mesh.faces(0, 2).take(corners)
    vertices = corners[around.owners]
    assert fed.at(mesh.points[vertices].T, around.values, entity_dim=0, entities=vertices) == pytest.approx(np.e)
    with pytest.raises(hc.DataError, match="'flux' differs between the cells around a vertex"):
        solver.solve({"w": 1}, K=1 + 4e-9 * mesh.cell_centroids[:, 1])["flux"]
