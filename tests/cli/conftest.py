"""Runs the command line in this process, in an empty folder."""

import shlex
import shutil

import pytest
from shared_files import ROOT

from hybridc.cli import main


class CommandLine:
    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        self.out, self.err = self._capsys.readouterr()
        return status

    def __call__(self, line):
        """What a command that succeeds prints."""
        assert self.run(line) == 0, self.err
        return self.out

    def refusal(self, line):
        """What a command that fails says."""
        assert self.run(line) in (1, 2)
        assert "Traceback" not in self.err
        return self.err


@pytest.fixture
def hybridc(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "projet d'été"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return CommandLine(capsys)


@pytest.fixture
def forms(hybridc):
    for name in ("poisson_hho", "elasticity_hho", "stokes_hho", "poisson_hdg"):
        shutil.copy(ROOT / "examples" / f"{name}.py", ".")
