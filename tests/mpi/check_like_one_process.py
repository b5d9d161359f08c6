"""Factors, eigenvalues, complex systems and the verdicts on singular ones are those of one process."""

import logging
import warnings

import numpy as np
import pytest
from exact_solutions import example, x, y
from solvers.systems import compiled, scalar_problem, vector_problem

import hybridc as hc
from hybridc import dF, dx, inner

square = hc.meshes.unit_square


@pytest.mark.parametrize(
    ("name", "data", "exact"),
    [
        ("poisson_hho", {"f": -2, "g": x**2 + x * y}, x**2 + x * y),
        ("stokes_hho", {"f": [-2, 0], "g": [y**2, 0]}, [y**2, 0]),
    ],
)
@pytest.mark.parametrize("cells", [1, 5])
def test_factors_give_a_quadratic_exactly(comm, name, data, exact, cells):
    solution = example(name, dim=2, k=1).Solver(square(cells), "direct", comm=comm).solve(**data)
    assert solution["u"].l2_error(exact) < 1e-12
    assert solution.info.linear_solver.startswith("direct (multifrontal") and solution.info.residual < 1e-13


@pytest.mark.parametrize(("method", "route"), [("auto", "direct"), ("petsc", "petsc")])
def test_eigenpairs_of_the_square(comm, method, route):
    laplace, mesh = example("laplace_eigen_hho", dim=2, k=1), square(12, "quad")
    values, modes = laplace.Solver(mesh, method, comm=comm).eigenpairs(3)
    assert values == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=5e-3)
    assert values == pytest.approx(laplace.Solver(mesh).eigenpairs(3)[0], rel=1e-9)
    assert modes[0]["u"].l2_error(lambda p: 2 * np.sin(np.pi * p[0]) * np.sin(np.pi * p[1])) < 1e-2
    assert (modes[1]["uT"] + modes[2]["uT"]).l2_error(0) ** 2 == pytest.approx(2)
    assert modes[0].info.linear_solver.startswith(route)


@pytest.mark.parametrize("cells", [1, 4])
def test_a_shift_at_an_eigenvalue_and_ranks_without_cells(comm, cells):
    laplace, mesh = example("laplace_eigen_hho", dim=2, k=1), square(cells)
    right = laplace.Solver(mesh).eigenpairs(4)[0]
    assert laplace.Solver(mesh, comm=comm).eigenpairs(4, right[0])[0] == pytest.approx(right, rel=1e-8)


