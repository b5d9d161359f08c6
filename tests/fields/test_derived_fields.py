"""Sums of fields, complex fields, states, and outputs that are fed back."""

import copy
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy
from fields.builders import UNIT_BOXES, cubic, fitted, flow, two_materials, u_square
from numpy.testing import assert_allclose

import hybridc as hc
from hybridc_runtime.fields import (
    ExpressionField,
    PolynomialField,
    Solution,
    bind,
    bind_state,
    functional_value,
    real_pairs,
    state_field,
)

X, Y = sympy.symbols("x y")
POINTS = np.array([[0.11, 0.52, 0.93], [0.31, 0.77, 0.42]])
SAMPLE = Path(__file__).with_name("solution_format_2.npz")


def formula(mesh, name, last, *values):
    """`last` is an instruction on the values."""
    inputs = [bind("f", value, (), mesh, varying=True) for value in values]
    tape = [["input", which, 0, []] for which in range(len(inputs))]
    return ExpressionField(mesh, name, mesh.dim, 2, (), [*tape, last], [len(tape)], None, inputs)


def larger(mesh, name, a, b):
    return formula(mesh, name, ["call", "max", [0, 1]], a, b)


def test_fields_add_subtract_and_scale():
    mesh = two_materials()
    u, v, w = fitted(mesh, cubic, 3), fitted(mesh, lambda x, row: x[0] ** 3, 3), fitted(mesh, lambda x, row: x[1], 1)
    same_space = np.float64(2) * u - v / 4 + 1
    assert isinstance(same_space, PolynomialField)
    assert same_space.l2_error(lambda x: 2 * cubic(x) - x[0] ** 3 / 4 + 1) < 1e-12
    mixed = 3 - sum([w, -v, larger(mesh, "m", X, 0.5)])
    assert mixed.l2_error(3 - Y + X**3 - sympy.Max(X, 0.5)) < 1e-12
    assert (w - v).h1_error([-3 * X**2, 1]) < 1e-11
    assert_allclose((fitted(mesh, flow, 2) * 2)(POINTS), 2 * flow(POINTS))
    for wrong, message in (
        (fitted(mesh, flow, 2), "one shape"),
        (fitted(u_square(), cubic, 3), "meshes"),
        (1j, "real"),
    ):
        with pytest.raises(hc.DataError, match=message):
            u + wrong
    with pytest.raises(TypeError):
        u * v


def wave(x):
    return x[0] ** 2 + 1j * x[0] * x[1]


def complex_solution(mesh):
    pairs = fitted(mesh, lambda x, row: [wave(x).real, wave(x).imag], 2)
    entries = {
        "u": lambda: pairs,
        "mass": lambda: functional_value(pairs.integrate(True)),
        "c": lambda: np.array([1.0, 2]),
    }
    return Solution(mesh, entries, {}, ("u",), 0.5, list(entries))


def test_complex_fields(tmp_path):
    mesh = two_materials()
    made = complex_solution(mesh)
    made.save(tmp_path / "u")
    for solution in (made, hc.load(tmp_path / "u"), pickle.loads(pickle.dumps(made))):
        u = solution["u"]
        assert u([0.5, 0.2]) == pytest.approx(0.25 + 0.1j) and solution["c"] == 1 + 2j and solution.t == 0.5
        integrals = [u.integrate(), solution["mass"], solution["mass"].per_cell.sum()]
        assert integrals == pytest.approx([1 / 3 + 0.25j] * 3, rel=1e-12)
    assert u.l2_error(wave) + u.h1_error([2 * X + sympy.I * Y, sympy.I * X]) + u.imag.l2_error(X * Y) < 1e-11
    assert u.l2_error(u.real) == pytest.approx(1 / 3)
    assert (u.real + 1j * u - 2j).l2_error(lambda x: x[0] ** 2 + 1j * wave(x) - 2j) < 1e-12
    with pytest.raises(hc.DataError, match="is complex"):
        bind("f", u, (), mesh, varying=True)


@pytest.mark.parametrize(
    ("value", "shape", "expected"),
    [
        (2 + 1j, (), lambda x: 2 + 1j + 0 * x[0]),
        (0, (2,), lambda x: 0 * x),
        (np.arange(16) * 1j, (), lambda x: np.array([0, 1j, 2j])),
        (
            {"steel": 1j, "air": wave},
            (),
            lambda x: np.where(np.isin(range(3), two_materials().cells_tagged("steel")), 1j, wave(x)),
        ),
        (lambda x: [1j * x[0], 3], (2,), lambda x: np.array([1j * x[0], 3 + 0 * x[0]])),
        (sympy.Matrix([sympy.exp(3 * sympy.I * X), Y]), (2,), lambda x: np.array([np.exp(3j * x[0]), x[1]])),
        (2 * sympy.Piecewise((sympy.I, X < 0.5), (Y, True)), (), lambda x: 2 * np.where(x[0] < 0.5, 1j, x[1])),
        (sympy.hankel1(0, X + Y), (), lambda x: np.array([complex(sympy.hankel1(0, r)) for r in x.sum(axis=0)])),
    ],
)
def test_complex_data(value, shape, expected):
    data = bind("f", real_pairs("f", value, shape), (*shape, 2), two_materials(), varying=True)
    pairs = data.at(POINTS, np.arange(3))
    assert_allclose(pairs[..., 0, :] + 1j * pairs[..., 1, :], expected(POINTS), atol=1e-12)


