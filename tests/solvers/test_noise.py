"""Rounding error where zeros belong sets no scale, in any units, and no scaling hides a wrong solution."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import Case, stokes

from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.solvers import system
from hybridc_runtime.solvers.scaling import diagonal_scaling

pytestmark = pytest.mark.filterwarnings("error")


def noisy_flow(seed, noise, where):
    """Stokes, in which a few velocities have no stiffness, like the gradients in a curl-curl problem.

    By the seed, it has a multiplier of the mean pressure, a compliance, and symmetry.
    """
    random, has_mean, is_symmetric = np.random.default_rng(seed), seed % 2 == 0, seed % 4 < 2
    case = stokes(meshes.voronoi_square(4), "boundary" if has_mean else "left", has_mean)
    dense, unknowns = case.matrix.toarray(), case.structure.unknowns()
    is_velocity, is_pressure = unknowns.field == 1, unknowns.field == 2
    dense[abs(dense) < 1e-13] = 0
    dense[np.ix_(is_pressure, is_pressure)] = -1e-3 * (seed % 3 == 2) * np.eye(is_pressure.sum())
    is_limp, is_taken = np.zeros(len(dense), bool), np.zeros(is_pressure.sum(), bool)
    for row in random.permutation(np.flatnonzero(is_velocity))[: 0 if seed % 5 == 4 else 40]:
        couplings = abs(dense[row, is_pressure])
        if couplings.max() > 0.1 and not couplings[is_taken].any():
            is_limp[row], is_taken = True, is_taken | (couplings > 0)
    dense[np.ix_(is_limp, is_velocity)] = dense[np.ix_(is_velocity, is_limp)] = 0
    errors = random.normal(size=dense.shape) * (dense == 0) * (abs(case.matrix).toarray() + np.eye(len(dense)) > 0)
    errors[~is_velocity] += random.normal(size=dense.shape)[~is_velocity] * (dense[~is_velocity] == 0)
    errors = errors + errors.T if is_symmetric else errors
    on = np.diag(errors.diagonal())
    dense += {"on": noise * on, "off": noise * (errors - on), "both": noise * errors}.get(where, 0)
    if where == "squares":  # as in a product of two operators, each with its rounding error
        dense += noise * abs(on) + 1e-16 * (errors - on)
    return dense, replace(case.structure, symmetric=is_symmetric)


@pytest.mark.parametrize("noise", [1e-16, 1e-32])
@pytest.mark.parametrize("where", ["on", "off", "both", "squares"])
def test_agrees_with_a_dense_solve_in_any_units(where, noise, method):
    for seed in range(10):
        dense, structure = noisy_flow(seed, noise, where)
        random, field = np.random.default_rng(seed), structure.unknowns().field
        rows, columns = (10.0 ** random.integers(-12, 13, (2, 4)) if seed else np.ones((2, 4)))[:, field]
        rows = columns if structure.symmetric else rows
        rhs = random.normal(size=len(dense))
        exact = np.linalg.solve(dense, rhs)
        solver = Case(sp.csr_matrix(rows[:, None] * dense * columns), structure).prepare(method)
        assert abs(columns * solver.solve(rows * rhs) - exact).max() < 1e-9 * abs(exact).max(), seed


def test_a_bad_scaling_does_not_hide_a_wrong_solution(monkeypatch):
    case = stokes(meshes.voronoi_square(4), "left", False)
    unknowns = case.structure.unknowns()
    diagonal = np.where(unknowns.field == 1, case.matrix.diagonal(), 1)
    is_wrong = (unknowns.field == 1) & (unknowns.component == 0)
    loud = np.argmax(is_wrong)
    diagonal[loud], is_wrong[loud] = 1e-32, False
    monkeypatch.setattr(system, "equilibrate", lambda *_: diagonal_scaling(diagonal))
    monkeypatch.setattr("hybridc_runtime.solvers.linear_solver.UNNOTICED_SECONDS", 0)
    monkeypatch.setattr("hybridc_runtime.solvers.linear_solver.check_known_modes", lambda _: None)
    monkeypatch.setattr("hybridc_runtime.solvers.linear_solver.may_be_spoilt", lambda *_: False)
    dense, rhs = case.matrix.toarray(), np.ones(len(diagonal))
    x = np.linalg.solve(dense, rhs + is_wrong)
    rhs[loud] = (case.matrix @ x)[loud]
    solver = case.prepare(lambda *_: x)
    with pytest.warns(HybridcWarning, match="residual"):
        solver.solve(rhs)
    assert solver.info["residual"] > 1e-3


def test_a_weakly_held_pressure_is_as_accurate_as_its_constraints_allow():
    case = stokes(meshes.unit_square(4, "quad"), multiplier=False)
    is_pressure = case.structure.unknowns().field == 2
    case = Case(sp.csr_matrix(case.matrix - sp.diags(1e-13 * is_pressure)), case.structure)
    exact = np.where(is_pressure, 1.0, 1e-8 * case.exact)
    with pytest.warns(HybridcWarning, match="Rounding may have"):
        x = case.prepare("direct").solve(case.matrix @ exact)
    assert x[is_pressure] == pytest.approx(1, abs=1e-9)
