import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
from fields.builders import cubic, fitted, flow, two_materials, u_cube
from numpy.testing import assert_allclose, assert_array_equal

from hybridc_runtime.errors import DataError, HybridcWarning
from hybridc_runtime.fields import Solution, bind
from hybridc_runtime.mesh import meshes

X, Y, Z = sympy.symbols("x y z")
MESH = two_materials()
# Laid out as the assembler does it: (dim, rows, points, lanes).
CELLS = np.random.default_rng(0).permutation(16).reshape(4, 1, 4)
POINTS = np.moveaxis(MESH.cell_centroids[CELLS], -1, 0) + np.random.default_rng(1).uniform(-0.1, 0.1, (2, 4, 5, 4))
x, y = POINTS
ONE = np.ones_like(x)


def data(value, shape=(), varying=True, **options):
    return bind("f", value, shape, MESH, varying=varying, **options)


def on_facets(bound, facets, side=0):
    return bound.at(MESH.facet_centroids[facets].T, MESH.facet_cells[facets, side], entity_dim=1, entities=facets)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (2, 2 * ONE),
        (Fraction(1, 4), ONE / 4),
        ([[1, 2], [3, 4]], [[ONE, 2 * ONE], [3 * ONE, 4 * ONE]]),
        (0, [0 * ONE, 0 * ONE]),
        (np.arange(16), CELLS * ONE),
        (np.arange(32).reshape(16, 2), [2 * CELLS * ONE, 2 * CELLS + ONE]),
        ({"steel": 3, "air": 5}, np.where(x < 0.5, 3, 5)),
        ({("steel", "air"): X}, x),
        ({"steel": (X, 1), "air": lambda p: p[::-1]}, np.where(x < 0.5, [x, ONE], [y, x])),
        ({"steel": np.arange(16), "air": {"air": Y}}, np.where(x < 0.5, CELLS, y)),
        (sympy.pi, np.pi * ONE),
        (sympy.sin(sympy.pi * X) * Y**5 / (3 + X) ** 2 - 1, np.sin(np.pi * x) * y**5 / (3 + x) ** 2 - 1),
        (sympy.Symbol("x", positive=True) ** sympy.Rational(-3, 2) + 2**Y, x**-1.5 + 2**y),
        (sympy.Matrix([X, 1]), [x, ONE]),
        (sympy.Matrix([X * Y, X]).jacobian([X, Y]), [[y, x], [ONE, 0 * ONE]]),
        (sympy.Array([Y, X]), [y, x]),
        (sympy.Piecewise((sympy.sqrt(X - Y), (X > Y) & sympy.Ne(X, 7)), (0, True)), np.sqrt(np.maximum(x - y, 0))),
        (sympy.Max(X, Y, 0.4) + sympy.Heaviside(X - Y), np.maximum(np.maximum(x, y), 0.4) + (x > y)),
        (sympy.Abs(X - Y).diff(X), np.sign(x - y)),
        (sympy.gamma(X + 1) / sympy.gamma(X) + sympy.floor(4 * Y), x + np.floor(4 * y)),
        (lambda p: p[0] * p[1], x * y),
        (lambda p: 3, 3 * ONE),
        (lambda p: p[0] > 0.5, x > 0.5),
        (lambda p: np.diag([1, 2]), [[ONE, 0 * ONE], [0 * ONE, 2 * ONE]]),
        (lambda p: [[p[0], 0], (1, p[1])], [[x, 0 * ONE], [ONE, y]]),
        (fitted(MESH, flow, 2), flow(POINTS)),
        (fitted(meshes.voronoi_square(2), cubic, 3), cubic(POINTS)),
    ],
)
def test_every_kind_of_value(value, expected):
    expected = np.array(expected, float)
    bound = data(value, expected.shape[:-3])
    values = bound.at(POINTS, CELLS)
    assert values.dtype == float and values.shape == expected.shape
    assert_allclose(values, expected, atol=1e-12)
    flat = bound.at(POINTS.reshape(2, -1), np.broadcast_to(CELLS, x.shape).ravel())
    assert_allclose(flat, expected.reshape(*bound.shape, -1), atol=1e-12)
    assert bound.at(np.zeros((2, 0)), np.zeros(0, int)).shape == (*bound.shape, 0)


