"""Convergence of the multilevel solver, and its independence of threads and of the C compiler."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from solvers.systems import chequered, elasticity, poisson, stokes

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.solvers import compiled

square, voronoi = meshes.unit_square, meshes.voronoi_square


def iterations(case, **options):
    return case.solve("iterative", **options)[1]["iterations"]


@pytest.fixture
def small_chunks(monkeypatch):
    """Small systems are then cut up as large ones are."""
    monkeypatch.setattr(compiled, "CHUNK_ENTRIES", 1500)
    monkeypatch.setattr(compiled, "VECTOR_CHUNK", 101)


@pytest.mark.parametrize(("make", "most"), [(poisson, 20), (elasticity, 50)])
@pytest.mark.parametrize("mesh", [square, voronoi])
def test_iterations_stay_flat_over_a_hundredfold_growth(make, most, mesh):
    coarse, fine = iterations(make(mesh(6))), iterations(make(mesh(70 if mesh is voronoi else 60)))
    assert fine <= min(1.5 * coarse, most)


def test_regions_that_touch_at_corners_across_a_jump():
    mesh = meshes.unit_cube(8)
    assert iterations(poisson(mesh, kappa=chequered(mesh, 1e6))) <= 50


def test_saddle_point_iterations_stay_flat():
    assert iterations(stokes(voronoi(32))) <= 1.5 * iterations(stokes(voronoi(8)))


@pytest.mark.parametrize("make", [poisson, stokes])
def test_a_tolerance_saves_iterations_and_is_met(make):
    case = make(voronoi(12))
    info = case.solve("iterative", tolerance=1e-5)[1]
    assert info["residual"] <= 1e-5 and info["iterations"] < 0.7 * iterations(case)


@pytest.mark.parametrize("mesh", [lambda: voronoi(20), lambda: meshes.random_voronoi(400, 2, seed=0)])
@pytest.mark.parametrize("make", [poisson, stokes, lambda mesh: elasticity(mesh, lam=100.0)])
def test_threads_change_no_bit(make, mesh, small_chunks):
    case = make(mesh())
    first, second = (case.prepare("iterative", threads).solve(case.matrix @ case.exact) for threads in (1, 3))
    assert np.array_equal(first, second) and np.abs(first - case.exact).max() < 1e-8


def test_sets_up_and_solves_from_several_threads(method, small_chunks):
    case = poisson(voronoi(16))
    shared, rhs, before = case.prepare(method, 2), case.matrix @ case.exact, threading.active_count()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda i: (shared if i % 2 else case.prepare(method, 2)).solve(rhs), range(8)))
    assert all(np.array_equal(x, results[0]) for x in results) and threading.active_count() <= before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solves_after_a_fork(method):
    case = poisson(square(70))
    solver, rhs = case.prepare(method, 2), case.matrix @ case.exact
    x = solver.solve(rhs)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(solver.solve(rhs), x), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_live_solvers_let_the_interpreter_exit_cleanly():
    script = (
        "import sys; sys.modules['cvxopt'] = None; import hybridc as hc; from solvers.systems import poisson;"
        "case = poisson(hc.meshes.unit_square(70)); kept = [case.prepare(m, 2) for m in ('direct', 'iterative')]"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")


def test_leaves_the_global_random_state_alone():
    before = np.random.get_state()[1].copy()
    iterations(elasticity(voronoi(12)))
    assert np.array_equal(before, np.random.get_state()[1])


@pytest.mark.parametrize("make", [poisson, elasticity, stokes])
def test_works_without_a_c_compiler(make, monkeypatch):
    def refuse(*arguments):
        raise hc.CompileError("No C compiler was found.")

    case = make(voronoi(12))
    monkeypatch.setattr(compiled, "load_library", refuse)
    with pytest.warns(HybridcWarning, match="No C compiler"):
        assert case.solve("iterative")[0] < 1e-9