def complex_forms():
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(u=hc.CellSpace(domain, 0), uF=hc.FacetSpace(domain, 0))
    (u, uF), (v, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    return (1 + 2j) * inner(u, v) * dx + inner(u - uF, v - vF) * dF, u, v


def test_a_complex_eigenvalue(comm, mesh):
    a, u, v = complex_forms()
    (value,), (mode,) = hc.compile(hc.Eigenproblem(a, inner(u, v) * dx)).Solver(mesh, comm=comm).eigenpairs(1)
    assert value == pytest.approx(1 + 2j, abs=1e-9) and mode["u"].l2_error(1) < 1e-7


def test_a_complex_system_is_assembled_and_factored(comm, mesh):
    from petsc4py import PETSc

    a, _, v = complex_forms()
    solver = hc.compile(hc.Problem(a == inner(5, v) * dx)).Solver(mesh, "direct", comm=comm)
    assert solver.solve()["u"].l2_error(1 - 2j) < 1e-12
    system = solver.assemble()
    assert system.matrix.getSize() == (2 * mesh.num_facets,) * 2
    ksp, values = PETSc.KSP().create(comm), system.rhs.duplicate()
    ksp.setOperators(system.matrix)
    ksp.getPC().setType("redundant")
    ksp.solve(system.rhs, values)
    assert system.recover(values)["u"].l2_error(1 - 2j) < 1e-10


def verdict(package, mesh, method, comm, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            package.Solver(mesh, method, comm=comm).solve(**data)
        except hc.SolveError as error:
            return str(error).split(", so")[0]
    return "nearly singular" if any("nearly singular" in str(each.message) for each in caught) else "solved"


def held_on(tag, is_split=False):
    mesh = square(8)
    if is_split:
        mesh = mesh.submesh(abs(mesh.cell_centroids[:, 0] - 0.5) > 0.125)
    mesh.tag_facets("fixed", mesh.facets_tagged(tag) if tag else np.zeros(0, int))
    return mesh


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize(
    ("problem", "parameters", "mesh", "data", "expected"),
    [
        (scalar_problem, {}, held_on(None), {}, "determine 'uF'"),
        (scalar_problem, {}, held_on(None), {"c": 2e-11}, "nearly singular"),
        (scalar_problem, {}, held_on(None), {"c": 1e-8}, "solved"),
        (scalar_problem, {}, held_on("left", is_split=True), {}, "determine 'uF'"),
        (scalar_problem, {}, held_on("bottom", is_split=True), {}, "solved"),
        (vector_problem, {}, held_on("left", is_split=True), {}, "determine 'uF'"),
        (vector_problem, {"pressure": True}, held_on("boundary"), {"lam": 0}, "determine 'p'"),
    ],
)
def test_the_verdict_is_that_of_one_process(comm, method, problem, parameters, mesh, data, expected):
    serial, parallel = (verdict(compiled(problem, **parameters), mesh, method, each, data) for each in (None, comm))
    assert parallel == serial and parallel.endswith(expected)


def test_auto_changes_to_factors_when_petsc_stalls(comm, mesh, caplog, monkeypatch):
    monkeypatch.setattr("hybridc_runtime.parallel.petsc_route._PATIENCE", {"multilevel": -1, "schwarz": -1})
    caplog.set_level(logging.INFO, "hybridc")
    poisson = example("poisson_hho", dim=2, k=1)
    solution = poisson.Solver(mesh, comm=comm).solve(f=0, g=x)
    assert solution["u"].l2_error(x) < 1e-12 and "changes to the direct route" in caplog.text
    with pytest.raises(hc.SolveError, match="PETSc's solver stopped"):
        poisson.Solver(mesh, "petsc", comm=comm).solve(f=0, g=x)


def test_a_rough_state_on_curved_cells_keeps_its_own_points(comm):
    domain = hc.Domain(2)
    V, s = hc.CellSpace(domain, 2), hc.State(domain, "s")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    outputs = {"mass": s * dx, "square": s * s * dx}
    form = hc.compile(hc.Problem(u * v * dx == s * v * dx, updates={s: hc.Coefficient(domain, "f")}, outputs=outputs))
    corners = [[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * np.pi / 3]
    hexagon = hc.Mesh.from_polygons([[0, 0], *corners], [[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    disk = hc.meshes.refine(hexagon.curved("boundary", x**2 + y**2 - 1))
    for solver in form.Solver(disk), form.Solver(disk, comm=comm):
        state = solver.solve(f=lambda p: 1.0 * (p[0] ** 2 + p[1] ** 2 > 0.9))["s"]
        right = solver.solve(f=0, s=state)
        for field in state, (0 * state.fitted() + 2 * state) / 2:
            assert (field.integrate(), field.l2_error(0) ** 2) == pytest.approx((right["mass"], right["square"]))
        assert (0 * right["u"]).l2_error(state) ** 2 == pytest.approx(right["square"])
        assert state.fitted().integrate() == pytest.approx(right["mass"])


def test_petsc_takes_a_field_of_which_some_rows_have_no_diagonal(comm):
    maxwell, mesh = example("maxwell_eigen_ddr", dim=2, k=1), square(4)
    right = maxwell.Solver(mesh).eigenpairs(2)[0]
    assert maxwell.Solver(mesh, "petsc", comm=comm).eigenpairs(2)[0] == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_small_imaginary_reaction_is_told_from_none(comm, method):
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(u=hc.CellSpace(domain, 0), uF=hc.FacetSpace(domain, 0))
    (u, uF), (v, vF), r = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Constant(domain, "r")
    form = hc.compile(hc.Problem((1 + 2j) * inner(u - uF, v - vF) * dF + r * inner(u, v) * dx == inner(r, v) * dx))
    solver = form.Solver(square(4), method, comm=comm)
    assert solver.solve(r=1e-7j)["u"].l2_error(1) < 1e-5
    with pytest.raises(hc.SolveError, match="singular"):
        solver.solve(r=0)
