"""What users import: its types, and how it travels between processes."""

import copy
import multiprocessing
import os
import pickle
import subprocess
import sys

import pytest
from shared_files import ROOT

import hybridc as hc
from hybridc.jit import write_package

FORM = """
import hybridc as hc

def problem(k=1):
    domain = hc.Domain(2)
    V, f = hc.CellSpace(domain, k), hc.Coefficient(domain, "f")
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    return hc.Problem(u * v * hc.dx == (f + 1) * v * hc.dx, outputs={"most": hc.max_value(f, u), "mass": u * hc.dx})
"""
SCRIPT = """
import hybridc as hc
import hybridc_runtime
import projection

compiled: hc.CompiledProblem = hc.compile("form.py")
solver: hc.Solver = compiled.Solver(hc.meshes.unit_square(2))
solution: hc.Solution = solver.solve(f=1.0)
field: hc.Field = 2 * solution["u"] - solution["most"]
total: float = solution["mass"] + solution["mass"].per_cell.sum() + solution["u"].l2_error(0) + solution.info.unknowns
space: hc.Space = hc.CellSpace(hc.Domain(2), 1)
expr: hc.Expr = hc.sin(hc.TrialFunction(space))
compiled.Solvr  # wrong
solver.slove()  # wrong
solution.wrte("u.vtu")  # wrong
solution["u"].l2_eror(0)  # wrong
hc.meshes.unit_sqare(2)  # wrong
projection.Solver(hybridc_runtime.meshes.unit_square(2)).solve(f=1.0).write("u.vtu")
projection.Solver(hybridc_runtime.read_mesh("a.msh")).slove()  # wrong
hybridc_runtime.load("u.npz").wrte("u.vtu")  # wrong
"""


@pytest.fixture(scope="module")
def form_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("form") / "projection.py"
    path.write_text(FORM)
    return path


def test_mypy_finds_misspelt_methods_and_nothing_else(form_file, tmp_path):
    write_package(form_file, {}, tmp_path)
    (tmp_path / "script.py").write_text(SCRIPT)
    options = ["--ignore-missing-imports", "--follow-imports=silent", f"--cache-dir={ROOT / 'build' / 'mypy-user'}"]
    environment = {**os.environ, "MYPYPATH": os.pathsep.join([str(ROOT), str(ROOT / "runtime")])}
    command = [sys.executable, "-m", "mypy", *options, "script.py"]
    report = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    found = [int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line]
    assert found == [number for number, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line], report


def test_a_compiled_problem_is_still_a_module(form_file, monkeypatch):
    compiled = hc.compile(form_file)
    monkeypatch.setitem(sys.modules, "projection", compiled)
    from projection import Solver

    solution = Solver(hc.meshes.unit_square(1)).solve(f=0)
    assert isinstance(compiled, hc.CompiledProblem) and compiled.__name__ == "projection"
    assert issubclass(Solver, hc.Solver) and isinstance(solution, hc.Solution) and isinstance(solution["u"], hc.Field)
    assert hc.compile(form_file).Solver is Solver is copy.deepcopy(compiled).Solver


def test_problems_and_solutions_go_to_other_processes(form_file):
    compiled, mesh = hc.compile(form_file), hc.meshes.unit_square(2)
    solution = compiled.Solver(mesh).solve(f=2.0)
    work = "compiled.Solver(solution.mesh).solve(f=solution['most']), compiled.parameters"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        again, parameters = pool.apply(eval, (work, {"compiled": compiled, "solution": solution}))
    for twin in (again, copy.deepcopy(again), pickle.loads(pickle.dumps(again))):
        assert twin["most"].integrate() == pytest.approx(4) == twin["mass"].per_cell.sum()
        assert twin["u"].mesh is twin.mesh and not twin["u"].coefficients.flags.writeable
    assert parameters == {"k": 1}


@pytest.mark.filterwarnings("error")
def test_an_output_is_fed_back_for_many_steps(form_file):
    solver, history, sizes = hc.compile(form_file).Solver(hc.meshes.unit_square(2)), lambda x: x[0], []
    for step in range(150):
        history = solver.solve(f=history)["most"]
        if step in (30, 149):
            sizes.append(len(pickle.dumps(history)))
    assert sizes[1] <= sizes[0] and history([0.3, 0.8]) == pytest.approx(150.3, rel=1e-12)


def test_windows_is_pointed_to_wsl():
    script = "import sys; sys.platform = 'win32'; import hybridc"
    assert "WSL" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
