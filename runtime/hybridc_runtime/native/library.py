"""Loading a built library through cffi's ABI mode, whose calls release the GIL."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridc_runtime.errors import CompileError
from hybridc_runtime.native import cache
from hybridc_runtime.native.build import build_library
from hybridc_runtime.native.cpu import cpu_features, lacking_features


@dataclass(frozen=True, eq=False)
class Library:
    """A loaded library. It pickles as its C, so another process or machine finds it in the cache or builds it."""

    ffi: Any
    lib: Any
    path: Path
    sources: Mapping[str, str]
    declarations: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, dict(self.sources), self.declarations, cpu_features())

    def __deepcopy__(self, memo: object) -> "Library":
        return self


# Never emptied: callers hold bare function pointers, so a library must stay mapped.
_opened: dict[tuple[Path, str], Library] = {}
_loaded: dict[tuple[Any, ...], Library] = {}


def build_settings() -> tuple[str | None, ...]:
    """The part of the environment that decides which library is loaded; what is kept in memory is keyed by it."""
    return tuple(map(os.environ.get, ("CC", "PATH", "HYBRIDC_CFLAGS", "HYBRIDC_CACHE_DIR", "XDG_CACHE_HOME", "HOME")))


def _parse(declarations: str) -> Any:
    import cffi

    ffi = cffi.FFI()
    try:
        ffi.cdef(declarations)
    except (cffi.CDefError, cffi.FFIError) as error:
        raise CompileError(f"The library's declarations are not valid C: {error}") from None
    return ffi


def _bindings(declarations: str) -> Any:
    """An FFI object from cached tables, since importing and running the C parser takes longer than all else."""
    import _cffi_backend

    def tabulate() -> bytes:
        from cffi.recompiler import make_py_source

        with cache.scratch_folder(folder) as scratch:
            make_py_source(_parse(declarations), "bindings", str(scratch / "bindings.py"))
            return (scratch / "bindings.py").read_bytes()

    try:
        folder = cache.entry_folder("bindings", cache.digest(declarations, _cffi_backend.__version__))
        tables = cache.obtain(folder, "bindings", ".py", tabulate).read_bytes()
    except (CompileError, OSError):  # a generated package loads without a cache
        return _parse(declarations)
    namespace: dict[str, Any] = {}
    exec(tables, namespace)
    return namespace["ffi"]


def open_library(path: Path, sources: Mapping[str, str], declarations: str) -> Library:
    """Load a library whose checksum the caller has verified."""
    if (path, declarations) not in _opened:
        ffi = _bindings(declarations)
        try:
            lib = ffi.dlopen(str(path), os.RTLD_NOW | os.RTLD_LOCAL)
        except OSError as error:
            raise CompileError(
                f"The built library does not load: {error}\nCheck CC and HYBRIDC_CFLAGS. If the folder is mounted "
                "noexec, set HYBRIDC_CACHE_DIR to one that is not."
            ) from None
        _opened.setdefault((path, declarations), Library(ffi, lib, path, sources, declarations))
    return _opened[path, declarations]


def load_library(sources: Mapping[str, str], declarations: str) -> Library:
    """Build `sources` (file name to text) unless that is cached, and load what `declarations` (C) describes."""
    key = frozenset(sources.items()), declarations, build_settings()  # each solve asks, and strings keep their hashes
    if key not in _loaded:
        _loaded[key] = open_library(build_library(sources), sources, declarations)
    return _loaded[key]


def _reopen(path: Path, sources: Mapping[str, str], declarations: str, needs: frozenset[str]) -> Library:
    if not lacking_features(needs) and cache.is_intact(path):  # a package's library may be in no cache
        with suppress(CompileError):
            return open_library(path, sources, declarations)
    return load_library(sources, declarations)
