"""Data that C evaluates by itself gives what NumPy gives for the same values."""

import numpy as np
import pytest
import sympy as s
from sympy.abc import t, x, y, z

import hybridc as hc
from hybridc import dF, ds, dx
from hybridc_runtime.fields import bind
from hybridc_runtime.fields.symbolic import FormulaData, bind_sympy

FORMULAS = [
    s.sin(3 * x) * s.cos(y) ** 3 - s.exp(x * z) / (2 + y) ** 2 + 1 / (1 + z),
    s.log(1 + x) + (1 + y) ** z + s.sqrt(1 + x) ** -3 + s.tan(z) + abs(x - y) * s.sign(z - 0.51),
    s.asin(x / 2) + s.acos(y / 2) + s.atan(z) + s.atan2(x, y - 0.3) + s.sinh(x) * s.cosh(y) - s.tanh(z),
    s.Piecewise((x, (x < 0.31) & (y >= 0.21) & (z > 0.11)), (y, (z <= 0.41) | s.Eq(x, 2)), (3, s.Ne(y, 2)), (0, True)),
    s.Max(x, y, z / 2) - s.Min(x, 0.4) + s.Heaviside(y - 0.61),
    z,
    s.erf(x) * y,  # left to SciPy
]


@pytest.fixture(scope="module")
def solver():
    domain = hc.Domain(3)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 2, shape=(2,)), uF=hc.FacetSpace(domain, 1, shape=(2,)))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g, h = (hc.Coefficient(domain, name, shape=(2,), default=[0, 0]) for name in "fgh")
    F = hc.dot(uT - f, vT) * dx + hc.dot(uF - g, vF) * dF - hc.dot(h, vF) * ds("left")
    mesh = hc.meshes.extrude(hc.meshes.voronoi_square(4), 2)
    return hc.compile(hc.Problem(F == 0)).Solver(mesh)


def through_python(value, mesh):
    data = bind("value", value, (2,), mesh, varying=True)
    return lambda points: data.at(points, np.zeros(1, int))


def assert_same(a, b):
    for name in ("uT", "uF"):
        np.testing.assert_allclose(a[name].coefficients, b[name].coefficients, atol=1e-11)


@pytest.mark.parametrize("formula", FORMULAS, ids=range(len(FORMULAS)))
def test_formulas(solver, formula, monkeypatch):
    value = [formula, 1 - formula]
    expected = solver.solve(**dict.fromkeys("fgh", through_python(value, solver.mesh)))
    assert_same(solver.solve(f=value, g=through_python(value, solver.mesh), h=value), expected)
    if not formula.has(s.erf):
        monkeypatch.delattr(FormulaData, "at")
        monkeypatch.setattr(FormulaData, "__abstractmethods__", frozenset())
    assert_same(solver.solve(f=value, g=value, h=value), expected)


def test_fields_and_values_by_cell(solver):
    first = solver.solve(f=[s.sin(x + y), z**3], g=[s.cos(x * z), y])
    assert_same(solver.solve(f=first["uT"], g=first["uF"]), first)
    by_cell = np.random.default_rng(0).random((solver.mesh.num_cells, 2))
    np.testing.assert_allclose(solver.solve(f=by_cell)["uT"](solver.mesh.cell_centroids.T).T, by_cell)
    smooth = solver.solve(f=[x * y, z**2])["uT"]
    assert_same(solver.solve(g=smooth, h=smooth), solver.solve(g=[x * y, z**2], h=[x * y, z**2]))


def test_a_formula_need_only_be_finite_where_the_form_reads_it(solver):
    value = [s.sqrt(0.01 - x), 0]
    assert_same(solver.solve(h=value), solver.solve(h=[0.1, 0]))
    with pytest.raises(hc.DataError, match=r"'f' is NaN at the point \(.*\) in cell \d+"):
        solver.solve(f=value)


def test_a_formula_may_hold_the_time(solver):
    data, assembler = bind_sympy("f", [t * x, s.cos(t)], (2,), 3, time=0.0), solver._assembler
    others = solver._backend.bind({})
    found = assembler.vector("load", others | {"f": data.at_time(2.0)})
    expected = assembler.vector("load", solver._backend.bind({"f": [2 * x, np.cos(2)]}))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert not data.same_as(data.at_time(2.0))
