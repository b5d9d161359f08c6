"""Patches with complex numbers, on=, split= and States, and what may change while the user iterates."""

from functools import cache

import numpy as np
import pytest
import sympy

import hybridc as hc
from hybridc import dF, dS, dx, grad, inner

pytestmark = [pytest.mark.usefixtures("small_chunks", "quick_builds"), pytest.mark.filterwarnings("error")]
x, y = sympy.symbols("x y", real=True)


def halves():
    mesh = hc.meshes.unit_square(4, cell="quad")
    mesh.tag_cells("west", lambda p: p[0] < 0.5)
    mesh.tag_cells("east", lambda p: p[0] > 0.5)
    mesh.tag_facets("cut", lambda p: np.isclose(p[0], 0.5))
    return mesh


def diffusion(domain, trial, test, cells=dx, facets=dF):
    """A hybrid method that is exact for linear functions."""
    (uT, uF), (vT, vF), n = trial, test, hc.FacetNormal(domain)
    fluxes = inner(grad(uT), (vF - vT) * n) + inner((uF - uT) * n, grad(vT))
    return inner(grad(uT), grad(vT)) * cells + (fluxes + 40 * inner(uT - uF, vT - vF)) * facets


def assert_blocks_of_the_whole(form, patches, **data):
    whole = form.Solver(patches.mesh).assemble(**data)
    matrix, seen = whole.matrix.toarray(), set()
    for system in hc.PatchSolver(form, patches).systems(**data):
        assert np.allclose(system.matrix, matrix[np.ix_(system.dofs, system.dofs)], rtol=0, atol=1e-11)
        assert np.allclose(system.rhs, whole.rhs[system.dofs], rtol=0, atol=1e-12)
        seen.update(system.dofs)
    assert seen == set(range(len(matrix)))


@cache
def helmholtz():
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1), uF=hc.FacetSpace(domain, 1))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g, c = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g"), hc.Constant(domain, "c")
    a = diffusion(domain, (uT, uF), (vT, vF)) + c * inner(uT, vT) * dx
    return hc.compile(hc.Problem(a == inner(f, vT) * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"total": uT * dx}))


@pytest.mark.parametrize("local_solver", [None, lambda system: np.linalg.solve(system.matrix, system.rhs)])
def test_complex_solutions(local_solver):
    mesh, exact = halves(), (1 + 2 * sympy.I) * x - sympy.I
    stars = hc.Patches.vertex_stars(mesh)
    solver = hc.PatchSolver(helmholtz(), stars, local_solver)
    solutions = solver.solve(f=(3 - sympy.I) * exact, g=lambda p: (1 + 2j) * p[0] - 1j, c=np.full(16, 3 - 1j))
    assert solutions.field("uT").l2_error(exact) < 1e-12 and solutions[7]["uF"].l2_error(exact) < 1e-12
    integrals = mesh.cell_volumes * ((1 + 2j) * mesh.cell_centroids[:, 0] - 1j)
    assert np.allclose(solutions.numbers("total"), [integrals[cells].sum() for cells in stars])
    assert solutions[7]["total"] == pytest.approx(integrals[stars[7]].sum())
    again = solver.solve(f=1j * solutions.field("uT"), g={"boundary": solutions.field("uF")}, c=1j)
    assert again.field("uT").l2_error(exact) < 1e-12


def test_complex_systems_are_blocks_of_the_whole():
    assert_blocks_of_the_whole(helmholtz(), hc.Patches.vertex_stars(halves()), f=x + sympy.I * y, g=0, c=2 + 5j)


def test_a_large_complex_patch_takes_the_sparse_solvers(monkeypatch):
    monkeypatch.setattr("hybridc_runtime.patches.layout.DENSE_LIMIT", 50)
    patches, exact = hc.Patches(halves(), [[0], range(16)]), sympy.I * x + y
    solutions = hc.PatchSolver(helmholtz(), patches).solve(f=sympy.I * exact, g=exact, c=1j)
    assert solutions.field("uT").l2_error(exact) < 1e-12
    assert solutions[1].info.unknowns == helmholtz().Solver(patches.mesh).solve(f=0, g=0, c=1).info.unknowns


