"""Runs each example's script once, from a copy of the files that `hybridc init` writes."""

import runpy
from functools import cache
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

from hybridc.cli import main

BORROWED = {"magnetostatics_ddr": ["maxwell_eigen_ddr"], "stokes_pressure_robust": ["stokes_hho"]}


@pytest.fixture(scope="session")
def script(tmp_path_factory):
    """script(name) gives the variables that run_<name>.py ends with, and the `folder` it ran in."""

    @cache
    def run(name):
        folder, files = tmp_path_factory.mktemp(name), [name, f"run_{name}", *BORROWED.get(name, ())]
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            main(["init", name])
            assert {path.name for path in folder.iterdir()} == {f"{each}.py" for each in files}
            patch.syspath_prepend(folder)
            variables = runpy.run_path(f"run_{name}.py", run_name="__main__")
        plt.close("all")
        assert (folder / f"{name}.png").exists() and list(folder.glob(f"{name}*.vtu"))
        return SimpleNamespace(**variables, folder=folder)

    return run
