"""Fixtures for tests that watch the C compiler being run."""

import os
import shlex
import shutil
import subprocess
import sys

import pytest


@pytest.fixture(autouse=True)
def cache_dir(tmp_path, monkeypatch):
    """Every test starts with a cold cache, in a folder whose name is awkward."""
    folder = tmp_path / "caché d'été"
    monkeypatch.setenv("HYBRIDC_CACHE_DIR", str(folder))
    monkeypatch.delenv("HYBRIDC_CFLAGS", raising=False)
    monkeypatch.delenv("CC", raising=False)
    return folder


class WatchedCompiler:
    """A script in CC that notes its arguments, runs `before`, and then runs the real compiler."""

    def __init__(self, folder, before):
        self.path, self.log = folder / "watched cc", folder / "compiler.log"
        self.log.write_text("")
        real = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
        self.path.write_text(f'#!/bin/sh\necho "$*" >>{shlex.quote(str(self.log))}\n{before}\nexec {real} "$@"\n')
        self.path.chmod(0o755)

    def runs(self, containing=""):
        return [line for line in self.log.read_text().splitlines() if containing in line]


@pytest.fixture
def watch_compiler(tmp_path, monkeypatch):
    def install(before=""):
        compiler = WatchedCompiler(tmp_path, before)
        monkeypatch.setenv("CC", str(compiler.path))
        return compiler

    return install


@pytest.fixture
def python():
    """Runs a script in a new process and returns what it printed."""

    def run(script, **environment):
        variables = {**os.environ, **{name: str(value) for name, value in environment.items()}}
        result = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    return run
