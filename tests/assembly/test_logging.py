"""What the logger "hybridc" tells."""

import logging
import os
import re
import subprocess
import sys

import pytest
import sympy

import hybridc as hc
from hybridc import dx

pytestmark = pytest.mark.usefixtures("quick_builds")

MESH = hc.meshes.unit_square(1)
SPACE = hc.CellSpace(hc.Domain(2), 0)
u, v, f = hc.TrialFunction(SPACE), hc.TestFunction(SPACE), hc.Coefficient(hc.Domain(2), "f")
SCRIPT = """
import logging, sys
import hybridc as hc

if sys.argv[1:]:
    logging.basicConfig(format="%(name)s %(levelname)s %(message)s")
    logging.getLogger("hybridc").setLevel(logging.INFO)
V = hc.CellSpace(hc.Domain(2), 0)
u, v = hc.TrialFunction(V), hc.TestFunction(V)
hc.compile(hc.Problem(u * v * hc.dx == v * hc.dx))
"""


def test_builds_and_the_cache(tmp_path):
    (tmp_path / "form.py").write_text(SCRIPT)
    environment = {**os.environ, "HYBRIDC_CACHE_DIR": str(tmp_path / "cache")}

    def log(*arguments):
        command = [sys.executable, tmp_path / "form.py", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr

    cold, warm = log("verbose"), log("verbose")
    assert "hybridc INFO Built the C code of the form at form.py:10: " in cold and "INFO Built the library" in cold
    assert "Found" not in cold and "Built" not in warm
    assert re.findall(r"Found the (C code|library) .* in the cache", warm) == ["C code", "library"]
    assert log() == ""


def test_each_newton_step(caplog):
    solver = hc.compile(hc.Problem((hc.exp(u) - f) * v * dx == 0)).Solver(MESH)
    with caplog.at_level(logging.INFO, "hybridc"):
        solver.solve(f=100)
    assert "Newton" not in caplog.text
    with caplog.at_level(logging.DEBUG, "hybridc"):
        history = solver.solve(f=100).info.residual_history
    steps = re.findall(r"Newton step (\d+) starts from a residual of (\S+)\.$", caplog.text, re.MULTILINE)
    assert len(steps) > 2
    assert steps == [(str(i + 1), f"{residual:.3e}") for i, residual in enumerate(history[: len(steps)])]
    assert "The line search took" in caplog.text and "converged" in caplog.text


def test_each_rejected_time_step(caplog):
    solver, t = hc.compile(hc.Problem((hc.Dt(u) + u - f) * v * dx == 0)).Solver(MESH), sympy.Symbol("t")
    with caplog.at_level(logging.INFO, "hybridc"):
        (last,) = solver.steps({}, [0, 1], hc.schemes.DIRK(2, tolerance=1e-3), f=1 + sympy.tanh(200 * (t - 0.55)) / 2)
    rejections = [message for message in caplog.messages if message.startswith("Rejected the time step of ")]
    assert len(rejections) == last.info.rejected_steps > 0
    assert all(message.endswith("above the tolerance.") for message in rejections)
