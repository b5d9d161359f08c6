"""The solver's C, built once for real and once for complex numbers, and calls to it that Ctrl-C can stop."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Any

from hybridc_runtime.solvers.compiled import Native
from hybridc_runtime.solvers.team import Team

_HEADER = "frontal/frontal.h"
_FILES = tuple(sorted({f"frontal/{path.name}" for path in Path(__file__).parent.glob("*.[ch]")} - {_HEADER}))


def library(team: Team, is_complex: bool = False) -> Native:
    """Raises CompileError if the C cannot be built."""
    return Native(team, _FILES, (_HEADER,), {"scalar.h": f"#define IS_COMPLEX {int(is_complex)}\n"})


def build(c: Native, name: str, free: str, arguments: tuple[object, ...], is_long: bool) -> tuple[Any, int]:
    """What a C function makes, or None, and its status. Raises MemoryError.

    Python handles a signal only in its main thread and between calls. So a long call goes to another thread, and is
    told to stop when an exception reaches this one.
    """
    control, results = c.ffi.new("Control *", [c.team.threads, c.lib.RUNNING]), []
    finished = threading.Event()

    def work() -> None:
        try:
            with c.team.working():
                made = c.share(name, *arguments, control)
                results.append(c.ffi.gc(made, getattr(c.lib, free)) if made else None)
        finally:
            finished.set()

    if is_long and threading.current_thread() is threading.main_thread():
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
            if control.status == c.lib.STOPPED:
                results.clear()  # a notebook keeps the traceback, and with it this frame
    else:
        work()
    if control.status == c.lib.NO_MEMORY:
        raise MemoryError
    return results.pop(), control.status
