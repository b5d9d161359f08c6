"""hybridc init, compile, inspect, solve and converge, on the shipped examples."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from shared_files import ROOT

import hybridc as hc

pytestmark = pytest.mark.usefixtures("forms")

EIGENPROBLEM = """from poisson_hho import hc
def problem(dim=2):
    space = hc.CellSpace(hc.Domain(dim), 0)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    x = hc.SpatialCoordinate(hc.Domain(dim))
    return hc.Eigenproblem((x[0] + 10 * x[1]) * u * v * hc.dx, u * v * hc.dx)
"""


def last_rates(table):
    lines = [line.split() for line in table.splitlines()]
    last = [words for words in lines if words[0].isdigit()][-1]
    return dict(zip(lines[0][3::2], map(float, last[4::2])))


def number_after(label, text):
    return float(text.split(label)[1].split()[0])


def test_init_writes_a_script_that_runs(hybridc):
    hybridc("init elasticity_hho -o new")
    assert Path("new/elasticity_hho.py").read_bytes() == (ROOT / "examples" / "elasticity_hho.py").read_bytes()
    runpy.run_path("new/run_elasticity_hho.py", run_name="__main__")
    assert len(list(Path().rglob("*.vtu"))) == 1


def test_init_writes_every_example_that_it_lists(hybridc):
    names = [line.split()[0] for line in hybridc("init").splitlines()]
    assert {"poisson_hho", "stokes_hho", "optimal_control_hho"} <= set(names)
    for name in names:
        hybridc(f"init {name} -o {name}")
        assert "hybridc" in Path(name, f"run_{name}.py").read_text(encoding="utf-8")


def test_init_never_overwrites(hybridc):
    hybridc("init poisson_hho")
    Path("run_poisson_hho.py").unlink()
    Path("poisson_hho.py").write_text("mine")
    assert "differs" in hybridc.refusal("init poisson_hho")
    assert Path("poisson_hho.py").read_text() == "mine" and not Path("run_poisson_hho.py").exists()


def test_compile_writes_a_package_that_needs_only_the_runtime(hybridc):
    hybridc("compile poisson_hho.py -D k=1 -o 'out é'")
    script = """import sys, poisson_hho
