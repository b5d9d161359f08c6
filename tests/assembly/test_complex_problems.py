"""Eigenvalues, Newton's method and time steps in a complex domain."""

from functools import cache

import numpy as np
import pytest
import sympy
from sympy.abc import t, x

import hybridc as hc
from hybridc import dF, dx, inner

PLANE = hc.Domain(2, dtype=complex)
MESH = hc.meshes.unit_square(4, "quad")


@cache
def pencil():
    U = hc.MixedSpace(uT=hc.CellSpace(PLANE, 0), uF=hc.FacetSpace(PLANE, 0))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    a = inner(uT - uF, vT - vF) * dF + inner(hc.Constant(PLANE, "c") * uT, vT) * dx
    return hc.compile(hc.Eigenproblem(a, inner(uT, vT) * dx)).Solver(MESH)


def dense_values(c):
    """Eliminating the facets leaves half the graph Laplacian of the cells, over their size."""
    first, second = MESH.facet_cells[MESH.facet_cells[:, 1] >= 0].T
    gaps = np.eye(16)[first] - np.eye(16)[second]
    return np.linalg.eigvals(2 * gaps.T @ gaps + np.diag(c))


@pytest.mark.parametrize("shift", [0, 5 + 2j])
@pytest.mark.parametrize("c", [np.zeros(16), np.linspace(1, 2, 16) * (1 + 3j), np.full(16, 2j)])
def test_complex_eigenvalues(c, shift):
    values, modes = pencil().eigenpairs(4, shift, c=c)
    right = dense_values(c)
    assert np.sort(abs(values - shift)) == pytest.approx(np.sort(abs(right - shift))[:4], abs=1e-9)
    assert abs(values[:, None] - right).min(axis=1).max() < 1e-9
    assert [mode["uT"].l2_error(0) for mode in modes] == pytest.approx([1] * 4)


@pytest.mark.parametrize("scheme", [hc.schemes.DIRK(4, tolerance=1e-7), hc.schemes.RK(4, dt=0.01)])
def test_a_nonlinear_oscillator_with_complex_data_in_time(scheme):
    V, f = hc.CellSpace(PLANE, 1), hc.Coefficient(PLANE, "f")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    solver = hc.compile(hc.Problem(inner(1j * hc.Dt(u) + u * hc.conj(u) * u - f, v) * dx == 0)).Solver(MESH)
    exact = (1 + x) * sympy.exp(2 * sympy.I * t)
    (end,) = solver.steps({"u": exact}, [0, 0.2], scheme, f=((1 + x) ** 2 - 2) * exact)
    assert end["u"].l2_error(exact.subs(t, 0.2)) < 1e-6
