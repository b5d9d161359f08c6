"""The solver's C, built once for real and once for complex numbers, and calls to it that Ctrl-C can stop."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.native import Library, load_library
from hybridc_runtime.native.library import build_settings

_C_TYPES = {
    "float64": "double[]",
    "complex128": "double[]",
    "int64": "int64_t[]",
    "int32": "int32_t[]",
    "bool": "uint8_t[]",
}
_NAMES = {np.dtype(name): c_type for name, c_type in _C_TYPES.items()}


def library(is_complex: bool = False) -> Library:
    """Raises CompileError if the C cannot be built."""
    return _library(is_complex, build_settings())


@cache
def _library(is_complex: bool, _settings: tuple[str | None, ...]) -> Library:
    sources = {path.name: path.read_text("utf-8") for path in Path(__file__).parent.glob("*.[ch]")}
    sources["scalar.h"] = f"#define IS_COMPLEX {int(is_complex)}\n"
    declarations = "\n".join(line for line in sources["frontal.h"].splitlines() if not line.startswith("#"))
    return load_library(dict(sorted(sources.items())), declarations)


def pointer(c: Library, array: np.ndarray | None) -> Any:
    """Keeps the array alive. cffi refuses one that is not contiguous, or not of the type that C declares."""
    return c.ffi.NULL if array is None else c.ffi.from_buffer(_NAMES[array.dtype], array)


def call(c: Library, function: Callable[[Any], Any], threads: int, is_long: bool) -> tuple[Any, int]:
    """What `function(control)` returns, and its status. Raises MemoryError.

    Python handles a signal only in its main thread and between calls. So a long call goes to another thread, and is
    told to stop when an exception reaches this one.
    """
    control = c.ffi.new("Control *", [threads, c.lib.RUNNING])
    if is_long and threading.current_thread() is threading.main_thread():
        results: list[Any] = []
        finished = threading.Event()

        def work() -> None:
            try:
                results.append(function(control))
            finally:
                finished.set()

        worker = threading.Thread(target=work, name="hybridc factors")
        try:
            worker.start()
            while not finished.wait(0.1):  # a signal that lands on another thread does not end the wait
                pass
        except BaseException:
            control.status = c.lib.STOPPED
            raise
        finally:
            if worker.ident is not None:
                worker.join()
        result = results.pop()
    else:
        result = function(control)
    if control.status == c.lib.NO_MEMORY:
        raise MemoryError
    return result, control.status
