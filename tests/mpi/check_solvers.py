"""The default preconditioners, their fallback, PETSc's options, and singular systems."""

import numpy as np
import pytest
from exact_solutions import example, x, y

import hybridc as hc


@pytest.mark.parametrize(("name", "data"), [("poisson_hho", {"f": 1}), ("elasticity_hho", {"f": [1, 0]})])
def test_iterations_hardly_grow(comm, name, data):
    solvers = (example(name, dim=2, k=1).Solver(hc.meshes.voronoi_square(n), comm=comm) for n in (16, 96))
    coarse, fine = (solver.solve(g=0, **data).info for solver in solvers)
    assert coarse.linear_solver == fine.linear_solver == "petsc (cg, mg)"
    assert fine.iterations <= 1.75 * coarse.iterations


def test_iterations_do_not_grow_with_incompressibility(comm):
    solid, flow = (example(name, dim=2, k=1) for name in ("elasticity_hho", "stokes_hho"))
    counts = []
    for mesh in map(hc.meshes.unit_square, (8, 40)):
        layers = np.where(mesh.cell_centroids[:, 0] < 0.5, 1e5, 1e7)
        for compiled, data in ((flow, {}), (solid, {"lam": 1e2}), (solid, {"lam": 1e8}), (solid, {"lam": layers})):
            serial, parallel = (compiled.Solver(mesh, comm=c).solve(f=[y, 0], g=0, **data) for c in (None, comm))
            assert parallel["u"].l2_error(serial["u"]) < 1e-5 * serial["u"].l2_error(0)
            assert parallel.info.linear_solver.startswith("petsc")
            counts.append(parallel.info.iterations)
    assert max(counts) <= 1.5 * min(counts) <= 36


def test_a_tolerance_saves_iterations_and_is_met(comm, mesh):
    poisson = example("poisson_hho", dim=2, k=1)
    rough, fine = (poisson.Solver(mesh, comm=comm, tolerance=t).solve(f=1, g=x).info for t in (1e-5, None))
    assert fine.residual < rough.residual <= 1e-5 and rough.iterations < 0.7 * fine.iterations


@pytest.mark.parametrize("method", ["petsc", "direct"])
def test_transposed_solves(comm, mesh, method):
    solver = example("advection_diffusion_hho", dim=2, k=1).Solver(mesh, method, comm=comm)
    solver.solve(f=x, g=y, b=[-y, x])
    linear = solver._factors.inverse.linear_solver
    first, second = np.random.default_rng(comm.rank).random((2, linear._layout.free))
    forward = comm.allreduce(second @ linear.solve(first))
    assert comm.allreduce(first @ linear.solve(second, transposed=True)) == pytest.approx(forward, rel=1e-9)
    assert comm.allreduce(first @ linear.solve(second)) != pytest.approx(forward, rel=1e-6)


def test_rounding_at_a_high_contrast_is_reported(comm):
    mesh = hc.meshes.unit_square(16)
    conductivity = np.where(abs(mesh.cell_centroids - 0.5).max(axis=1) < 0.25, 1e10, 1.0)[:, None, None] * np.eye(2)
    with pytest.warns(hc.HybridcWarning, match="Rounding may have changed"):
        example("anisotropic_diffusion_hho", dim=2, k=1).Solver(mesh, comm=comm).solve(f=0, g=1e6 + x, K=conductivity)


@pytest.mark.parametrize("length", [1e-6, 1e5])
def test_units_do_not_matter(comm, length):
    stokes, mesh = example("stokes_hho", dim=2, k=1), hc.meshes.voronoi_square(6).transformed(lambda p: length * p)
    serial, parallel = (stokes.Solver(mesh, comm=each).solve(f=[y, 0], g=0) for each in (None, comm))
    assert parallel["p"].l2_error(0) == pytest.approx(serial["p"].l2_error(0), rel=1e-9, abs=0)
    assert 0 < parallel.info.iterations < 60


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("advection_diffusion_hho", {"f": x, "g": y, "b": [-y, x]}),
        ("elasticity_hho", {"f": [y, 0], "g": 0, "lam": 1e6}),
    ],
)
def test_hard_systems_are_solved(comm, name, data):
    compiled, mesh = example(name, dim=2, k=1), hc.meshes.voronoi_square(12)
    serial, parallel = (compiled.Solver(mesh, comm=each).solve(**data) for each in (None, comm))
    assert parallel.info.linear_solver.startswith("petsc")
    assert parallel["u"].l2_error(serial["u"]) < 1e-6 * serial["u"].l2_error(0)


