"""Each method gives the errors of the serial solver, to 1e-8."""

import numpy as np
import pytest
import sympy
from exact_solutions import DISPLACEMENT, PRESSURE, SCALAR, VELOCITY, example, gradient, manufactured, x, y

import hybridc as hc


def same(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def both(compiled, mesh, comm, data, **options):
    serial = compiled.Solver(mesh, threads=1, **options).solve(**data)
    parallel = compiled.Solver(mesh, comm=comm, **options).solve(**data)
    for name in ("unknowns", "condensed_unknowns"):
        assert parallel.info[name] == serial.info[name]
    return serial, parallel


@pytest.mark.parametrize(
    ("name", "dim", "k", "exact"),
    [
        ("poisson_hho", 2, 0, [SCALAR[2]]),
        ("poisson_hho", 2, 1, [SCALAR[2]]),
        ("poisson_hho", 3, 1, [SCALAR[3]]),
        ("poisson_hdg", 2, 1, [SCALAR[2]]),
        ("poisson_dg", 2, 1, [SCALAR[2]]),
        ("poisson_vem", 2, 2, [SCALAR[2]]),
        ("elasticity_hho", 2, 1, [DISPLACEMENT[2]]),
        ("stokes_hho", 2, 1, [VELOCITY[2], PRESSURE[2] - sympy.Rational(1, 12)]),
    ],
)
def test_errors(comm, name, dim, k, exact):
    mesh = hc.meshes.voronoi_square(8) if dim == 2 else hc.meshes.random_voronoi(60, 3, seed=1, lloyd=2)
    serial, parallel = both(example(name, dim=dim, k=k), mesh, comm, manufactured(name, *exact))
    assert parallel["u"].h1_error(gradient(exact[0], dim)) == same(serial["u"].h1_error(gradient(exact[0], dim)))
    for field, value in zip("up", exact):
        assert parallel[field].l2_error(value) == same(serial[field].l2_error(value))
    assert parallel.info.iterations < 60 and "asm" not in parallel.info.linear_solver
    assert parallel.info.linear_solver.startswith("petsc")
    assert np.count_nonzero(parallel.mesh.owned) <= 1.25 * mesh.num_cells / comm.size


def test_a_multiplier_on_a_periodic_mesh(comm):
    mesh = hc.meshes.voronoi_square(8).periodic("left", "right").periodic("bottom", "top")
    u = sympy.sin(2 * sympy.pi * (x + y) + 1)
    serial, parallel = both(example("poisson_periodic", dim=2, k=1), mesh, comm, {"f": 8 * sympy.pi**2 * u + 3})
    assert parallel["u"].l2_error(u) == same(serial["u"].l2_error(u))
    assert parallel["multiplier"] == same(serial["multiplier"])


def test_dg_across_a_periodic_boundary(comm):
    mesh, u = hc.meshes.voronoi_square(6).periodic("left", "right"), sympy.sin(2 * sympy.pi * x + 1) * y
    serial, parallel = both(example("poisson_dg", dim=2, k=1), mesh, comm, manufactured("poisson_dg", u))
    assert parallel["u"].l2_error(u) == same(serial["u"].l2_error(u))


def test_newton(comm):
    control, mesh = example("optimal_control_hho", dim=2, k=1), hc.meshes.voronoi_square(5)
    data = {"f": 0, "u_d": sympy.sin(6 * x) * y, "alpha": 1e-2, "z_a": -0.3, "z_b": 0.3}
    serial, parallel = both(control, mesh, comm, data)
    assert parallel.info.newton_iterations == serial.info.newton_iterations > 1
    assert parallel.info.residual_history[:2] == same(serial.info.residual_history[:2])
    assert parallel["z"].l2_error(x) == same(serial["z"].l2_error(x))
    assert control.Solver(parallel.mesh).solve(parallel, **data).info.newton_iterations == 1


def test_newton_converges_in_a_small_field_beside_a_large_one(comm):
    from properties.test_units import MESH, coupled

    data = {"g": x**2, "square": 100, "drift": 3}
    parallel = coupled().Solver(MESH, comm=comm).solve(P=1e7, C=1e-9, **data)
    assert parallel["c"].integrate() == same(coupled().Solver(MESH).solve(**data)["c"].integrate())


@pytest.mark.parametrize("name", ["elasticity_hho", "stokes_hho"])
@pytest.mark.parametrize("cells", [1, 2])
def test_ranks_without_cells(comm, name, cells):
    mesh = hc.meshes.unit_square(1, cell="triangle" if cells == 2 else "quad")
    serial, parallel = both(example(name, dim=2, k=1), mesh, comm, {"f": [x, 1], "g": [y**3, 0]})
    assert comm.allreduce(int(parallel.mesh.owned.any())) == min(cells, comm.size)
    assert parallel["u"].l2_error(0) == same(serial["u"].l2_error(0))
