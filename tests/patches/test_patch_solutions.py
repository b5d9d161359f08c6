from functools import cache

import numpy as np
import pytest
import sympy
from exact_solutions import example

import hybridc as hc
from hybridc import dS, ds, dx

x, y = sympy.symbols("x y")
MESH = hc.meshes.voronoi_square(4)
STARS = hc.Patches.vertex_stars(MESH)
LISTS = hc.Patches(MESH, [[6, 7, 12], [], [24, 0, 1], range(25), [7]])
pytestmark = pytest.mark.usefixtures("small_chunks")


@cache
def means():
    """On each patch, m is the mean of f weighted by c."""
    domain = hc.Domain(2)
    U = hc.MixedSpace(m=hc.GlobalSpace(domain), u=hc.CellSpace(domain, 0))
    (m, u), (w, v) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g", default=1.0)
    c, n = hc.Constant(domain, "c", default=1.0), hc.FacetNormal(domain)
    outputs = {"rim": g * ds, "inside": g("+") * dS, "wave": hc.sin(u + hc.SpatialCoordinate(domain)[0])}
    outputs |= {tag: g * ds(tag) for tag in ("left", "domain_boundary", "patch_interface")}
    outputs |= {"flux": u * n, "kinked_flux": abs(u * n[0])}
    return hc.compile(hc.Problem((c * m * w + (u - m) * v) * dx == c * f * w * dx, outputs=outputs))


@cache
def floating():
    """Poisson's equation without a boundary condition."""
    domain = hc.Domain(2)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1), uF=hc.FacetSpace(domain, 1))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    a = hc.dot(hc.grad(uT), hc.grad(vT)) * dx + (uT - uF) * (vT - vF) / hc.CellDiameter(domain) * hc.dF
    return hc.compile(hc.Problem(a == hc.Constant(domain, "f") * vT * dx))


def patch_means(patches, values, weights=1):
    weights = weights * patches.mesh.cell_volumes
    return np.array([np.average(values[cells], weights=weights[cells]) if len(cells) else 0 for cells in patches])


@pytest.mark.parametrize("condense", [True, False])
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("poisson_hho", {"f": sympy.exp(x), "g": x * y**3}),
        ("poisson_dg", {"f": sympy.exp(x), "g": x * y**3}),
        ("stokes_hho", {"f": [y, x**2], "g": [y**2, x]}),
        ("optimal_control_hho", {"f": 1, "u_d": 40 * x - 20, "alpha": 0.01, "z_a": -1, "z_b": 2}),
    ],
)
def test_each_patch_is_solved_like_a_mesh_of_its_own(name, data, condense):
    form = example(name, dim=2, k=1)
    patches = hc.Patches(MESH, [[6, 7, 12], [], range(25), [7], [0, 1, 5, 6]])
    solutions = hc.PatchSolver(form, patches, condense=condense).solve(**data)
    assert list(solutions) == [0, 2, 3, 4]
    for index, solution in solutions.items():
        expected = form.Solver(MESH.submesh(patches[index]), condense=condense).solve(**data)
        assert solution.info.unknowns == expected.info.unknowns
        for output in solution.outputs:
            assert solution[output].l2_error(expected[output]) < 1e-9


def test_large_patches_take_the_sparse_solvers():
    form, mesh = example("poisson_hho", dim=2, k=1), hc.meshes.voronoi_square(12)
    patches = hc.Patches(mesh, [[0], range(150), [3, 4], range(20, 169)])
    solutions = hc.PatchSolver(form, patches).solve(f=-2, g=x**2 + y)
    assert solutions.field("u").l2_error(x**2 + y) < 1e-12
    with pytest.raises(hc.SolveError, match="patch 1"):
        hc.PatchSolver(means(), hc.Patches(mesh, [[0], range(1, 169)])).solve(f=1, c=1.0 * (np.arange(169) == 0))


def test_measures_and_tags_mean_the_patch():
    solutions = hc.PatchSolver(means(), LISTS).solve(f=0)
    held = np.array([np.isin(MESH.facet_cells, cells).sum(axis=1) for cells in LISTS])
    outer, left = MESH.facet_cells[:, 1] < 0, MESH.facet_centroids[:, 0] == 0
    rim = held == 1
    parts = {"rim": rim, "inside": held == 2, "left": rim & left}
    for name, facets in (parts | {"domain_boundary": rim & outer, "patch_interface": rim & ~outer}).items():
        assert np.allclose(solutions.numbers(name), facets @ MESH.facet_areas), name
    assert solutions[2]["rim"].per_cell.shape == (3,)
    assert solutions[2]["rim"] == pytest.approx(solutions.numbers("rim")[2])
    solver = hc.PatchSolver(means(), LISTS)
    MESH.tag_cells("all", np.arange(25))
    tagged = solver.solve(f=0, g={"domain_boundary": 0, "patch_interface": 2, "all": 5})
    assert np.allclose(tagged.numbers("rim"), 2 * solutions.numbers("patch_interface"))