@pytest.mark.filterwarnings("ignore:The tag .* selects no")
@pytest.mark.parametrize("load", [0, 1])
@pytest.mark.parametrize("partly", [False, True])
def test_singular_systems_are_refused(comm, mesh, diffusion, load, partly):
    if partly:  # only one of two separate pieces is held
        mesh = mesh.submesh(abs(mesh.cell_centroids[:, 0] - 0.5) > 0.2)
    else:
        mesh.tag_facets("left", [])
    for tag in ("bottom", "top"):
        mesh.tag_facets(tag, [])
    with pytest.raises(hc.SolveError, match="singular"):
        diffusion.Solver(mesh, comm=comm).solve(f=load, w=0)


def test_options_reach_petsc_and_only_their_own_solver(comm, mesh):
    from petsc4py import PETSc

    poisson, database = example("poisson_hho", dim=2, k=1), PETSc.Options()

    def info(**options):
        return poisson.Solver(mesh, comm=comm, petsc_options=options).solve(f=1, g=x).info

    default = info()
    assert info(ksp_type="minres", pc_type="gamg").linear_solver == "petsc (minres, gamg)"
    assert info(ksp_rtol=1e-3).iterations < info(mg_levels_ksp_max_it=5).iterations < default.iterations
    database["pc_type"] = "jacobi"
    try:
        assert info().linear_solver == "petsc (cg, jacobi)"
        assert info(pc_type="sor").linear_solver == "petsc (cg, sor)"
        assert database.getString("pc_type") == "jacobi"
    finally:
        database.delValue("pc_type")
    assert info().iterations == default.iterations
    for options, message in (
        ({"ksp_max_it": 2}, "DIVERGED_MAX_IT"),
        ({"pc_type": "nonsense"}, "nonsense"),
        ({"ksp_type": "preonly"}, "relative residual"),
    ):
        with pytest.raises(hc.SolveError, match=message):
            info(**options)


def test_unused_options_are_reported(comm, mesh, recwarn):
    example("poisson_hho", dim=2, k=1).Solver(mesh, comm=comm, petsc_options={"ksp_rtoll": 0.1}).solve(f=1, g=0)
    assert comm.rank or "ksp_rtoll" in str(recwarn.pop(hc.HybridcWarning).message)


def test_petscs_own_factors_solve_a_saddle_point(comm, mesh):
    stokes, options = example("stokes_hho", dim=2, k=1), {"pc_type": "redundant"}
    solution = stokes.Solver(mesh, comm=comm, petsc_options=options).solve(f=[y, 0], g=0)
    assert solution["p"].l2_error(stokes.Solver(mesh).solve(f=[y, 0], g=0)["p"]) < 1e-10
    assert solution.info.iterations < 6


def test_the_matrix_carries_its_block_size_and_rigid_motions(comm, mesh):
    solver = example("elasticity_hho", dim=2, k=1).Solver(mesh, comm=comm, petsc_options={"pc_type": "gamg"})
    solver.solve(f=[1, 0], g=0)
    matrix = solver._factors.inverse.linear_solver._solver._route._ksp.getOperators()[1]
    modes = matrix.getNearNullSpace().getVecs()
    assert matrix.getBlockSize() == 4 and len(modes) == 3
    for mode in modes:  # only rows beside the clamped boundary feel a rigid motion
        image = mode.duplicate()
        matrix.mult(mode, image)
        assert comm.allreduce(np.count_nonzero(abs(image.array) < 1e-12)) > 0.4 * image.getSize()


@pytest.mark.parametrize("noise", [1e-16, 1e-32])
def test_rounding_error_on_the_diagonal_sets_no_scale(comm, noise, monkeypatch):
    """One velocity of Stokes loses its stiffness, and only the pressures hold it."""
    from hybridc_runtime.parallel.linear_solver import RankSolver
    from hybridc_runtime.solvers import Factoriser

    seen, build = [], RankSolver.__init__
    monkeypatch.setattr(
        RankSolver, "__init__", lambda *given: seen.append((given[1].copy(), given[2])) or build(*given)
    )
    example("stokes_hho", dim=2, k=1).Solver(hc.meshes.voronoi_square(4), comm=comm).solve(f=[y, 0], g=0)
    share, modes = seen[0]
    layout, entries = modes.layout, share.tocoo()
    is_velocity = layout.summed(share.diagonal()) > 1e-6
    is_limp = np.zeros(layout.free)
    is_limp[np.argmax((abs(share) @ ~is_velocity * is_velocity)[: layout.owned])] = comm.rank == 0
    is_limp, row, column = layout.summed(is_limp) > 0, entries.row, entries.col
    entries.data = entries.data * np.where(
        (is_limp[row] | is_limp[column]) & is_velocity[row] & is_velocity[column], noise, 1
    )
    share, exact = entries.tocsr(), layout.summed(np.random.default_rng(comm.rank).random(layout.free))
    solver = RankSolver(share, modes, "petsc", {}, None, Factoriser())
    assert solver.solve(share @ exact) == pytest.approx(exact, abs=1e-8)
