"""solution_format_3.npz is what `made` gave in the first release of that format. It is never regenerated."""

from pathlib import Path

import numpy as np
import pytest
from sympy.abc import x, y

import hybridc as hc
from hybridc import dx

SAMPLE = Path(__file__).with_name("solution_format_3.npz")


def solver_on(mesh):
    domain = hc.Domain(2, complex)
    V = hc.CellSpace(hc.Domain(2), 1, on="right")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    total, f = hc.State(V.domain, "total"), hc.Coefficient(V.domain, "f")
    outputs = {"gap": (total - f) ** 2 * dx, "root": hc.sqrt(hc.Constant(domain, "z", default=-5) + u)}
    return hc.compile(hc.Problem(u * v * dx == v * dx, outputs=outputs, updates={total: f})).Solver(mesh)


def made():
    mesh = hc.meshes.unit_square(2, "quad").curved("top", y - 1 - x * (1 - x) / 2)
    mesh.tag_cells("right", lambda p: p[0] > 0.5)
    return solver_on(mesh).solve(f=x**9 * y)


def test_a_region_a_complex_formula_and_a_state_on_curved_cells_open(quick_builds):
    stored = hc.load(SAMPLE)
    assert (stored["u"]([0.5, 0.2]), stored["root"]([0.7, 0.2])) == pytest.approx((1, 2j))
    assert solver_on(stored.mesh).solve(f=x**9 * y, total=stored["total"])["gap"] < 1e-25
    assert np.allclose(stored["total"].values, made()["total"].values, 1e-12, 0)