def test_data_of_the_whole_mesh_carries_over():
    mesh = hc.meshes.voronoi_square(4)
    mesh.tag_cells("low", np.arange(10))
    mesh.tag_cells(7, np.arange(10, 25))
    stars, values = hc.Patches.vertex_stars(mesh), np.random.default_rng(0).random(25)
    solver, low = hc.PatchSolver(means(), stars, quadrature_degree=10), np.arange(25) < 10
    earlier = hc.PatchSolver(means(), hc.Patches.cells(mesh)).solve(f=values)
    smooth = example("poisson_hho", dim=2, k=1).Solver(hc.meshes.unit_square(2)).solve(f=0, g=x)["u"]
    for f, cell_means in [
        (values, values),
        ({"low": values, 7: x}, np.where(low, values, mesh.cell_centroids[:, 0])),
        (earlier.field("u"), values),
        (earlier.field("wave"), earlier.field("wave").integrate(per_cell=True) / mesh.cell_volumes),
        (smooth, mesh.cell_centroids[:, 0]),
    ]:
        found = solver.solve(f=f, c={"low": 3, 7: 1}).numbers("m")
        assert np.allclose(found, patch_means(stars, cell_means, 1 + 2 * low), rtol=1e-9)
    numbers = np.arange(len(stars))
    assert np.allclose(solver.solve(f=stars.per_patch(numbers)).numbers("m"), numbers)


def test_a_solution_is_its_own_patches_solution():
    form = example("poisson_hho", dim=2, k=1)
    whole = form.Solver(MESH).solve(f=sympy.sin(5 * x), g=y)
    solutions = hc.PatchSolver(form, STARS).solve(f=sympy.sin(5 * x), g=whole["uF"])
    for name in ("u", "uT", "uF"):
        assert solutions.field(name).l2_error(whole[name]) < 1e-12


def test_a_function_that_jumps_on_a_patchs_boundary_is_read_from_inside():
    patches = hc.Patches.cells(hc.meshes.unit_square(2, cell="quad"))
    rims = hc.PatchSolver(means(), patches).solve(f=0, g=lambda p: 1.0 * (p[0] > 0.5)).numbers("rim")
    assert np.allclose(rims, 2 * (patches.mesh.cell_centroids[:, 0] > 0.5))


def test_fields_combine_over_patches():
    patches, values = hc.Patches.cells(MESH).grown(), np.random.default_rng(1).random(25)
    solutions, m = hc.PatchSolver(means(), patches).solve(f=values), patch_means(patches, values)
    holds = np.array([np.isin(np.arange(25), cells) for cells in patches])
    waves, centres = np.sin(m[:, None] + MESH.cell_centroids[:, 0]), MESH.cell_centroids.T
    widths = 2 * np.array([np.ptp(MESH.points[corners, 1]) for corners in MESH.faces(2, 0)])
    for combine, weights in {"own": np.eye(25), "sum": holds, "average": holds / holds.sum(axis=0)}.items():
        assert np.allclose(solutions.field("u", combine)(centres), m @ weights)
        assert np.allclose(solutions.field("wave", combine)(centres), (waves * weights).sum(axis=0))
        assert np.allclose(solutions.field("flux", combine).integrate(per_cell=True), 0)
        assert np.allclose(solutions.field("kinked_flux", combine).integrate(per_cell=True), m @ weights * widths)
    assert solutions[3]["wave"](centres[:, 4]) == pytest.approx(waves[3, 4])
    some = hc.PatchSolver(means(), hc.Patches(MESH, [[0, 1]])).solve(f=1)
    assert some.field("u", "sum").integrate() == pytest.approx(MESH.cell_volumes[:2].sum())
    for call, message in [
        (lambda: some.field("u"), "no patch holds cell 2"),
        (lambda: some.field("u", "own"), "needs 25 patches"),
        (lambda: some.field("u", "mean"), "combine must be"),
        (lambda: some.field("m"), "numbers"),
        (lambda: some.numbers("u"), "field"),
        (lambda: some.field("waves"), "Did you mean 'wave'"),
        (lambda: some["u"], "no solution for 'u'"),
    ]:
        with pytest.raises(hc.DataError, match=message):
            call()


def test_a_local_solver_replaces_the_default():
    form, seen = example("poisson_hho", dim=2, k=1), []

    def by_blocks(system):
        seen.append(system.index)
        interior = np.linalg.solve(system.block("uT", "uT"), np.c_[system.block("uT"), system.block("uT", "uF")])
        reduced = np.c_[system.block("uF"), system.block("uF", "uF")] - system.block("uF", "uT") @ interior
        uF = np.linalg.solve(reduced[:, 1:], reduced[:, 0])
        return np.r_[interior[:, 0] - interior[:, 1:] @ uF, uF]

    found = hc.PatchSolver(form, STARS, by_blocks, condense=False).solve(f=1, g=x).field("u")
    assert seen == list(range(len(STARS)))
    assert found.l2_error(hc.PatchSolver(form, STARS).solve(f=1, g=x).field("u")) < 1e-13
    for result, error, message in [(None, hc.DataError, "patch 0"), ([1, 2], hc.DataError, "must return 1 number")]:
        with pytest.raises(error, match=message):
            hc.PatchSolver(means(), STARS, lambda _, result=result: result).solve(f=1)
    with pytest.raises(hc.SolveError, match="NaN or infinity for patch 0"):
        hc.PatchSolver(means(), STARS, lambda _: [np.nan]).solve(f=1)


