"""Fields on part of a mesh, split fields, complex numbers, and saving all kinds of entries."""

import warnings

import numpy as np
import pytest
import sympy
from exact_solutions import example
from sympy.abc import x, y

import hybridc as hc
from hybridc import dF, dS, dx, inner, jump

PLANE = hc.Domain(2)
POINTS = np.random.default_rng(0).uniform(0, 1, (2, 20))


@pytest.fixture(params=[False, True])
def halves(request):
    mesh = hc.meshes.unit_square(8)
    mesh.tag_cells("corner", lambda p: (p[0] < 0.25) & (p[1] < 0.5))
    mesh.tag_cells("none", [])
    mesh.tag_facets("crack", lambda p: np.isclose(p[0], 0.5) | np.isclose(p[1], 0.75) | (p[0] < 1e-9) & request.param)
    return mesh.periodic("left", "right") if request.param else mesh


def test_partial_and_split_fields(comm, halves):
    spaces = {"u": hc.CellSpace(PLANE, 1), "uF": hc.FacetSpace(PLANE, 1, split="crack")}
    spaces |= {"c": hc.CellSpace(PLANE, 0, on="corner"), "cF": hc.FacetSpace(PLANE, 0, on="corner")}
    U = hc.MixedSpace(**spaces)
    (u, uF, c, cF), (v, vF, d, dG) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (u - c - hc.Coefficient(PLANE, "f")) * v * dx + (u - uF) * (v - vF) * dF + jump(uF) * jump(vF) / 9 * dS("crack")
    F += (3 * c - u) * d * dx("corner") + (c - cF) * (d - dG) * dF("corner")
    compiled = hc.compile(hc.Problem(F == 0, outputs={"gap": jump(uF) ** 2 * dS("crack")}))
    serial, parallel = (compiled.Solver(halves, comm=each).solve(f=sympy.exp(3 * x + y)) for each in (None, comm))
    for name in ("unknowns", "condensed_unknowns"):
        assert parallel.info[name] == serial.info[name]
    assert parallel["gap"] == pytest.approx(serial["gap"], rel=1e-8) and serial["gap"] > 1e-6
    for name in spaces:
        assert parallel[name].l2_error(x) == pytest.approx(serial[name].l2_error(x), rel=1e-9)


def test_empty_sets_are_judged_by_the_whole_mesh(comm, halves):
    def mass(on, tag):
        V = hc.CellSpace(PLANE, 0, on=on)
        u, v = hc.TrialFunction(V), hc.TestFunction(V)
        return hc.compile(hc.Problem(u * v * dx == v * dx(tag)))

    assert mass("corner", "corner").Solver(halves, comm=comm).solve()["u"].integrate() == pytest.approx(1 / 8)
    with pytest.warns(hc.HybridcWarning, match="'none' selects no cell"):
        mass("corner", "none").Solver(halves, comm=comm)
    with pytest.raises(hc.DataError, match="lives on 'none'"):
        mass("none", "corner").Solver(halves, comm=comm)


def test_complex_fields_as_data_and_in_files(comm, mesh, folder):
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(u=hc.CellSpace(domain, 1), uF=hc.FacetSpace(domain, 1))
    (u, uF), (v, vF), f = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Coefficient(domain, "f")
    compiled = hc.compile(hc.Problem((1 + 2j) * inner(u, v) * dx + inner(u - uF, v - vF) * dF == inner(f, v) * dx))
    serial, solver = compiled.Solver(mesh), compiled.Solver(mesh, comm=comm)
    first = serial.solve(f=sympy.exp(sympy.I * x))
    right = serial.solve(f=first["u"])["u"](POINTS)
    solver.solve(f=sympy.exp(sympy.I * x)).save(folder / "u.npz")
    for field in (first["u"], hc.load(folder / "u.npz", comm=comm)["u"]):
        np.testing.assert_allclose(solver.solve(f=field)["u"](POINTS), right, atol=1e-9)


@pytest.mark.parametrize(
    "g",
    [0.2, x * y, {"corner": x, "rest": 0.1}, {"left": 0.1, "bottom": 0.1, "corner": 0, "rest": x}, lambda p: p[0] / 4],
)
def test_a_saved_solution_is_that_of_one_process(comm, mesh, folder, diffusion, g):
    serial = diffusion.Solver(mesh).solve(g=g)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*a function that cannot be stored")
        diffusion.Solver(mesh, comm=comm).solve(g=g).save(folder / "u.npz")
    whole, again = hc.load(folder / "u.npz"), hc.load(folder / "u.npz", comm=comm)
    again.save(folder / "again.npz")
    assert np.array_equal(whole.mesh.points, mesh.points) and whole.mesh.cell_facets == mesh.cell_facets
    assert all(np.array_equal(whole.mesh.facet_tags[tag], each) for tag, each in mesh.facet_tags.items())
    np.testing.assert_allclose(whole["jumps"].per_cell, serial["jumps"].per_cell, atol=1e-10)
    for loaded in (whole, again, hc.load(folder / "again.npz")):
        assert loaded["moment"] == pytest.approx(serial["moment"])
        for name in ("u", "uF", "flux", "clipped"):
            assert loaded[name].l2_error(y) == pytest.approx(serial[name].l2_error(y), rel=1e-8)