from hybridc_runtime.mesh import meshes
solution = poisson_hho.Solver(meshes.voronoi_square(3)).solve(f=-2, g=lambda x: x[0] ** 2)
print(poisson_hho.parameters, solution["u"].l2_error(lambda x: x[0] ** 2) < 1e-11, "hybridc" in sys.modules)"""
    environment = {**os.environ, "CC": "false", "HYBRIDC_CACHE_DIR": os.path.abspath("empty")}
    result = subprocess.run(
        [sys.executable, "-c", script], cwd="out é", env=environment, capture_output=True, text=True
    )
    assert result.stdout == "{'dim': 2, 'k': 1} True False\n", result.stderr


def test_inspect_prints_each_stage_without_a_compiler(hybridc, monkeypatch):
    monkeypatch.setenv("CC", "false")
    everything = hybridc("inspect poisson_hho.py -D k=0")
    assert all(f"= {title} =" in everything for title in ("form", "integrands", "algebra", "c"))
    c = hybridc("inspect poisson_hho.py -D k=0 --stage c")
    assert "#include" in c and c in everything and "= form =" not in c


def test_solve_writes_the_solution(hybridc):
    hybridc("mesh make voronoi_square 3 -o mesh.vtu")
    hybridc("solve poisson_hho.py --mesh mesh.vtu --set f=-2 --set g=x^2+y -o u.npz")
    assert hc.load("u.npz")["u"]([0.3, 0.4]) == pytest.approx(0.49)
    hybridc("solve poisson_hho.py --mesh mesh.vtu --set f=1 'g={left: 1, (right, top, bottom): 0}' -o u.vtu")
    assert b'Name="u"' in Path("u.vtu").read_bytes()


def test_solve_takes_the_dimension_from_the_mesh(hybridc):
    printed = hybridc("solve poisson_hho.py -D k=0 --mesh unit_cube:2,hex --exact -z+x --linear-solver direct")
    assert "in 3D" in printed and number_after("L2(u)", printed) < 1e-12


def test_solve_finds_eigenvalues(hybridc):
    Path("eigen.py").write_text(EIGENPROBLEM)
    printed = hybridc("solve eigen.py --mesh unit_square:4,quad --eigenpairs 2 -o mode.vtu")
    assert [number_after(f"eigenvalue {n}", printed) for n in (1, 2)] == pytest.approx([1.375, 1.625])
    assert sorted(path.name for path in Path().glob("*.vtu")) == ["mode-1.vtu", "mode-2.vtu"]


def test_converge_uses_manufactured_data_and_plots(hybridc):
    table = hybridc("converge poisson_hho.py --exact 'sin(pi*x)*exp(y)' --levels 2 --plot rates.png")
    assert last_rates(table) == pytest.approx({"L2(u)": 3, "H1(u)": 2}, abs=0.25)
    assert Path("rates.png").read_bytes().startswith(b"\x89PNG")


def test_converge_derives_data_by_calculus(hybridc):
    Path("bare.py").write_text("from poisson_hdg import problem")
    table = hybridc(
        "converge bare.py --exact 'exp(x*y)' --exact 'flux=-grad(u)' --set 'f=div(flux)' g=u "
        "--mesh unit_square:4 unit_square:12"
    )
    assert last_rates(table) == pytest.approx({"L2(u)": 3, "H1(u)": 2, "L2(flux)": 2, "H1(flux)": 1}, abs=0.2)


def test_manufactured_sees_the_constants_that_are_set(hybridc):
    table = hybridc("converge elasticity_hho.py --exact '[sin(x*y), exp(x)]' --set lam=7 mu=2 --sizes 6 12")
    assert last_rates(table)["L2(u)"] == pytest.approx(3, abs=0.3) and not hybridc.err


def test_a_pressure_is_compared_up_to_its_mean(hybridc):
    printed = hybridc("solve stokes_hho.py --mesh voronoi_square:3 --exact 'u=curl(x^2*y)' --exact p=x+5")
    assert number_after("L2(p)", printed) < 1e-10 and "minus its mean" in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init poison_hho", "Did you mean 'poisson_hho'"),
        ("compile missing.py", "does not exist"),
        ("compile poisson_hho.py -D kk=2", "Did you mean 'k'"),
        ("compile poisson_hho.py -D k", "NAME=VALUE"),
        ("compile poisson_hho.py -D k=two", "poisson_hho.py, line"),
        ("compile poisson_hho.py -D k=1 -D k=2", "twice"),
        ("compile poisson_hho.py -o stokes_hho.py", "Cannot write"),
        ("solve poisson_hho.py --mesh unit_square:2 --set f=1", "--set g=..."),
        ("solve poisson_hho.py --mesh unit_square:2 --set F=1 g=0", "Did you mean 'f'"),
        ("solve poisson_hho.py --mesh unit_square:2 --set k=2", "use -D k="),
        ("solve poisson_hho.py --mesh unit_square:2 --set f=[1,2] g=0", "shape"),
        ("solve poisson_hho.py --mesh unit_square:2 --set f=1 g={lft:0}", "'left'"),
        ("solve poisson_hho.py --mesh unit_square:2 --set 'f=log(x-2)' g=0", "NaN"),
        ("solve poisson_hho.py --mesh unit_square:2 -D dim=3", "mesh is in 2D"),
        ("solve poisson_hho.py --mesh unit_square:2 -o u.txt", ".vtu"),
        ("solve poisson_hho.py --mesh unit_square:2 --exact x --eigenpairs 2", "Eigenproblem"),
        ("solve poisson_hho.py --mesh unit_square:2 --threads 0", "at least 1"),
        ("converge poisson_hho.py", "needs the exact solution"),
        ("converge poisson_hho.py --exact w=x", "no field named 'w'"),
        ("converge poisson_hho.py --exact x --plot a.doc", ".png"),
        ("converge poisson_hho.py --exact x --mesh unit_square:2 --levels 2", "free n"),
        ("converge elasticity_hho.py --exact x", "Write a vector as [a, b]"),
        ("converge stokes_hho.py --exact [y,x]", "Add --exact p="),
    ],
)
def test_mistakes(hybridc, line, message):
    assert message in hybridc.refusal(line)