def test_errors_name_the_original_cell_and_the_patch():
    patches = hc.Patches(MESH, [[3, 4], [], [20, 12], [5]])
    solver, centre = hc.PatchSolver(means(), patches), MESH.cell_centroids[12][:, None]
    with pytest.raises(hc.DataError, match="in cell 12 of patch 2"):
        solver.solve(f=lambda p: np.where(np.abs(p - centre).max(axis=0) < 0.1, np.nan, 1))
    with pytest.raises(hc.DataError, match="NaN in cell 20"):
        solver.solve(f=np.where(np.arange(25) == 20, np.nan, 1))
    with pytest.raises(hc.SolveError, match=r"patch 2, with the cells \[12, 20\], is singular"):
        solver.solve(f=1, c=patches.per_patch([1, 1, 0, 1]))
    with pytest.raises(hc.SolveError, match="singular on cell 20 of patch 2"):
        hc.PatchSolver(example("elasticity_hho", dim=2, k=1), patches).solve(f=0, g=0, mu=1.0 * (np.arange(25) != 20))

    def refuses(_):
        raise hc.DataError("cell 1 is mine")

    with pytest.raises(hc.DataError, match="^cell 1 is mine$"):
        solver.solve(f=refuses)


def test_newton_starts_from_the_guess_and_names_the_patch_that_fails():
    domain = hc.Domain(2)
    U = hc.MixedSpace(r=hc.GlobalSpace(domain))
    (r,), (w,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    solver = hc.PatchSolver(hc.compile(hc.Problem((r * r - hc.Constant(domain, "c")) * w * dx == 0)), LISTS)
    roots = solver.solve({"r": LISTS.per_patch([-1e9, 0, -1, 1, 1])}, c=LISTS.per_patch([4e18, 0, 1e-8, 9, 1e12]))
    assert np.allclose(roots.numbers("r"), [-2e9, 0, -1e-4, 3, 1e6], rtol=1e-8, atol=0)
    step = next(solver.systems({"r": 1}, c=4))
    assert step.rhs / step.matrix == pytest.approx(1.5)
    with pytest.raises(hc.SolveError, match="On patch 2: Newton"):
        solver.solve({"r": 1}, c=LISTS.per_patch([4, 0, -2, 1, 1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_singularity_does_not_depend_on_scale(scale):
    mesh = MESH.transformed(lambda p: scale * p)
    stokes = hc.PatchSolver(example("stokes_hho", dim=2, k=1), hc.Patches.vertex_stars(mesh))
    assert stokes.solve(f=0, g=[y, x]).field("u").l2_error([y, x]) < 1e-12 * scale**2
    for patches in (hc.Patches.cells(mesh), hc.Patches.vertex_stars(mesh), hc.Patches.cells(mesh).grown()):
        with pytest.raises(hc.SolveError, match="is singular"):
            hc.PatchSolver(floating(), patches).solve(f=1)
    with pytest.raises(hc.SolveError, match="patch 1, .* is singular"):
        hc.PatchSolver(example("patch_recovery", dim=2, k=1), hc.Patches(mesh, [range(9), [7]])).solve(u=1)


def test_bad_arguments_are_refused_before_any_iteration():
    form, renamed = example("poisson_hho", dim=2, k=1), hc.meshes.unit_square(2)
    renamed.tag_facets("patch_interface", [0])
    solver, periodic = hc.PatchSolver(form, STARS), hc.meshes.unit_square(3).periodic("left", "right")
    recovery, untagged = example("patch_recovery", dim=2, k=1), hc.Polygon([[0, 0], [1, 0], [0, 1]]).mesh()
    for call, message in [
        (lambda: hc.PatchSolver("poisson_hho.py", STARS), "hc.compile"),
        (lambda: hc.PatchSolver(form, MESH), "hc.Patches"),
        (lambda: hc.PatchSolver(form, hc.Patches.cells(hc.meshes.unit_cube(1))), "dim=3"),
        (lambda: hc.PatchSolver(form, STARS, "lu"), "callable"),
        (lambda: hc.PatchSolver(form, STARS, threads=0), "threads"),
        (lambda: hc.PatchSolver(form, hc.Patches.cells(renamed)), "Rename"),
        (lambda: hc.PatchSolver(means(), hc.Patches.cells(untagged)), "no facet tag 'left'"),
        (lambda: hc.PatchSolver(recovery, hc.Patches.cells(periodic).grown()), "periodic"),
        (lambda: solver.systems(f=1), "Missing data: 'g'"),
        (lambda: solver.stacks(F=1, g=0), "Did you mean 'f'"),
        (lambda: solver.systems(f=np.ones(7), g=0), r"\(25,\)"),
        (lambda: solver.systems(f=LISTS.per_patch(np.ones(5)), g=0), "per patch"),
        (lambda: solver.solve({"uT": 1}, f=1, g=0), "no first guess"),
    ]:
        with pytest.raises(hc.DataError, match=message):
            call()