def test_a_form_that_is_not_analytic_has_real_systems():
    domain, stars = hc.Domain(2, dtype=complex), hc.Patches.vertex_stars(halves())
    U = hc.MixedSpace(u=hc.FacetSpace(domain, 1))
    (u,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    form = hc.compile(hc.Problem(inner(2 * u + hc.conj(u) - (3 + 1j), v) * dF == 0, bcs=[hc.DirichletBC(u, 1 + 1j)]))
    solver = hc.PatchSolver(form, stars)
    assert solver.solve().field("u").l2_error(1 + 1j) < 1e-12
    assert next(solver.stacks()).matrix.dtype == float
    assert_blocks_of_the_whole(form, stars)


def test_each_patch_finds_the_complex_root_near_its_guess():
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(r=hc.GlobalSpace(domain))
    (r,), (w,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    patches = hc.Patches(halves(), [[0, 1], [], [1, 2], [5]])
    solver = hc.PatchSolver(hc.compile(hc.Problem(inner(r * r - hc.Constant(domain, "c"), w) * dx == 0)), patches)
    roots = solver.solve({"r": patches.per_patch([1j, 0, -1j, 1])}, c=patches.per_patch([-4, 0, -9, 2j]))
    assert np.allclose(roots.numbers("r"), [2j, 0, -3j, 1 + 1j])
    assert roots[3]["r"] == pytest.approx(1 + 1j)


@cache
def in_the_east():
    domain = hc.Domain(2)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1, on="east"), uF=hc.FacetSpace(domain, 1, on="east"))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    a = diffusion(domain, (uT, uF), (vT, vF), dx("east"), dF("east"))
    bcs = [hc.DirichletBC(uF, g, ("boundary", "cut"))]
    return hc.compile(hc.Problem(a == f * vT * dx("east"), bcs=bcs, outputs={"wave": hc.sin(uF)}))


def test_a_field_with_on_is_averaged_over_the_patches_where_it_lives():
    mesh = halves()
    patches = hc.Patches.facets(mesh)
    solutions = hc.PatchSolver(in_the_east(), patches).solve(f=0, g=x + y)
    assert solutions.field("uT").l2_error({"east": x + y, "west": 0}) < 1e-12
    for name, value in {"uT": 0.8, "uF": 0.8, "wave": np.sin(0.8)}.items():
        assert solutions.field(name)([0.5, 0.3]) == pytest.approx(value), name
    (across,) = (i for i in mesh.facets_tagged("cut") if mesh.facet_centroids[i, 1] == 0.375)
    assert solutions[across]["uT"]([0.5, 0.3]) == pytest.approx(0.8)
    assert_blocks_of_the_whole(in_the_east(), patches, f=x, g=0)
    mesh.tag_cells("east", [])
    with pytest.raises(hc.DataError, match="'uT' lives on 'east', which selects nothing"):
        hc.PatchSolver(in_the_east(), patches)


def test_a_global_unknown_with_on_is_zero_on_patches_beyond_its_cells():
    domain, mesh = hc.Domain(2), halves()
    U = hc.MixedSpace(m=hc.GlobalSpace(domain, on="east"), u=hc.CellSpace(domain, 0))
    (m, u), (w, v) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, stars = hc.Coefficient(domain, "f"), hc.Patches.vertex_stars(mesh)
    form = hc.compile(hc.Problem((m - u) * w * dx("east") + u * v * dx == f * v * dx))
    abscissae = [mesh.cell_centroids[cells, 0] for cells in stars]
    means = [each[each > 0.5].mean() if each.max() > 0.5 else 0 for each in abscissae]
    assert np.allclose(hc.PatchSolver(form, stars).solve(f=x).numbers("m"), means)


def test_split_facets_keep_their_two_sides():
    domain, mesh = hc.Domain(2), halves()
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1), uF=hc.FacetSpace(domain, 1, split="cut"))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    a = diffusion(domain, (uT, uF), (vT, vF)) + hc.jump(uF) * hc.jump(vF) / 2 * dS("cut")
    form = hc.compile(hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)]))
    stars, exact = hc.Patches.vertex_stars(mesh), {"west": x + y, "east": x + y + 2}  # the jump is twice the flux
    solutions = hc.PatchSolver(form, stars).solve(f=0, g=exact)
    whole = form.Solver(mesh).solve(f=0, g=exact)
    assert solutions.field("uT").l2_error(exact) < 1e-12
    assert solutions.field("uF").l2_error(whole["uF"]) < 1e-12
    assert hc.PatchSolver(form, stars).solve(f=0, g=whole["uF"]).field("uT").l2_error(exact) < 1e-12
    assert_blocks_of_the_whole(form, stars, f=x, g=0)


