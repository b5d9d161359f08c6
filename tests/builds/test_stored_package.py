"""format_N/ holds a package as the first release of that format wrote it, less its library. None is regenerated."""

import platform
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import hybridc as hc

IS_X86 = platform.machine() == "x86_64"


def test_a_package_of_format_1_rebuilds_itself_and_solves(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDC_CFLAGS", "-D__builtin_ia32_sqrtpd256=removed_in_clang_22 -mno-avx512f" * IS_X86)
    folder = shutil.copytree(Path(__file__).parent / "format_1" / "layers", tmp_path / "layers")
    package = runpy.run_path(str(folder / "__init__.py"))
    assert package["parameters"] == {"k": 1}
    mesh = hc.meshes.unit_square(4)
    mesh.tag_facets("seam", lambda x: x[0] == 0.5)
    mesh.tag_cells("soft", lambda x: x[0] < 0.5)
    mesh.tag_cells("hard", lambda x: x[0] > 0.5)

    def exact(x):
        """The flux is 2 - x before the seam and 1 - x after it."""
        t = np.minimum(x[0], 0.5)
        return 2 * t - t**2 / 2 + ((x[0] - x[0] ** 2 / 2) - (t - t**2 / 2)) / 4

    for method in ("direct", "iterative"):
        solver = package["Solver"](mesh, linear_solver=method, threads=2)
        for _ in range(2):
            solution = solver.solve(f=lambda x: 1 + 0 * x[0], kappa={"soft": 1, "hard": 4})
            assert solution["u"].l2_error(exact) < 1e-11
            assert solution["end"] == pytest.approx(exact([1.0]))
            assert solution["capped"]([[0.1, 0.9], [0.5, 0.5]]) == pytest.approx([exact([0.1]), 0.25])


def test_a_package_of_format_2_rebuilds_itself_and_steps(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDC_CFLAGS", "-O0")
    folder = shutil.copytree(Path(__file__).parent / "format_2" / "ageing", tmp_path / "ageing")
    mesh = hc.meshes.unit_square(2)
    mesh.tag_cells("live", lambda x: x[0] < 0.5)
    solver = runpy.run_path(str(folder / "__init__.py"))["Solver"](mesh)
    exact = (1 - np.exp(-1)) / 2  # u = x (1 - exp(-2 t)) at t = 1/2, integrated
    for scheme in (hc.schemes.DIRK(4, dt=0.05), hc.schemes.IMEX(3, dt=0.01), hc.schemes.RK(4, dt=0.05)):
        (solution,) = solver.steps({}, [0, 0.5], scheme, f=lambda x: 2 * x[0])
        assert solution["total"] == pytest.approx(exact, rel=1e-4) == solution["peak"].integrate()
        assert solution["w"].integrate() == pytest.approx(exact / 8, rel=1e-4)


def test_a_package_of_format_3_rebuilds_itself_and_follows_a_curve(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDC_CFLAGS", "-O0")
    folder = shutil.copytree(Path(__file__).parent / "format_3" / "rim", tmp_path / "rim")
    hexagon = hc.Mesh.from_polygons([[np.cos(t), np.sin(t)] for t in np.arange(6) * np.pi / 3], [range(6)])
    disk = hc.meshes.refine(hexagon.curved("boundary", lambda x: x[0] ** 2 + x[1] ** 2 - 1))
    solver = runpy.run_path(str(folder / "__init__.py"))["Solver"](disk)
    solution = solver.solve(f=0, total=solver.solve(f=lambda x: x[0] ** 2)["total"])
    assert (solution["u"].integrate(), solution["turn"]) == pytest.approx((np.pi / 4, 2 * np.pi))
