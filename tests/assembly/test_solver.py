"""The Solver's options, its errors, and what it keeps between solves."""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
from exact_solutions import DISPLACEMENT, PRESSURE, SCALAR, VELOCITY, example, manufactured

import hybridc as hc

MESH = hc.meshes.voronoi_square(4)
POINTS = np.random.default_rng(0).uniform(0, 1, (2, 30))
EXACT = {"elasticity_hho": [DISPLACEMENT[2]], "stokes_hho": [VELOCITY[2], PRESSURE[2]]}
METHODS = ["poisson_hho", "poisson_hdg", "poisson_dg", "elasticity_hho", "stokes_hho"]


def data_for(name):
    return manufactured(name, *EXACT.get(name, [SCALAR[2]]))


def poisson(mesh=MESH, **options):
    return example("poisson_hho").Solver(mesh, **options)


@pytest.mark.parametrize("name", METHODS)
def test_condensed_and_uncondensed_solves_agree(name):
    on, off = (example(name).Solver(MESH, condense=condense).solve(**data_for(name)) for condense in (True, False))
    assert off.info.unknowns == on.info.unknowns + on.info.condensed_unknowns
    np.testing.assert_allclose(on["u"](POINTS), off["u"](POINTS), atol=1e-10)


@pytest.mark.parametrize("name", METHODS)
def test_threads_do_not_change_a_bit(name):
    ordered = hc.meshes.voronoi_square(95)
    order = np.random.default_rng(1).permutation(ordered.num_cells)
    mesh = hc.Mesh.from_polygons(ordered.points, ordered.faces(2, 0).take(order))
    one, *more = (example(name).Solver(mesh, threads=threads).assemble(**data_for(name)) for threads in (1, 2, 5))
    for other in more:
        assert np.array_equal(one.matrix.indices, other.matrix.indices)
        assert np.array_equal(one.matrix.data, other.matrix.data) and np.array_equal(one.rhs, other.rhs)


@pytest.mark.parametrize("name", METHODS)
def test_assemble_and_recover(name):
    solver = example(name).Solver(MESH)
    system = solver.assemble(**data_for(name))
    system.matrix.check_format()
    assert system.matrix.copy().has_sorted_indices
    solution = system.recover(scipy.sparse.linalg.spsolve(system.matrix, system.rhs))
    np.testing.assert_allclose(solution["u"](POINTS), solver.solve(**data_for(name))["u"](POINTS), atol=1e-10)
    with pytest.raises(hc.DataError, match="one for each row"):
        system.recover(system.rhs[1:])


@pytest.mark.parametrize("name", METHODS)
def test_a_new_load_reuses_the_factors(name):
    solver = example(name).Solver(MESH)
    assert not solver.solve(f=0, g=0).info.reused_factors
    again = solver.solve(**data_for(name))
    assert again.info.reused_factors
    fresh = example(name).Solver(MESH).solve(**data_for(name))
    np.testing.assert_allclose(again["u"](POINTS), fresh["u"](POINTS), atol=1e-12)


