"""A fork after a solve finds no threads, of which Python would warn."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, threading
import hybridc as hc
from hybridc_runtime import progress
from hybridc_runtime.assembly import threads

progress._SECONDS_BEFORE_SHOWING, threads._IDLE_SECONDS, threads._SMALLEST_TASK = 0, 100, 1e4
V = hc.CellSpace(hc.Domain(2), 1)
u, v = hc.TrialFunction(V), hc.TestFunction(V)
compiled = hc.compile(hc.Problem(u * v * hc.dx == v * hc.dx))
for method in ("direct", "iterative", "direct"):
    solver = compiled.Solver(hc.meshes.unit_square(70, "quad"), threads=3, condense=False, linear_solver=method)
    assert abs(solver.solve()["u"].integrate() - 1) < 1e-9
    assert threading.active_count() > 1
    if not (child := os.fork()):
        os._exit(0)
    assert len(os.listdir("/proc/self/task")) == 1, threading.enumerate()
    os.waitpid(child, 0)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="only Linux lists the threads")
def test_no_thread_outlives_a_fork():
    settings = {**os.environ, "HYBRIDC_PROGRESS": "1", "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, "-c", SCRIPT], env=settings, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr[-2000:]
