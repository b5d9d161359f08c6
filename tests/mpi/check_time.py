"""Time steps, states, restarts and gradients give the serial results."""

import numpy as np
import pytest
import sympy
from sympy.abc import t, x, y
from time_forms import PLANE, flow, flow_case, heat, heat_case, last

import hybridc as hc
from hybridc import dS, dx, jump

BDF, DIRK, IMEX, RK = hc.schemes.BDF, hc.schemes.DIRK, hc.schemes.IMEX, hc.schemes.RK
POINTS = np.random.default_rng(0).uniform(0, 1, (2, 20))


def assert_same(parallel, serial, *names):
    for name in names:
        np.testing.assert_allclose(parallel[name](POINTS), serial[name](POINTS), atol=1e-8)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("scheme", [BDF(3, dt=0.02), DIRK(3, tolerance=1e-4), RK(3, dt=0.02), IMEX(2, dt=0.02)])
def test_every_scheme(comm, mesh, scheme, nonlinear):
    u, data = heat_case(nonlinear, 1e-4 if isinstance(scheme, RK) else 1)
    solvers = (heat(nonlinear).Solver(mesh, comm=each) for each in (None, comm))
    serial, parallel = (last(solver.steps({"uT": u}, [0, 0.08], scheme, **data)) for solver in solvers)
    assert_same(parallel, serial, "u")
    assert (parallel.t, parallel.info.steps) == (0.08, serial.info.steps)
    assert nonlinear or parallel.info.factorisations == serial.info.factorisations


def test_explicit_dg_without_a_matrix(comm):
    V, n = hc.CellSpace(PLANE, 1), hc.FacetNormal(PLANE)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    flux = hc.avg(u) * n("+")[0] + jump(u) / 2
    compiled = hc.compile(hc.Problem((hc.Dt(u) * v - u * hc.grad(v)[0]) * dx + flux * jump(v) * dS == 0))
    ring, start = hc.meshes.unit_square(6).periodic("left", "right"), {"u": sympy.sin(2 * sympy.pi * x) + y}
    serial, parallel = (
        last(compiled.Solver(ring, comm=c).steps(start, [0, 0.1], RK(3, dt=0.01))) for c in (None, comm)
    )
    assert_same(parallel, serial, "u")
    with pytest.raises(hc.SolveError, match="limit of stability"):
        last(compiled.Solver(ring, comm=comm).steps(start, [0, 50], RK(3, dt=0.5)))


def test_a_restart_with_a_pressure(comm, mesh, folder):
    (u, data), scheme = flow_case(), DIRK(2, dt=0.05)
    serial = last(flow().Solver(mesh).steps({"uT": u}, [0, 0.1], scheme, **data))
    last(flow().Solver(mesh, comm=comm).steps({"uT": u}, [0, 0.05], scheme, **data)).save(folder / "half.npz")
    half = hc.load(folder / "half.npz", comm=comm)
    assert_same(last(flow().Solver(half.mesh).steps(half, [half.t, 0.1], scheme, **data)), serial, "uT", "p")


def test_states_go_through_a_file_to_any_number_of_ranks(comm, mesh, folder):
    V, peak = hc.CellSpace(PLANE, 1), hc.State(PLANE, "peak")
    u, v, f = hc.TrialFunction(V), hc.TestFunction(V), hc.Coefficient(PLANE, "f")
    F = (hc.Dt(u) + peak - f) * v * dx + jump(u) * jump(v) * dS
    compiled, data = hc.compile(hc.Problem(F == 0, updates={peak: hc.max_value(peak, u)})), {"f": x * sympy.cos(9 * t)}
    serial = last(compiled.Solver(mesh).steps({}, [0, 0.6], BDF(1, dt=0.1), **data))
    last(compiled.Solver(mesh, comm=comm).steps({}, [0, 0.3], BDF(1, dt=0.1), **data)).save(folder / "half.npz")
    for loaded_on, solved_on in ((comm, comm), (None, comm), (None, None)):
        half = hc.load(folder / "half.npz", comm=loaded_on)
        end = last(compiled.Solver(mesh, comm=solved_on).steps(half, [0.3, 0.6], BDF(1, dt=0.1), **data))
        assert_same(end, serial, "u", "peak")
        assert end["peak"].integrate() == pytest.approx(serial["peak"].integrate())


def test_gradients(comm):
    from assembly.test_gradients import DATA, MESH, compiled

    for nonlinear in (False, True):
        serial, parallel = (compiled(nonlinear).Solver(MESH, comm=each).solve(**DATA) for each in (None, comm))
        for output in ("inside", "facets"):
            for control, value in DATA.items():
                right, found = serial.gradient(output, control), parallel.gradient(output, control)
                for tag in value if isinstance(value, dict) else [None]:
                    np.testing.assert_allclose(found[tag] if tag else found, right[tag] if tag else right, 1e-7, 1e-11)
    part = parallel.mesh
    local = compiled(True).Solver(part).solve(**{**DATA, "K": DATA["K"][part.cell_numbers]}).gradient("inside", "K")
    if comm.allreduce(part.num_cells < MESH.num_cells):
        np.testing.assert_allclose(local, serial.gradient("inside", "K")[part.cell_numbers], 1e-7)
