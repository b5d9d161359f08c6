"""What users of the default install see."""

import subprocess
import sys
from pathlib import Path

import pytest
from exact_solutions import example
from shared_files import ROOT

import hybridc as hc

SCRIPT = """
import sys
import hybridc as hc
poisson, mesh = hc.compile("examples/poisson_hho.py", dim=2, k=1), hc.meshes.unit_square(2)
poisson.Solver(mesh).solve(f=1, g=0)
assert not [name for name in sys.modules if name.startswith(("mpi4py", "petsc", "pymetis", "hybridc_runtime.parallel"))]
sys.modules["mpi4py"] = None
try:
    poisson.Solver(mesh, linear_solver="petsc")
except hc.DataError as error:
    print(error)
"""


def test_mpi_is_loaded_only_on_request_and_its_absence_is_explained():
    output = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "needs mpi4py" in output and "extra `mpi`" in output


def test_petsc_options_are_not_ignored():
    with pytest.raises(hc.DataError, match="petsc_options need"):
        example("poisson_hho", dim=2, k=1).Solver(hc.meshes.unit_square(2), petsc_options={"ksp_rtol": 0.1})


def test_a_partitioned_mesh_needs_a_communicator():
    with pytest.raises(hc.MeshError, match="comm=comm"):
        hc.read_mesh(Path(__file__).with_name("format_1.hcparts"))