def test_a_changed_array_is_noticed():
    solver, mu = example("elasticity_hho").Solver(MESH), np.ones(MESH.num_cells)
    soft = solver.solve(f=(1, 0), g=0, mu=mu, lam=0)
    mu *= 2
    stiff = solver.solve(f=(1, 0), g=0, mu=mu, lam=0)
    assert not stiff.info.reused_factors
    np.testing.assert_allclose(soft["u"](POINTS), 2 * stiff["u"](POINTS), atol=1e-13)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"f": 1}, "Missing data: 'g'"),
        ({"F": 1, "g": 0}, "Did you mean 'f'"),
        ({"f": np.ones(3), "g": 0}, r"shape \(25,\)"),
        ({"f": np.nan, "g": 0}, "NaN"),
        ({"f": lambda x: np.where(x[0] > 0.9, np.inf, 1), "g": 0}, "'f'.*infinit"),
        ({"f": 1, "g": lambda x: x}, "'g'.*shape"),
        ({"f": 1, "g": {"lft": 0}}, "Facet tags:.*'left'"),
        ({"f": 1, "g": {"left": 0}}, "do not cover"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(hc.DataError, match=message):
        poisson().solve(**data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": hc.meshes.unit_cube(1)}, "compiled for 2D"),
        ({"mesh": "mesh.vtu"}, "takes a mesh"),
        ({"threads": 0}, "threads"),
        ({"quadrature_degree": 1000}, "quadrature_degree"),
        ({"linear_solver": "fast"}, "linear_solver"),
        ({"condense": "no"}, "condense"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hc.DataError, match=message):
        poisson(**options)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_exception_in_a_callable_arrives_unchanged(threads):
    error = KeyError("mine")

    def f(x):
        raise error

    solver = poisson(threads=threads)
    with pytest.raises(KeyError) as caught:
        solver.solve(f=f, g=0)
    assert caught.value is error
    assert solver.solve(f=0, g=1)["u"].integrate() == pytest.approx(1)


def test_a_singular_block_names_its_cell():
    mu = np.ones(MESH.num_cells)
    mu[17] = 0
    with pytest.raises(hc.SolveError, match="'uT' is singular on cell 17"):
        example("elasticity_hho").Solver(MESH).solve(f=0, g=0, mu=mu)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_between_chunks(threads, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls = []

    def f(x):
        calls.append(x.shape[1])
        if len(calls) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return x[0]

    mesh = hc.meshes.unit_square(300)
    with pytest.raises(KeyboardInterrupt):
        poisson(mesh, threads=threads).assemble(f=f, g=0)
    assert sum(calls) < 3 * mesh.num_cells  # half of the points


def mean_for(value, solver=None):
    return (solver or poisson(threads=2)).solve(f=0, g=value)["u"].integrate()


def test_solvers_work_from_several_threads():
    shared = poisson()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(mean_for, range(8))) == pytest.approx(range(8))
        assert list(pool.map(mean_for, range(8), [shared] * 8)) == pytest.approx(range(8))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solvers_work_after_a_fork():
    solver = poisson(threads=2)
    mean_for(1, solver)
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(round(mean_for(7, solver))))
    child.start()
    child.join(60)
    assert child.exitcode == 7


@pytest.mark.parametrize("dim", [2, 3])
def test_numbering_does_not_change_an_inexact_rule(dim):
    mesh, random = hc.meshes.random_voronoi(12, dim, seed=3), np.random.default_rng(2)
    order = random.permutation(len(mesh.points))

    def turned(loop):
        return np.roll(np.argsort(order)[loop], random.integers(9))[:: random.choice([1, -1])].tolist()

    if dim == 2:
        shuffled = hc.Mesh.from_polygons(mesh.points[order], [turned(loop) for loop in mesh.faces(2, 0)][::-1])
    else:
        cells = [[turned(mesh.facet_vertices[f]) for f in random.permutation(facets)] for facets in mesh.cell_facets]
        shuffled = hc.Mesh.from_polyhedra(mesh.points[order], cells[::-1])
    data, points = {"f": lambda x: np.sin(9 * x[0] * x[1]), "g": lambda x: np.exp(3 * x[0])}, random.random((dim, 20))
    a, b = (example("poisson_hho", dim=dim).Solver(each).solve(**data)["u"](points) for each in (mesh, shuffled))
    np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.parametrize(
    "f", [lambda x: np.sum(x**2), lambda x: np.prod(np.sin(np.pi * x)), lambda x: (x / np.linalg.norm(x))[0]]
)
def test_a_reduction_over_all_points_is_refused(f):
    with pytest.raises(hc.DataError, match="axis=0"):
        poisson().solve(f=f, g=0)


def test_constant_and_random_functions_are_not_taken_for_reductions():
    random = np.random.default_rng(0)
    solution = poisson().solve(f=lambda x: 1e-9 * random.random(x.shape[1]), g=lambda x: 1.0)
    assert solution["u"].integrate() == pytest.approx(1)


def test_slips_with_tags_and_expressions():
    mesh = hc.meshes.unit_square(2)
    with pytest.warns(hc.HybridcWarning, match="np.isclose"):
        mesh.tag_facets("hot", lambda x: np.allclose(x[0], 1))
    with pytest.raises(hc.DataError, match="'left' tags facets"):
        mesh.cells_tagged("left")
    with pytest.raises(hc.DataError, match="expression of the form language"):
        poisson().solve(f=hc.SpatialCoordinate(hc.Domain(2))[0], g=0)


def test_a_solver_goes_to_another_process_with_its_options_and_tags():
    mesh = hc.meshes.unit_square(3)
    solver = poisson(mesh, condense=False, tolerance=1e-9)
    unknowns = solver.solve(f=0, g=1).info.unknowns
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert twin.mesh is not mesh and twin.solve(f=0, g=1).info.unknowns == unknowns
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(solver.solve, (), {"f": 0, "g": 7})["u"].integrate() == pytest.approx(7)


@pytest.mark.filterwarnings("ignore:.*selects no (facet|cell)s")
def test_tags_that_select_nothing_are_named():
    domain, mesh = hc.Domain(2), hc.meshes.unit_square(2)
    U = hc.MixedSpace(uF=hc.FacetSpace(domain, 0))
    (u,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    bcs, outputs = [hc.DirichletBC(u, 1, ("left", "hot"))], {"heat": u * hc.dS("right")}
    compiled = hc.compile(hc.Problem(u * v * hc.dF == v * hc.ds("middle"), bcs=bcs, outputs=outputs))
    mesh.tag_facets("middle", lambda x: np.isclose(x[0], 0.5))
    mesh.tag_facets("hot", [])
    with pytest.warns(hc.HybridcWarning) as caught:
        solver = compiled.Solver(mesh)
    hot, middle, right = (str(each.message) for each in caught)
    assert "'hot' selects no facet" in hot and "condition on 'uF'" in hot
    assert "'middle' selects no boundary facet" in middle and "'right' selects no interior facet" in right
    with pytest.warns(hc.HybridcWarning, match="'hot'"):
        hc.PatchSolver(compiled, hc.Patches(mesh, [[0, 1]]))

    mesh.tag_facets("hot", lambda x: x[1] == 1)
    with pytest.warns(hc.HybridcWarning):
        assert copy.deepcopy(solver).solve().info.unknowns == solver.solve().info.unknowns
