"""linear_solver="petsc" without a communicator gives ordinary solutions."""

import numpy as np
import pytest
from exact_solutions import example, x, y

import hybridc as hc


def test_an_ordinary_solution(mesh, diffusion, folder):
    solver = diffusion.Solver(mesh, linear_solver="petsc")
    solution = solver.solve(f=x)
    assert solution.mesh is mesh and solution.info.linear_solver == "petsc (cg, mg)"
    solution.save(folder / "u.npz")
    assert hc.load(folder / "u.npz")["u"].l2_error(diffusion.Solver(mesh).solve(f=x)["u"]) < 1e-10
    system = solver.assemble(f=x)
    assert system.recover(np.linalg.solve(system.matrix.toarray(), system.rhs))["u"].l2_error(solution["u"]) < 1e-10


def test_newton_with_a_multiplier_on_a_periodic_mesh():
    flow, mesh = example("navier_stokes_hho", dim=2, k=1), hc.meshes.voronoi_square(5).periodic("left", "right")
    data = {"f": [1, x * (1 - x) * y], "g": [y, 0], "nu": 0.05}
    own, petsc = (flow.Solver(mesh, method).solve(**data) for method in ("direct", "petsc"))
    assert petsc["u"].l2_error(own["u"]) < 1e-9 * own["u"].l2_error(0)
    assert petsc.info.residual_history[0] == pytest.approx(own.info.residual_history[0])


def test_eigenpairs_of_the_square():
    laplace = example("laplace_eigen_hho", dim=2, k=1)
    values, modes = laplace.Solver(hc.meshes.unit_square(12, "quad"), "petsc").eigenpairs(3)
    assert values == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=5e-3)
    assert modes[0].info.linear_solver == "petsc (cg, mg)"


@pytest.mark.parametrize("index", [0, 1])
def test_a_shift_may_be_an_eigenvalue(index):
    laplace, mesh = example("laplace_eigen_hho", dim=2, k=1), hc.meshes.unit_square(6, "quad")
    right = laplace.Solver(mesh).eigenpairs(3)[0]
    values = laplace.Solver(mesh, "petsc").eigenpairs(3 - index, right[index])[0]
    assert values == pytest.approx(right[index:], rel=1e-8)
