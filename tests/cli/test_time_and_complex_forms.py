"""hybridc solve for forms that depend on time, and for complex ones."""

import math
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import pytest

import hybridc as hc

FORM = """
import hybridc as hc

def problem(dim, kind="decay"):
    domain = hc.Domain(dim, dtype=complex if kind == "complex" else float)
    V, f, c = hc.CellSpace(domain, 1), hc.Coefficient(domain, "f"), hc.Constant(domain, "c", default=2)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    rate = {"decay": hc.Dt, "ramp": lambda u: -hc.Time(domain), "complex": lambda u: 1j * u}[kind](u)
    return hc.Problem(hc.inner(rate + c * u - f, v) * hc.dx == 0, outputs={"y": u, "mean": u * hc.dx})
"""
GRID = (
    "SPECGRID\n1 1 1 /\nCOORD\n0 0 0 0 0 1  1 0 0 1 0 1  0 1 0 0 1 1  1 1 0 1 1 1 /\nZCORN\n4*0 4*1 /\nPORO\n0.25 /\n"
)
SOLVE = "solve form.py --mesh unit_square:1 "


@pytest.fixture(autouse=True)
def form(hybridc):
    Path("form.py").write_text(FORM)


def last_error(report):
    return float(report.split("error in L2(y)")[-1].split()[0])


def test_a_series_and_a_restart(hybridc):
    manufactured = SOLVE + '--exact "x*cos(t)" --set "f=diff(x*cos(t), t) + c*x*cos(t)" '
    assert last_error(hybridc(manufactured + "--initial u=x --until 1 --frames 2 -o u.pvd")) < 1e-4
    assert [step.get("timestep") for step in ElementTree.parse("u.pvd").iter("DataSet")] == ["0.5", "1.0"]
    hybridc(SOLVE + '--set f=0 --initial u=1 --until 0.5 --scheme "RK(4, dt=0.01)" -o half.npz')
    assert "t = 0.75" in hybridc(SOLVE + "--set f=0 --restart half.npz --until 1 --frames 2 -o end.npz")
    assert hc.load("end.npz")["mean"] == pytest.approx(math.exp(-2), rel=1e-4)


def test_time_without_a_derivative(hybridc):
    assert last_error(hybridc(SOLVE + '-D kind=ramp --set f=x --exact "(x + t)/2" --until 3 --frames 2')) < 1e-12


def test_data_from_the_mesh_file(hybridc):
    Path("box.grdecl").write_text(GRID)
    assert "PORO" in hybridc("mesh info box.grdecl")
    report = hybridc("solve form.py --mesh box.grdecl -D kind=ramp --set f=0 c=PORO --until 1 --frames 1")
    assert float(report.split("mean")[-1]) == pytest.approx(4)


def test_complex_formulas(hybridc):
    report = hybridc(SOLVE + '-D kind=complex --exact "x + inner(1, 2j)" --set "f=(c + 1j)*(x - 2j)"')
    assert last_error(report) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Add --until"),
        ("--until -1", "after 0"),
        ("--until 1 --scheme 'BFD(2, dt=1)'", "Did you mean 'BDF'"),
        ("--until 1 --scheme 'BDF(2, step=1)'", "dt= or tolerance="),
        ("--until 1 --initial w=1", "named 'w'"),
        ("-D kind=complex --until 1", "--until needs a form with"),
        ("-D kind=complex -o u.pvd", "series in time"),
    ],
)
def test_refusals(hybridc, options, message):
    assert message in hybridc.refusal(SOLVE + "--set f=0 " + options)
