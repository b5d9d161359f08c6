"""Expressions on the command line are mathematics: never executed, and bounded."""

import pytest
import sympy
from sympy import Matrix, Piecewise, Rational, cos, exp, pi, sin

from hybridc.cli.formulas import Formulas, as_sympy, limited_time
from hybridc.cli.options import UsageError

x, y, z = sympy.symbols("x y z")
OTHERS = {"u": "x^2*y", "v": "[x*y, y^3]", "µ": "3", "E": "200", "tagged": "{1: 2}", "loop": "f"}


def read(text, dim=2):
    return as_sympy(Formulas({"f": text, **OTHERS}, {"k": 2}, dim)["f"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/3 - x^2*2^3^2", Rational(1, 3) - 512 * x**2),
        ("-x**k + sin(π*y)/e", -(x**2) + sin(pi * y) * exp(-1)),
        ("E*µ", 600),
        ("-laplacian(u)", -2 * y),
        ("grad(u)", Matrix([2 * x * y, x**2])),
        ("grad(v)", Matrix([[y, x], [0, 3 * y**2]])),
        ("div(grad(v).T)", Matrix([0, 1 + 6 * y])),
        ("div(2*sym(grad(v)) + tr(grad(v))*I)", Matrix([0, 2 + 18 * y])),
        ("grad(v)*v - grad(v) @ [1, 0]", Matrix([x * y**2 + x * y**3 - y, 3 * y**5])),
        ("curl(sin(x*y))", Matrix([x * cos(x * y), -y * cos(x * y)])),
        ("curl(v) + diff(v[1], y) + grad(v)[0, 1]", 3 * y**2),
        ("inner(outer(v, [1, 2]), I) + dot(v, [1, 0])", 2 * x * y + 2 * y**3),
        ("dev([[1, 2], [4, 3]]) + skew([[1, 2], [4, 3]])", Matrix([[-1, 1], [5, 1]])),
        ("1 if x < y else 2", Piecewise((1, x < y), (2, True))),
        ("3*(0 < x <= 1 or not y > 0)", 3 * Piecewise((1, ((x > 0) & (x <= 1)) | (y <= 0)), (0, True))),
        ("diff(abs(x), x)", sympy.sign(x)),
        ("{steel: 2, 'a^b': x, (3, top): [1, 0]}", {"steel": 2, "a^b": x, (3, "top"): Matrix([1, 0])}),
    ],
)
def test_reads(text, expected):
    assert read(text) == expected


def test_three_dimensions():
    assert read("curl([y*z, 0, x^2])", 3) == Matrix([0, y - 2 * x, -z])
    assert read("cross([x, y, z], [0, 0, 1])", 3) == Matrix([y, -x, 0])


def test_numbers_keep_double_precision():
    assert [float(read(text)) for text in ("0.1", "10^30/3", "1e-300", "123456789012345")] == [
        0.1,
        pytest.approx(1e30 / 3, rel=1e-15),
        1e-300,
        123456789012345,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", "Write products with"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin", "write sin"),
        ("sin(x, y)", "takes 1 argument"),
        ("z", "'z' has no value"),
        ("v + 1", "one shape"),
        ("v * v", "Use inner, dot or outer"),
        ("v[2]", "no index"),
        ("div(u)", "needs a last axis"),
        ("[1, [2, 3]]", "different shapes"),
        ("max(v, I)", "do not match"),
        ("1 if x else 2", "a condition compares"),
        ("tagged + 1", "given by tag"),
        ("{a: 1, 'a': 2}", "twice"),
        ("loop", "f -> loop -> f"),
        ("1/0", "undefined"),
        ("x/(1 - 1)", "undefined"),
        ("1e999", "too large"),
        ("sqrt(-1)", "complex"),
        ("9^9^9^9", "too large"),
        ("(2*x)^(9^9)", "too large"),
        ("((x*2)^999)^999", "too large"),
        ("sin(exp(exp(100)))", "too large"),
        ("exp(10^12*log(2))", "too large"),
        ("outer(I, " * 30 + "I" + ")" * 30, "too large"),
        ("(" * 2000 + "x" + ")" * 2000, "Cannot read"),
        ("-" * 5000 + "x", "nested too deeply"),
        ("x+" * 6000 + "x", "longer than"),
        ("x.__class__", "not mathematics"),
        ("'x'", "not mathematics"),
        ("(lambda: 1)()", "not mathematics"),
        ("[i for i in v]", "not mathematics"),
    ],
    ids=lambda value: value[:24],
)
def test_refuses(text, message):
    with pytest.raises(UsageError, match=message):
        read(text)


def test_code_is_not_run(tmp_path):
    for text in (f"open('{tmp_path}/ran', 'w')", f"sin(__import__('os').mkdir('{tmp_path}/ran'))"):
        with pytest.raises(UsageError):
            read(text)
    assert not (tmp_path / "ran").exists()


def test_slow_formulas_are_stopped(monkeypatch):
    monkeypatch.setattr("hybridc.cli.formulas._MAX_SECONDS", 0.1)
    with pytest.raises(UsageError, match="to work out"), limited_time():
        read("laplacian(" * 20 + "tan(x*y)/x" + ")" * 20)
