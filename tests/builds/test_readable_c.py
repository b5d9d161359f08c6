"""The generated C speaks of the user's fields, operators and lines."""

import pytest

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
FORM = """import hybridc as hc
from hybridc import dF, dot, dx, grad

domain = hc.Domain(2)
U = hc.MixedSpace(**{{{name!r}: hc.CellSpace(domain, 1)}}, uF=hc.FacetSpace(domain, 0))
(uT, uF), (vT, vF), n = hc.TrialFunctions(U), hc.TestFunctions(U), hc.FacetNormal(domain)

def R(r, w, uT, uF):
    return [dot(grad(r), grad(w)) * dx == uF * dot(grad(w), n) * dF, r * dx == uT * dx]
R.__name__ = {operator!r}
R = hc.local_operator(hc.CellSpace(domain, 2, zero_mean=False))(R)

a = dot(grad(R(uT, uF)), grad(R(vT, vF))) * dx + (uT - uF) * (vT - vF) * dF
problem = hc.Problem(a == hc.Coefficient(domain, {name!r}) * vT * dx, bcs=[hc.DirichletBC(uF, 0)])
"""


def test_the_c_cites_the_form_file_and_follows_a_moved_line_without_a_build(tmp_path, monkeypatch):
    path = tmp_path / "method.py"
    for blank_lines in (0, 5):
        path.write_text("\n" * blank_lines + FORM.format(name="heat", operator="R"))
        text = (hc.compile(path).source_dir / "kernels.c").read_text()
        assert f"/* Factor the left side of R, method.py:{11 + blank_lines} */\n        vec *const R_lhs =" in text
        assert f"/* Matrix block heat, uF, method.py:{13 + blank_lines} */" in text
        assert "R_of_uF" in text and "heat_moments" in text
        monkeypatch.setattr("hybridc_runtime.native.build._compile_and_link", None)


@pytest.mark.parametrize(("name", "operator"), [("*/ @(99) \\", "int"), ("hc_kernel", "9 é"), ("M", "HC")])
def test_any_name_stays_text(tmp_path, name, operator):
    path = tmp_path / "it's *.py"
    path.write_text(FORM.format(name=name, operator=operator), encoding="utf-8")
    assert hc.compile(path).Solver(hc.meshes.unit_square(2)).solve(**{name: 1})[name].integrate() > 0
