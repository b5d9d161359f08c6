"""Lets a form file import the modules beside it, always from their present text."""

from __future__ import annotations

import linecache
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType

from hybridc_runtime.native.package import RECORD

# The import system is global, so one form file runs at a time. A forked child starts with the lock free.
_locks = [threading.RLock()]
os.register_at_fork(after_in_child=lambda: _locks.append(threading.RLock()))


def compile_text(content: bytes, path: str) -> CodeType:
    linecache.cache.pop(path, None)  # error messages quote the file through this cache
    return compile(content, path, "exec", dont_inherit=True)


class _FreshLoader(SourceFileLoader):
    """Bypasses __pycache__, which misses an edit that keeps the file's size and second."""

    def get_code(self, fullname: str) -> CodeType:
        return compile_text(self.get_data(self.path), self.path)


class Neighbours:
    """The modules of one form file. They are in sys.modules only while it runs, so two folders never mix."""

    def __init__(self, folder: Path, main: ModuleType) -> None:
        self._folder = folder
        self._modules = {main.__name__: main}
        self._names = {main.__name__}
        self._thread: int | None = None
        self.files = {main.__file__}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if threading.get_ident() != self._thread or (path is not None and name.partition(".")[0] not in self._names):
            return None
        spec = PathFinder.find_spec(name, path)
        stem = self._folder.joinpath(*name.split("."))
        module_file = f"{stem}.py"
        if spec is None or (spec.origin != module_file and str(stem) not in (spec.submodule_search_locations or ())):
            return None
        if (stem / RECORD).exists() and os.path.exists(module_file):  # a form file, beside the package made from it
            spec = spec_from_file_location(name, module_file)
        if spec is not None and spec.origin and type(spec.loader) is SourceFileLoader:
            spec.loader = _FreshLoader(name, spec.origin)
            self.files.add(spec.origin)
        self._names.add(name)
        return spec

    @contextmanager
    def importable(self) -> Iterator[None]:
        folder = str(self._folder)
        with _locks[-1]:
            self._thread = threading.get_ident()
            hidden = {name: sys.modules[name] for name in self._modules if name in sys.modules}
            sys.modules.update(self._modules)
            sys.path_importer_cache.pop(folder, None)
            sys.path.insert(0, folder)
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                with suppress(ValueError):
                    sys.path.remove(folder)
                self._modules = {name: sys.modules.pop(name) for name in self._names if name in sys.modules}
                sys.modules.update(hidden)
