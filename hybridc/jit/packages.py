"""Writes an importable package without touching anything that hybridc did not write."""

from __future__ import annotations

import json
import keyword
import os
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from string import Template
from typing import Any

from hybridc.jit.form_files import load_form
from hybridc.jit.sources import TEMPLATES, generated_sources
from hybridc_runtime.errors import CompileError
from hybridc_runtime.native import cache
from hybridc_runtime.native.package import RECORD, NewerFormat, package_files, read_record

_INIT = "__init__.py"
_MARK = b"# Written by `hybridc compile`"


def package_name(stem: str) -> str:
    """The nearest name that an import statement can spell."""
    name = "".join(c if f"_{c}".isidentifier() else "_" for c in unicodedata.normalize("NFKC", stem))
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"form_{name}"


def _refusal(path: Path) -> CompileError:
    return CompileError(f"{path} exists and hybridc did not write it. Move it away, or choose another folder with -o.")


def _own_files(folder: Path) -> Collection[str] | None:
    """What an earlier compile wrote in the folder; None if it wrote the folder but the list is lost."""
    if not os.path.lexists(folder) or (folder.is_dir() and not any(folder.iterdir())):
        return ()
    has_init = (folder / _INIT).is_file()
    if has_init and not (folder / _INIT).read_bytes().startswith(_MARK):
        raise _refusal(folder)
    try:
        record = read_record(folder)
    except NewerFormat:
        raise
    except CompileError:
        if has_init:
            return None
        raise _refusal(folder) from None
    return {_INIT, RECORD, record["library"]["file"], *record["sources"]}


def _install(folder: Path, files: Mapping[str, bytes]) -> None:
    own = _own_files(folder)
    if not folder.exists():
        with cache.scratch_folder(folder.parent) as scratch:
            (scratch / folder.name).mkdir()
            for name, content in files.items():
                (scratch / folder.name / name).write_bytes(content)
            (scratch / folder.name).rename(folder)
        return
    for name, content in files.items():
        path = folder / name
        if own is not None and name not in own and path.exists() and path.read_bytes() != content:
            raise _refusal(path)
    for name, content in files.items():  # the record is last: until then the old library still loads
        cache.write_atomically(folder / name, content)
    for name in set(own or ()) - set(files):
        (folder / name).unlink(missing_ok=True)


def _storable(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value))
    except (TypeError, ValueError):
        return repr(value)


def write_package(
    form_file: str | os.PathLike[str],
    parameters: Mapping[str, Any],
    directory: str | os.PathLike[str],
    curved: bool = False,
) -> Path:
    """Compile a form file into a package in `directory`, and return the package's folder.

    With `curved`, it holds the kernels for curved cells too.
    """
    form = load_form(form_file)
    problem = form.instantiate(parameters)
    folder = Path(directory, package_name(form.name))
    origin = {
        "file": Path(form_file).name,
        "parameters": {name: _storable(value) for name, value in form.with_defaults(parameters).items()},
        "signature": problem.signature,
        "source": form.text,
    }
    init = Template((TEMPLATES / "package_init.py.in").read_text(encoding="utf-8")).substitute(name=folder.name)
    try:
        _own_files(folder)  # refuse before the slow part
        generated = generated_sources(problem, curved)
        readable = problem.with_lines(generated.sources)
        files = package_files(generated.sources, generated.declarations, generated.manifest, origin, readable)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with cache.locked(folder.resolve().parent):
            _install(folder, {_INIT: init.encode(), **files})
    except OSError as error:
        raise CompileError(f"Cannot write the package {folder}: {error}.") from None
    return folder
