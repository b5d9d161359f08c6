"""Every benchmark runs in its short form. `make test-benchmarks` installs NGSolve and runs this file."""

import subprocess
import sys

import pytest
from shared_files import ROOT

FOLDER = ROOT / "benchmarks"
# The command, and words from the last thing that it prints.
RUNS = {
    "run.py": "Wrote",
    "curved.py": "k = 3: straight",
    "cylinder.py": "The drag is off by",
    "iterations.py": "1e8, tetrahedra",
    "iterations.py --large": "elasticity_hho",
    "meshes.py": "read faulted.grdecl",
    "rates_in_3d.py": "navier_stokes_hho",
}
STARTED_BY_RUN_PY = {"job_hybridc.py", "job_ngsolve.py", "open_hybridc.py", "open_ngsolve.py", "measurements.py"}
STARTED_BY_THE_MPI_TESTS = {"mpi.py"}


@pytest.mark.parametrize("command", RUNS)
def test_short_form(command, tmp_path, quick_builds):
    script, *flags = command.split()
    arguments = [sys.executable, FOLDER / script, *flags, "--short"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0 and RUNS[command] in done.stdout, done.stdout + done.stderr


def test_no_script_is_left_out():
    scripts = {path.name for path in FOLDER.glob("*.py") if '"__main__"' in path.read_text(encoding="utf-8")}
    assert scripts == {command.split()[0] for command in RUNS} | STARTED_BY_RUN_PY | STARTED_BY_THE_MPI_TESTS
