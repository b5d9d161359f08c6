"""Data, meshes and results mean under MPI what they mean in one process."""

import numpy as np
import pytest
from exact_solutions import example, x, y, z

import hybridc as hc


def same(value):
    return pytest.approx(value, rel=1e-9, abs=1e-10)


def test_every_kind_of_entry(comm, mesh, diffusion):
    kappa = np.random.default_rng(0).uniform(1, 9, mesh.num_cells)
    data = {"kappa": kappa, "w": kappa**2, "f": {"corner": 5, "rest": lambda p: p[0]}, "g": 2 + y}
    serial, parallel = (diffusion.Solver(mesh, comm=each).solve(**data) for each in (None, comm))
    cells = parallel.mesh.cell_numbers
    for name in ("u", "uT", "uF", "flux", "clipped"):
        assert parallel[name].l2_error(x) == same(serial[name].l2_error(x))
        assert parallel[name].integrate() == same(serial[name].integrate())
        assert parallel[name].integrate(per_cell=True) == same(serial[name].integrate(per_cell=True)[cells])
    assert parallel["u"].l2_error(kappa) == same(serial["u"].l2_error(kappa))
    for name in ("jumps", "moment"):
        if comm.rank == 0:  # looking up an entry is not collective
            assert np.array(parallel[name]) == same(np.array(serial[name]))
        assert parallel[name].per_cell == same(serial[name].per_cell[cells])
        assert np.array(comm.bcast(parallel[name])) == same(np.array(serial[name]))


def test_point_values(comm, mesh, diffusion):
    serial, parallel = (diffusion.Solver(mesh, comm=each).solve()["u"] for each in (None, comm))
    assert parallel([0.3, 0.4]) == same(serial([0.3, 0.4]))
    points = np.random.default_rng(comm.rank).uniform(0, 1, (2, 7 * comm.rank))
    assert parallel(points) == same(serial(points))
    with pytest.raises(hc.DataError, match="outside the mesh"):
        parallel([0.5, 0.5 + comm.rank])


def test_fields_as_data_and_reuse(comm, mesh, diffusion):
    def steps(solver, again):
        first = solver.solve(f=x)
        second = solver.solve(f=first["u"], g=first["uT"], w=first["clipped"])
        assert second.info.reused_factors
        third = again.solve(w=second["u"], kappa=np.where(np.arange(mesh.num_cells), 1, 3))
        assert not again.solve().info.reused_factors  # the matrix changes on some ranks only
        return second, third["u"].l2_error(second["u"])

    whole, expected = steps(diffusion.Solver(mesh), diffusion.Solver(mesh))
    assert steps(diffusion.Solver(mesh, comm=comm), diffusion.Solver(mesh, comm=comm))[1] == same(expected)
    values = [diffusion.Solver(mesh, comm=each).solve(w=whole["u"])["jumps"] for each in (None, comm)]
    assert values[1] == same(values[0])


def test_a_function_in_the_matrix_is_checked_for_changes(comm, mesh):
    transport, speed = example("advection_diffusion_hho", dim=2, k=1), [1.0]
    data = {"f": 1, "g": 0, "kappa": 1, "b": lambda p: speed[0] * p * (p[0] + p[1] < 0.3)}
    solver = transport.Solver(mesh, comm=comm)
    assert [solver.solve(**data).info.reused_factors for _ in range(2)] == [False, True]
    speed[0] = 9
    assert solver.solve(**data)["u"].integrate() == same(transport.Solver(mesh).solve(**data)["u"].integrate())


def test_a_mesh_and_an_array_on_rank_0_alone(comm, mesh, diffusion):
    kappa = 1 + mesh.cell_centroids[:, 0]
    expected = diffusion.Solver(mesh).solve(kappa=kappa)["jumps"]
    solver = diffusion.Solver(None if comm.rank else mesh, comm=comm)
    assert solver.mesh.num_cells < solver.mesh.total_cells == mesh.num_cells
    assert solver.solve(kappa=None if comm.rank else kappa)["jumps"] == same(expected)
    assert solver.solve(kappa=1 + solver.mesh.cell_centroids[:, 0])["jumps"] == same(expected)


def test_uncondensed_on_threads_in_a_smaller_communicator(comm, mesh, diffusion):
    half = comm.Split(comm.rank % 2)
    solution = diffusion.Solver(mesh, comm=half, condense=False, threads=2).solve(f=comm.rank % 2)
    assert solution["jumps"] == same(diffusion.Solver(mesh).solve(f=comm.rank % 2)["jumps"])


def test_edges_and_vertices_in_3d(comm, wireframe, folder):
    mesh = hc.meshes.random_voronoi(150, 3, seed=2, lloyd=1)
    serial, parallel = (wireframe.Solver(mesh, comm=each).solve(f=x + 5 * y * z) for each in (None, comm))
    assert parallel.info.unknowns == serial.info.unknowns
    for name in "epc":
        assert parallel[name].l2_error(z) == same(serial[name].l2_error(z))
        cells = parallel.mesh.cell_numbers
        assert parallel[name].integrate(per_cell=True) == same(serial[name].integrate(per_cell=True)[cells])
    parallel.write(folder / "wires.pvtu", fields=["e", "p"])


def test_one_polynomial_for_the_whole_mesh(comm, mesh):
    domain = hc.Domain(2)
    space, f = hc.PatchSpace(domain, 2), hc.Coefficient(domain, "f")
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    fit = hc.compile(hc.Problem(u * v * hc.dx == f * v * hc.dx, outputs={"fit": u}))
    serial, parallel = (fit.Solver(mesh, comm=each).solve(f=x**3 * y)["fit"] for each in (None, comm))
    assert parallel.l2_error(x) == same(serial.l2_error(x))
    assert (3 * parallel - parallel + 1).integrate() == same(2 * serial.integrate() + 1)


def test_integrate(comm, mesh, diffusion):
    c = hc.Coefficient(hc.Domain(2), "c")
    serial, parallel = (diffusion.Solver(mesh, comm=each).solve() for each in (None, comm))
    form = hc.jump(c) ** 2 * hc.dS + c * hc.ds
    assert hc.integrate(form, parallel.mesh, c=parallel["u"]) == same(hc.integrate(form, mesh, c=serial["u"]))
    with pytest.raises(hc.DataError, match="solution.mesh"):
        hc.integrate(form, mesh, c=parallel["u"])


def test_the_assembled_system(comm, mesh):
    from petsc4py import PETSc

    poisson = example("poisson_hho", dim=2, k=1)
    serial, system = (poisson.Solver(mesh, comm=each).assemble(f=x, g=y) for each in (None, comm))
    assert system.matrix.getSize() == serial.matrix.shape and system.matrix.getBlockSize() == 2
    assert system.matrix.getLocalSize()[0] < 0.5 * len(serial.rhs)
    assert system.matrix.norm() == same(np.linalg.norm(serial.matrix.data))
    assert system.rhs.norm() == same(np.linalg.norm(serial.rhs))
    ksp, values = PETSc.KSP().create(comm), system.rhs.duplicate()
    ksp.setOperators(system.matrix)
    ksp.getPC().setType("redundant")
    ksp.solve(system.rhs, values)
    assert system.recover(values)["u"].l2_error(0) == same(poisson.Solver(mesh).solve(f=x, g=y)["u"].l2_error(0))