@pytest.mark.parametrize("name", UNIT_BOXES)
def test_a_state_is_a_field(name, tmp_path):
    mesh, symmetric = UNIT_BOXES[name](), [0, 1, 1, 2]

    def strain(x):
        return [[x[0], x[1] ** 2], [x[1] ** 2, 1]]

    packed = bind_state("p", strain, (2, 2), symmetric, mesh, 4).packed
    assert packed.shape[2] == 3 and packed.flags.c_contiguous
    state = state_field("p", packed, (2, 2), symmetric, mesh, 4)
    Solution(mesh, {"p": lambda: state}, {}, ()).save(tmp_path / "p")
    for twin in (hc.load(tmp_path / "p")["p"], pickle.loads(pickle.dumps(state))):
        assert_allclose(twin.integrate(), [[1 / 2, 1 / 3], [1 / 3, 1]])
        assert_allclose(twin([0.1] * mesh.dim), [[0.1, 0.01], [0.01, 1]], atol=1e-12)
        assert np.array_equal(bind_state("p", twin, (2, 2), symmetric, mesh, 4).packed, packed)
    with pytest.raises(hc.DataError, match="another rule"):
        bind_state("p", state, (2, 2), symmetric, mesh, 2)
    with pytest.raises(hc.DataError, match="another mesh"):
        bind_state("p", state, (2, 2), symmetric, mesh.transformed(lambda x: x / 2), 4)
    assert bind_state("p", state.fitted(), (2, 2), symmetric, mesh, 2).field.l2_error(strain) < 1e-12
    with pytest.raises(hc.DataError, match="symmetric"):
        bind_state("p", [[1, 2], [3, 4]], (2, 2), symmetric, mesh, 4)


def ramp(step):
    """Planes that cross within cells, so that their maximum is no polynomial."""
    return lambda x, row=None: np.cos(step) * x[0] + np.sin(step) * x[1]


def fed_back(mesh, steps, use=lambda field: None):
    """Two variables that read each other: a is the running maximum of the ramps, and b lags behind it."""
    a = b = 0
    for step in range(steps):
        a, b = larger(mesh, "a", larger(mesh, "c", a, b), fitted(mesh, ramp(step), 1)), larger(mesh, "b", a, b)
        use(a)
    return a


def running_maximum(steps):
    return lambda x: np.max([0 * x[0], *(ramp(step)(x) for step in range(steps))], axis=0)


def test_fed_back_outputs_stay_small_and_exact(tmp_path):
    mesh = u_square()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        history = fed_back(mesh, 90, lambda field: field(POINTS))
        assert len(pickle.dumps(history)) <= len(pickle.dumps(fed_back(mesh, 30, lambda field: field(POINTS))))
        assert history.l2_error(running_maximum(90)) < 1e-12
        assert_allclose(history(POINTS[:, ::-1]), running_maximum(90)(POINTS[:, ::-1]), atol=1e-12)
        history.write(tmp_path / "a.vtu")
    with pytest.warns(hc.HybridcWarning, match="fed back.*off by about"):
        assert history([0.4, 0.6]) == pytest.approx(running_maximum(90)([0.4, 0.6]), abs=0.05)


def sample_solution():
    """What the stored sample was made from: it holds what format 2 added."""
    mesh = u_square()
    pairs = complex_solution(mesh).real_entry("u")
    entries = {"u": pairs, "a": fed_back(mesh, 20), "p": bind_state("p", X * Y, (), [0], mesh, 2).field}
    return Solution(mesh, {name: lambda each=each: each for name, each in entries.items()}, {}, ("u",), 0.5, ["u"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stored", [False, True])
def test_format_2(stored, tmp_path):
    if not stored:
        sample_solution().save(tmp_path / "u")
    loaded = hc.load(SAMPLE if stored else tmp_path / "u")
    assert loaded.t == 0.5 and loaded["p"].integrate() == pytest.approx(0.25)
    assert loaded["u"].l2_error(wave) + loaded["a"].l2_error(running_maximum(20)) < 1e-12


def test_a_lambda_is_copied_as_it_is_and_pickled_as_its_projection():
    field = larger(u_square(), "m", lambda x: x[0] ** 2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert copy.deepcopy(field).integrate() == pytest.approx(field.integrate(), rel=1e-13)
    with pytest.warns(hc.HybridcWarning, match="projection"):
        assert pickle.loads(pickle.dumps(field)).integrate() == pytest.approx(1 / 3)