def test_edges_and_periodic_meshes_are_saved(comm, folder, wireframe):
    cube = hc.meshes.unit_cube(3, "hex")
    wireframe.Solver(cube, comm=comm).solve(f=x + y**2).save(folder / "cube.npz")
    serial = wireframe.Solver(cube).solve(f=x + y**2)
    for loaded in (hc.load(folder / "cube.npz"), hc.load(folder / "cube.npz", comm=comm)):
        assert [loaded[n].l2_error(x) for n in "epc"] == pytest.approx([serial[n].l2_error(x) for n in "epc"])
    ring, V = hc.meshes.unit_square(5).periodic("left", "right"), hc.FacetSpace(PLANE, 0)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    hc.compile(hc.Problem(u * v * dF == v * dF)).Solver(ring, comm=comm).solve().save(folder / "ring.npz")
    assert np.array_equal(hc.load(folder / "ring.npz").mesh.identified(1), ring.identified(1))
    with pytest.raises(hc.DataError, match="Cannot load"):
        hc.load(folder / "absent.npz", comm=comm)


def tagged_square():
    mesh = hc.meshes.unit_square(6)
    mesh.tag_cells("fluid", lambda p: p[1] > 0.5)
    mesh.tag_cells("porous", lambda p: p[1] < 0.5)
    mesh.tag_facets("fractures", lambda p: np.isclose(p[0], 0.5) | np.isclose(p[1], 0.5))
    return hc.meshes.dual(mesh)


@pytest.mark.parametrize(
    ("name", "parameters", "data"),
    [
        ("stokes_darcy_hho", {}, {"f": [y, x**2], "g": [x * y, 0], "g_pore": x}),
        ("fractured_darcy_hho", {}, {"g": x + y**2, "g_fracture": 1 - x, "aperture": 0.01, "along": 9, "across": 0.1}),
        ("helmholtz_hho", {}, {"g": sympy.exp(3 * sympy.I * x), "kappa": 3}),
        ("magnetostatics_ddr", {"k": 0}, {"J": [y, x**2, 1]}),
        ("poisson_vem", {"dim": 3, "k": 2}, {"f": x, "g": y**3}),
    ],
)
def test_examples_with_other_spaces(comm, name, parameters, data):
    mesh = hc.meshes.unit_cube(3, "hex") if parameters else tagged_square()
    serial, parallel = (example(name, **parameters).Solver(mesh, comm=each).solve(**data) for each in (None, comm))
    assert parallel.info.unknowns == serial.info.unknowns
    for output in (each for each in serial.outputs if isinstance(serial[each], hc.Field)):
        assert parallel[output].l2_error(0) == pytest.approx(serial[output].l2_error(0), rel=1e-7)


def test_a_global_field_on_cells_that_some_ranks_lack(comm, mesh):
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0), mean=hc.GlobalSpace(PLANE, on="corner"))
    (u, mean), (v, other) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (u - hc.SpatialCoordinate(PLANE)[0]) * v * dx + jump(u) * jump(v) * dS + (mean * v + u * other) * dx("corner")
    serial, parallel = (hc.compile(hc.Problem(F == 0)).Solver(mesh, comm=each).solve() for each in (None, comm))
    assert parallel["u"].l2_error(x) == pytest.approx(serial["u"].l2_error(x), rel=1e-9)


@pytest.mark.parametrize("side", [0, 1])
def test_the_surface_of_a_region_belongs_to_it(comm, halves, folder, side):
    halves.tag_cells("solid", lambda p: (p[0] > 0.5) == side)
    halves.tag_facets("skin", lambda p: np.isclose(p[0], 0.5) | (p[0] < 1e-9))
    spaces = {"u": hc.CellSpace(PLANE, 0, on="solid"), "w": hc.FacetSpace(PLANE, 0, on="solid")}
    U = hc.MixedSpace(**spaces, p=hc.EntitySpace(PLANE, 0, 0, on="solid"))
    (u, w, p), (v, z, q), g = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(PLANE, "g")
    F = (u - w) * (v - z) * dF("solid") + (p - u) * q * hc.dV("solid")
    bcs = [hc.DirichletBC(w, g, "skin"), hc.DirichletBC(p, g, "skin")]
    problem = hc.Problem(F == 0, bcs=bcs, outputs={"warm": u + 273, "J": u * dx}, controls=[g])
    solution = hc.compile(problem).Solver(halves, comm=comm).solve(g={"solid": 2})
    assert solution.gradient("J", "g") == pytest.approx({"solid": 0.5})
    solution.save(folder / "u.npz")
    skin = halves.points[np.isclose(halves.points[:, 0], 0.5)].T
    for each in (solution, hc.load(folder / "u.npz"), hc.load(folder / "u.npz", comm=comm)):
        for name, value in {"u": 2, "w": 2, "p": 2, "warm": 275}.items():
            assert each[name](skin) == pytest.approx(value)
