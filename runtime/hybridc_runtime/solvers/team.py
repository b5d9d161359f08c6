"""Threads that live only as long as one set-up or solve, so that a fork finds none. team.c runs them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hybridc_runtime.native import Library


class Team:
    """C shares its loops among threads inside `with team.working()`, and runs them in the caller otherwise."""

    def __init__(self, threads: int) -> None:
        self.threads = max(1, threads)
        self._local = threading.local()

    @contextmanager
    def working(self) -> Iterator[None]:
        """The threads start at their first use."""
        outer = dict(vars(self._local))
        try:
            with ExitStack() as self._local.cleanup:
                yield
        finally:
            vars(self._local).clear()
            vars(self._local).update(outer)

    def handle(self, library: Library) -> object:
        """The `team` argument of a C function."""
        state = vars(self._local)
        if "handle" not in state and "cleanup" in state:
            state["handle"] = library.lib.team_start(self.threads)
            state["cleanup"].callback(library.lib.team_stop, state["handle"])
        return state.get("handle", library.ffi.NULL)
