"""Complex forms are factored, and shown, as complex systems."""

from functools import cache

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import hybridc as hc
from hybridc import dF, dx, grad, inner
from hybridc_runtime.solvers import prepare


@cache
def helmholtz():
    domain = hc.Domain(2, dtype=complex)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1), uF=hc.FacetSpace(domain, 1))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, c, g = hc.FacetNormal(domain), hc.Constant(domain, "c"), hc.Coefficient(domain, "g")
    a = (inner(grad(uT), grad(vT)) + inner(c * uT, vT)) * dx + 20 / hc.FacetDiameter(domain) * inner(
        uT - uF, vT - vF
    ) * dF
    a -= (inner(hc.dot(grad(uT), n), vT - vF) + inner(uT - uF, hc.dot(grad(vT), n))) * dF
    return hc.compile(hc.Problem(a == inner(c * g, vT) * dx, bcs=[hc.DirichletBC(uF, g)]))


def exact(x):
    return (1 + 2j) * x[0] - 3j * x[1] + 1


DATA, MESH = {"c": -30 + 5j, "g": exact}, hc.meshes.unit_square(6)


def complex_only(matrix, rhs):
    assert matrix.dtype == rhs.dtype == complex
    return spsolve(matrix, rhs)


@pytest.mark.parametrize(
    ("method", "name"), [("auto", "direct (multifrontal LDL)"), ("iterative", "iterative"), (complex_only, "callable")]
)
def test_every_route_solves_a_complex_form(method, name):
    solution = helmholtz().Solver(MESH, linear_solver=method).solve(**DATA)
    assert solution["uT"].l2_error(exact) < 1e-10 and solution.info["linear_solver"].startswith(name)


def test_the_assembled_system_is_complex():
    system = helmholtz().Solver(MESH).assemble(**DATA)
    assert abs(system.matrix - system.matrix.T).max() < 1e-12 < abs(system.matrix.imag).max()
    assert system.recover(spsolve(system.matrix, system.rhs))["uT"].l2_error(exact) < 1e-10


def test_the_real_image_and_its_transpose(monkeypatch):
    monkeypatch.setattr("hybridc_runtime.assembly.systems.Folding", lambda structure: None)
    image = helmholtz().Solver(MESH).assemble(**DATA)
    solver, x = prepare(image.matrix, image.structure), np.random.default_rng(0).random(len(image.rhs))
    assert solver.solve(image.matrix @ x) == pytest.approx(x)
    assert solver.solve(image.matrix.T @ x, transposed=True) == pytest.approx(x)
