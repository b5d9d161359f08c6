"""Readers that rest on a compiled library. A damaged file can crash one, so they run in a process of their own."""

from __future__ import annotations

import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from hybridc_runtime.errors import HybridcError, MeshError
from hybridc_runtime.io.elements import Elements

_CHILD = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {} import serve; serve(sys.argv[1])"
_VTK_LOG = r"\b%s\| (?:\w+ \(0x\w+\): )?([^\n]*(?:\n(?!\d{4}-)[^\n]+)?)"
_HARMLESS = re.compile(r"(?i)(no|could not open) data file")  # Fluent's results


def is_installed(*modules: str) -> bool:
    """It does not load a heavy package to find out."""
    try:
        return all(find_spec(module) for module in modules)
    except (ImportError, ValueError):
        return False


def require(extra: str, *modules: str, error: type[HybridcError] = MeshError) -> None:
    """Say what to install."""
    if is_installed(*modules):
        return
    packages = " ".join(module for module in modules if module != "vtkmodules")
    raise error(f"this needs the extra `{extra}`: pip install 'hybridc[{extra}]', or pip install {packages}")


def in_own_process(reader: Callable[[Path], Elements], path: Path) -> Elements:
    if not path.exists():
        raise MeshError("there is no such file")
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "elements")
        request = pickle.dumps(sys.path) + pickle.dumps((reader.__module__, reader.__name__, path.absolute()))
        command = [sys.executable, "-c", _CHILD.format(__name__), os.fspath(answer)]
        run = subprocess.run(command, input=request, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=False)
        log = re.sub(r"\x1b\[[0-9;]*m", "", run.stderr.decode(errors="replace"))
        if complaint := re.search(_VTK_LOG % "ERR", log):  # VTK reports an error and goes on with what it has
            raise MeshError(f"VTK cannot read it: {' '.join(complaint[1].split())[:300]}")
        if run.returncode:
            raise MeshError(
                f"it is damaged or cut short: its reader stopped with status {run.returncode}. {log[-300:]}".strip()
            )
        with answer.open("rb") as file:
            result = pickle.load(file)
    if isinstance(result, str):
        raise MeshError(result)
    notes = (" ".join(note.split())[:200] for note in re.findall(_VTK_LOG % "WARN", log))
    result.leave_out("parts of which VTK says", (note for note in notes if not _HARMLESS.search(note)))
    return result


def serve(answer: str) -> None:
    """The other process: store the elements, or the words of an error."""
    module, function, path = pickle.load(sys.stdin.buffer)
    try:
        result = getattr(import_module(module), function)(path)
    except MeshError as error:
        result = str(error)
    except Exception as error:  # each library has its own ways to fail
        result = f"it is damaged, cut short or of another format ({type(error).__name__}: {str(error)[:300]})"
    with open(answer, "wb") as file:
        pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