def test_piecewise_constants_are_recognised():
    assert data(2.5).uniform == 2.5 and data(np.full(16, 2.5)).uniform == 2.5
    assert data({"steel": 1, "air": sympy.S.One}).uniform == 1
    by_tag = data({"steel": [1, 2], "air": [3, 4]}, (2,), varying=False)
    assert by_tag.uniform is None
    assert_array_equal(by_tag.per_cell, np.where(MESH.cell_centroids[:, :1] < 0.5, [1, 2], [3, 4]))
    assert_allclose(data(fitted(MESH, lambda p, row: row + 0 * p[0], 0), varying=False).per_cell, np.arange(16))
    assert data({"steel": 1}, varying=False).per_cell is None and data(X).per_cell is None


@pytest.mark.parametrize("value", [X, lambda p: 1, {"steel": 1, "air": X}, {"left": X}, fitted(MESH, cubic, 3)])
def test_a_constant_cannot_vary(value):
    with pytest.raises(DataError, match="hc.Coefficient"):
        data(value, varying=False)


def test_derivatives():
    for value in (cubic((X, Y)), fitted(MESH, cubic, 3), fitted(meshes.voronoi_square(2), cubic, 3)):
        assert_allclose(data(value).at(POINTS, CELLS, derivative=(0,)), 2 * x * y + 1, atol=1e-11)
        assert_allclose(data(value).at(POINTS, CELLS, derivative=(1, 0)), 2 * x, atol=1e-11)
        assert_array_equal(data(value).at(POINTS, CELLS, derivative=(1, 1, 1, 1)), 0 * x)
    assert_array_equal(data({"steel": Y, "air": 4}).at(POINTS, CELLS, derivative=(1,)), x < 0.5)
    for value in (np.arange(16), sympy.sign(X - 0.5)):
        assert_array_equal(data(value).at(POINTS, CELLS, derivative=(0,)), 0 * x)
    with pytest.raises(DataError, match="SymPy.*project"):
        data(cubic).at(POINTS, CELLS, derivative=(0,))


def test_facet_tags_and_the_side_a_facet_is_seen_from():
    bound = data({"left": 7, ("top", "bottom"): X})
    assert_array_equal(on_facets(bound, MESH.facets_tagged("left")), 7)
    top = MESH.facets_tagged("top")
    assert_allclose(on_facets(bound, top), MESH.facet_centroids[top, 0])
    with pytest.raises(DataError, match=r"facet \d+.*tagged.*'right'"):
        on_facets(bound, MESH.facets_tagged("boundary"))
    with pytest.raises(DataError, match="no values inside cells"):
        bound.at(POINTS, CELLS)
    interface = np.flatnonzero(np.isclose(MESH.facet_centroids[:, 0], 0.5))
    material = data({"steel": 1 + 0 * X, "air": 4 * X})
    assert_allclose(on_facets(material, interface, 0) + on_facets(material, interface, 1), 3)


def test_a_vertex_takes_the_first_tag_around_it():
    vertices = np.flatnonzero(MESH.points[:, 1] == 1)
    cells = np.array([MESH.faces(0, 2)[v][0] for v in vertices])
    values = data({"left": 0, "top": 1}).at(MESH.points[vertices].T, cells, entity_dim=0, entities=vertices)
    assert_array_equal(values, MESH.points[vertices, 0] > 0)


def test_a_number_that_tags_both_cells_and_facets():
    mesh = two_materials()
    mesh.tag_cells(1, np.arange(16))
    mesh.tag_facets(1, mesh.facets_tagged("left"))
    assert bind("g", {1: 5}, (), mesh, varying=True, tags_of="cells").uniform == 5
    for value, tags_of in (({1: 5}, "facets"), ({1: 5, "top": 0}, None)):
        with pytest.raises(DataError, match="do not cover"):
            on_facets(bind("g", value, (), mesh, varying=True, tags_of=tags_of), mesh.facets_tagged("right"))
    with pytest.warns(HybridcWarning, match="both cells and facets"):
        bind("g", {1: 5}, (), mesh, varying=True)


