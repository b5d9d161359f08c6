"""Start the checks under mpiexec. `make test-mpi` sets up MPI and PETSc, and switches these tests on."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from shared_files import ROOT

pytestmark = pytest.mark.skipif(not os.environ.get("HYBRIDC_TEST_MPI"), reason="run by `make test-mpi`")
HERE = Path(__file__).parent
# Where ranks outnumber cores, those that wait must sleep.
SETTINGS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}


def mpiexec(ranks, *arguments, cwd=ROOT, **environment):
    """Returns the output. `-m mpi4py` ends all ranks when one of them fails."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=cwd, env={**os.environ, **SETTINGS, **environment}, **pipes) as run:
        try:
            output = run.communicate(timeout=600)[0]
        except subprocess.TimeoutExpired:
            run.send_signal(signal.SIGTERM)
            pytest.fail(f"The ranks hang.\n{run.communicate()[0]}")
    assert run.returncode == 0, output
    return output


def check(ranks, *files):
    options = "-q", "-x", "--tb=short", "-p", "no:cacheprovider", "-W", "error::hybridc_runtime.errors.HybridcWarning"
    assert mpiexec(ranks, "-m", "pytest", *options, *(HERE / name for name in files)).count(" passed") == ranks


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_every_method_gives_the_serial_errors(ranks):
    check(ranks, "check_methods.py")


def test_petsc_in_one_process():
    check(1, "check_solvers.py", "check_one_process.py")


def test_solvers_on_two_ranks():
    check(2, "check_solvers.py")


def test_factors_eigenvalues_and_verdicts_on_three_ranks():
    check(3, "check_like_one_process.py")


def test_data_files_and_failures_on_three_ranks():
    check(3, "check_data.py", "check_files.py", "check_failures.py")


def test_time_steps_gradients_spaces_and_saving_on_three_ranks():
    check(3, "check_time.py", "check_spaces.py")


def test_every_feature_with_mpi():
    pairs = ROOT / "tests" / "combinations" / "check_pairs.py"
    output = mpiexec(3, "-m", "pytest", "-q", "-x", "--tb=short", "-p", "no:cacheprovider", pairs, "-k", "MPI")
    assert output.count(" passed") == 3 and "skipped" not in output


def test_the_benchmark_runs():
    command = [sys.executable, ROOT / "benchmarks" / "mpi.py", "--size", "4", "--repeats", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "| L2 error |" in done.stdout, done.stdout + done.stderr


def test_one_cold_compile_serves_all_ranks(tmp_path):
    compiler, log, script = tmp_path / "cc", tmp_path / "log", tmp_path / "script.py"
    compiler.write_text(f'#!/bin/sh\necho "$@" >> {shlex.quote(str(log))}\nexec cc "$@"\n')
    compiler.chmod(0o755)
    script.write_text(
        "from mpi4py import MPI\nimport hybridc as hc\n"
        f"poisson = hc.compile({str(ROOT / 'examples' / 'poisson_hho.py')!r}, k=0)\n"
        "print(poisson.Solver(hc.meshes.unit_square(3), comm=MPI.COMM_WORLD).solve(f=1, g=0).info.linear_solver)\n"
    )
    output = mpiexec(3, script, "-ksp_type", "bcgs", CC=str(compiler), HYBRIDC_CACHE_DIR=str(tmp_path / "cache"))
    assert output.count("petsc (bcgs, gamg)") == 3  # PETSc reads the command line too
    calls = [line.split() for line in log.read_text().splitlines()]
    sources = [Path(word).name for call in calls for word in call if word.endswith(".c") and "objects" in word]
    assert sources and len(sources) == len(set(sources))
    assert sum("-shared" in call for call in calls) == 2  # the form's library, and that of the sparse products


def test_the_manuals_script_runs(tmp_path):
    page = (ROOT / "docs" / "mpi.md").read_text()
    (tmp_path / "run.py").write_text("# run.py" + page.split("```text\n# run.py")[1].split("```")[0])
    shutil.copy(ROOT / "examples" / "poisson_hho.py", tmp_path)
    assert mpiexec(2, "run.py", cwd=tmp_path).count("unknowns") == 1
    assert (tmp_path / "u.pvtu").exists()
