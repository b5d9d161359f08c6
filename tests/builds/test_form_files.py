"""Running form files, and what their mistakes look like."""

import os
import sys

import pytest

from hybridc.jit import load_problem
from hybridc_runtime.errors import FormError

HEAD = """from hybridc import language as hc
def projection(dim, k):
    space = hc.CellSpace(hc.Domain(dim), k)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    return hc.Problem(u * v * hc.dx == v * hc.dx)
"""
GOOD = "def problem(dim=2, degree=1):\n    return projection(dim, degree)\n"


@pytest.fixture
def form(tmp_path):
    def write(text, name="forme é.py"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(HEAD + text, encoding="utf-8")
        os.utime(path, (0, 0))  # as when an edit comes within the same second
        return path

    return write


def test_problem_may_be_a_function_or_a_problem(form):
    assert load_problem(form(GOOD), {"dim": 3}).dim == 3
    problem = load_problem(str(form("problem = projection(2, 1)")))
    assert load_problem(problem) is problem
    assert load_problem(lambda **anything: problem, {"any": 1}) is problem


@pytest.mark.parametrize(
    ("text", "parameters", "message"),
    [
        ("def problem(:\n", {}, r"SyntaxError.*\n.*forme é.py, line 6\n    def problem\(:"),
        ("x = 1\n  y = 2\n", {}, r"IndentationError.*\n.*line 7\n    y = 2"),
        ("import no_such_module\n", {}, r"ModuleNotFoundError.*\n.*line 6\n    import no_such_module"),
        ("raise SystemExit(3)\n", {}, r"SystemExit: 3\n.*line 6"),
        ("def problem():\n    return 1 / 0\n", {}, r"ZeroDivisionError.*\n.*line 7\n    return 1 / 0"),
        ("import json\ndef problem():\n    json.loads('{')\n", {}, r"JSONDecodeError.*\n.*line 8\n    json.loads"),
        ("def problem():\n    return problem()\n", {}, r"RecursionError.*\n.*line 7"),
        ("def problem():\n    hc.Problem(1)\n", {}, r"^Problem takes an equation.*\n.*line 7\n    hc.Problem\(1\)$"),
        ("def Problme(): pass\n", {}, "defines no `problem`. Did you mean 'Problme'"),
        ("problem = 3\n", {}, "not a value of type int"),
        ("def problem():\n    projection(2, 1)\n", {}, r"returns nothing.*\n.*line 6\n    def problem"),
        (GOOD, {"degre": 2}, "no parameter 'degre'. Did you mean 'degree'. Its parameters are dim, degree"),
        ("problem = projection(2, 1)", {"k": 2}, "It takes no parameters"),
        ("def problem(k): pass\n", {}, "'k' has no default"),
        ("\0", {}, "not Python text"),
    ],
)
def test_a_mistake_is_a_form_error_at_the_users_line(form, text, parameters, message):
    with pytest.raises(FormError, match=message):
        load_problem(form(text), parameters)


def test_what_is_no_form_file_is_refused(form, tmp_path):
    form(GOOD, "poisson.py")
    for source, message in [(tmp_path / "poison.py", "mean 'poisson.py'"), (tmp_path, "Cannot read"), (3, "not int")]:
        with pytest.raises(FormError, match=message):
            load_problem(source)


def test_edits_to_a_form_and_its_neighbours_are_seen_at_once(form, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    path_before = list(sys.path)
    for dim, k in [(2, 1), (3, 1), (3, 2)]:
        form(f"DIM = {dim}\n", "settings/__init__.py")
        form(f"K = {k}\n", "settings/degree.py")
        text = (
            "import settings\ndef problem():\n    from settings.degree import K\n    return projection(settings.DIM, K)"
        )
        expected = load_problem(form(f"problem = projection({dim}, {k})"))
        assert load_problem(form(text)).signature == expected.signature
    assert not list(tmp_path.rglob("__pycache__"))
    assert "settings" not in sys.modules and sys.path == path_before


def test_two_folders_keep_their_own_neighbours(form):
    for dim in (2, 3):
        form(f"DIM = {dim}\n", f"{dim}/common.py")
        assert load_problem(form("from common import DIM\nproblem = projection(DIM, 1)", f"{dim}/form.py")).dim == dim


def test_an_error_in_a_neighbour_shows_its_present_line(form):
    for line in ("x = [][1]", "x = {}[2]", "x = = 333"):
        form(line, "common.py")
        with pytest.raises(FormError) as caught:
            load_problem(form("import common"))
        assert str(caught.value).endswith(f"common.py, line 6\n    {line}")


def test_a_form_file_is_a_proper_module_but_not_main(form):
    text = """import dataclasses
@dataclasses.dataclass
class Settings:
    dim: "int" = 3
if __name__ == "__main__":
    raise RuntimeError
problem = projection(Settings().dim, 1)
"""
    assert load_problem(form(text)).dim == 3