def test_overlapping_tags_may_agree():
    assert_array_equal(on_facets(data({"boundary": 1, "left": 1.0}), MESH.facets_tagged("left")), 1)
    left = MESH.facets_tagged("left")
    assert_allclose(on_facets(data({"boundary": cubic, "left": cubic}), left), cubic(MESH.facet_centroids[left].T))


@pytest.mark.parametrize(
    ("value", "shape", "message"),
    [
        ({"stel": 1}, (), "'steel', 'air'.*'left'.*Did you mean 'steel'"),
        ({"steel": 1}, (), r"cell \d+.*tagged 'air'"),
        ({}, (), "do not cover"),
        ({"boundary": 0, "left": 1}, (), "two values on facet"),
        ({"steel": 1, "air": [1, 2]}, (), r"f\['air'\].*shape \(2,\)"),
        (np.ones(15), (), r"\(16,\).*\(15,\)"),
        (1.0, (2, 2), "single number"),
        ([[1, 2], [3]], (2, 2), "not a number"),
        (None, (), "None"),
        (1j, (), "complex"),
        (X + sympy.I, (), "complex"),
        ("x + 1", (), "text"),
        ([X, "y"], (2,), "not one"),
        (np.nan, (), "is NaN"),
        (sympy.oo, (), "infinite"),
        (np.where(np.arange(16) == 7, np.inf, 1), (), "infinite in cell 7"),
        (np.ma.masked_equal(np.arange(16), 3), (), "NaN in cell 3"),
        (sympy.log(X - 0.5), (), r"NaN at the point \(0\.\d+, 0\.\d+\) in cell"),
        (sympy.Piecewise((1, X < 0.5)), (), "NaN"),
        (X * sympy.Symbol("t") + Z, (), "holds t, z"),
        (sympy.Function("w")(X), (), "cannot evaluate"),
        (sympy.DiracDelta(X - 0.5), (), "no point values"),
        (X, (2,), "shape"),
        (lambda p: p.T, (2,), r"shape \(2, 80\).*\(80, 2\)"),
        (lambda p: p[0], (2,), "must return shape"),
        (lambda p: [p[0], 0, 0], (2,), "length 3"),
        (lambda p: None, (), "returned None"),
        (lambda p: p[0] * 1j, (), "complex"),
        (lambda p: np.where(p[0] > 0.5, np.inf, 0), (), "infinite at the point"),
        (fitted(MESH, flow, 2), (), "shape"),
        (fitted(u_cube(), cubic, 3), (), "3D"),
        (fitted(MESH, cubic, 3, entity_dim=1), (), "'f'.*facet field.*inside"),
        (fitted(meshes.voronoi_square(2), cubic, 3, entity_dim=1), (), "another mesh"),
        (Solution(MESH, {"u": float}, {}, ()), (), "Pick one of its fields: u"),
    ],
)
def test_bad_values_are_explained(value, shape, message):
    with pytest.raises(DataError, match=message):
        data(value, shape).at(POINTS, CELLS)


def test_a_function_cannot_corrupt_the_points_and_its_errors_arrive_unchanged():
    def shifted(p):
        p -= 1
        return p[0]

    points = POINTS.copy()
    assert_allclose(data(shifted).at(points, CELLS), x - 1)
    assert_array_equal(points, POINTS)
    with pytest.raises(ZeroDivisionError):
        data({"steel": lambda p: 1 // 0, "air": 0}).at(POINTS, CELLS)


def test_same_as_is_true_only_when_certain():
    field, array = fitted(MESH, cubic, 3), np.arange(16.0)
    values = [1, 2, array, X, Y, field, fitted(MESH, cubic, 3), {"left": X}, {"top": X}, {"steel": X, "air": 1}]
    for i, a in enumerate(values):
        assert [data(a).same_as(data(b)) for b in values] == [i == j for j in range(len(values))]
    before = data(array)
    array[3] = -1
    assert not before.same_as(data(array))
    assert not data(cubic).same_as(data(cubic)) and not data({"left": cubic}).same_as(data({"left": cubic}))


def test_plain_data_do_not_import_sympy():
    script = (
        "import sys; from hybridc_runtime.fields import bind; from hybridc_runtime.mesh import meshes;"
        "bind('f', {'left': [1, 2]}, (2,), meshes.unit_square(1), varying=True);"
        "print([m for m in ('sympy', 'scipy.special', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