@cache
def accumulation(dim):
    """Each solve adds f to the State, and m is the patch's mean of the State before."""
    domain = hc.Domain(dim)
    U = hc.MixedSpace(m=hc.GlobalSpace(domain))
    (m,), (w,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    s, f = hc.State(domain, "s"), hc.Coefficient(domain, "f")
    return hc.compile(hc.Problem(m * w * dx == s * w * dx(degree=2), updates={s: s + f}))


@pytest.mark.parametrize(
    "mesh",
    [
        hc.meshes.voronoi_square(3),
        hc.meshes.random_voronoi(8, 3, seed=1),
        hc.meshes.unit_cube(2, cell="hex").periodic("left", "right"),
    ],
    ids=["polygons", "polyhedra", "periodic"],
)
def test_states_pass_between_the_mesh_and_its_patches(mesh):
    form, patches = accumulation(mesh.dim), hc.Patches.facets(mesh)
    solver, volumes = hc.PatchSolver(form, patches), mesh.cell_volumes
    moments = volumes * (mesh.cell_centroids[:, 0] + mesh.cell_centroids[:, 1])
    means = np.array([moments[cells].sum() / volumes[cells].sum() if len(cells) else 0 for cells in patches])
    first = solver.solve(s=form.Solver(mesh).solve(f=x + y)["s"], f=x * y)
    assert np.allclose(first.numbers("m"), means)
    expected = form.Solver(mesh).solve(f=x + y + x * y)["s"]
    assert np.allclose(first.field("s").values, expected.values, rtol=0, atol=1e-12)
    assert first[max(first)]["s"].integrate() == pytest.approx(expected.integrate(True)[patches[max(first)]].sum())

    loads = np.arange(len(patches)) * (means > 0)
    second = solver.solve(s=x + y, f=patches.per_patch(loads))
    assert np.allclose(solver.solve(s=second.per_patch("s"), f=0).numbers("m"), means + loads)
    with pytest.raises(hc.DataError, match="States of other patches"):
        hc.PatchSolver(form, hc.Patches.cells(mesh)).solve(s=second.per_patch("s"), f=0)
    with pytest.raises(hc.DataError, match="'m' is no State"):
        second.per_patch("m")


def test_tags_and_arrays_count_as_they_were_at_the_call():
    mesh, values = halves(), np.ones(16)
    solver = hc.PatchSolver(in_the_east(), hc.Patches.vertex_stars(mesh))
    expected = [(system.rhs, system.dofs) for system in solver.systems(f={"east": values, "west": 5}, g=0)]
    systems = solver.systems(f={"east": values, "west": 5}, g=0)
    for rhs, dofs in expected:
        values += 1
        mesh.tag_cells("east", [0])
        mesh.tag_cells("west", range(1, 16))
        system = next(systems)
        assert np.array_equal(system.rhs, rhs) and np.array_equal(system.dofs, dofs)


def test_a_function_that_changes_during_the_loop_is_refused():
    solver, load = hc.PatchSolver(in_the_east(), hc.Patches.vertex_stars(halves())), 1e-20
    systems = solver.systems(f={"east": lambda p: load * p[0]}, g=0)
    next(systems)
    load *= 1 + 1e-9
    with pytest.raises(hc.DataError, match=r"function given for 'f\['east'\]' has changed"):
        list(systems)


def test_an_output_that_hides_an_unknown_is_a_poor_guess():
    domain, mesh = hc.Domain(2), halves()
    U = hc.MixedSpace(u=hc.CellSpace(domain, 0))
    (u,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    form = hc.compile(hc.Problem((hc.exp(u) - 2) * v * dx == 0, outputs={"u": 2 * u}))
    earlier, stars = form.Solver(mesh).solve(), hc.Patches.vertex_stars(mesh)
    with pytest.warns(hc.HybridcWarning, match="'u' is an output") as warnings:
        assert hc.PatchSolver(form, stars).solve(earlier).field("u").l2_error(2 * np.log(2)) < 1e-9
    assert len(warnings) == 1
    with pytest.raises(hc.SolveError, match="On patch 0: Newton's method did not converge in 1 step"):
        hc.PatchSolver(form, stars, newton_iterations=1).solve()


def test_only_the_entities_of_an_error_are_renumbered():
    mesh = halves()
    mesh.tag_cells("cell 1 and more", [0, 1, 2])
    solver = hc.PatchSolver(accumulation(2), hc.Patches(mesh, [[1], [2, 9]]))
    with pytest.raises(hc.DataError, match=r"needed on cell 9 of patch 1, which its tags \('cell 1 and more'\)"):
        solver.solve(f={"cell 1 and more": 1})

    def on_another_mesh(_):
        return hc.integrate(hc.Coefficient(hc.Domain(2), "c") * dx, hc.meshes.unit_square(1), c=[0, np.nan])

    with pytest.raises(hc.DataError, match=r"'c' is NaN in cell 1\.$"):
        solver.solve(f=on_another_mesh)
