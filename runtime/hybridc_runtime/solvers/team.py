"""Threads that live only as long as one set-up or solve, so that a fork finds none."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

CHUNKS_PER_THREAD = 2  # less work than this does not pay for waking a thread


class Team:
    """Shares ranges of chunks among threads inside `with team.working()`, and runs them in the caller otherwise."""

    def __init__(self, threads: int) -> None:
        self._threads = max(1, threads)
        self._local = threading.local()

    @contextmanager
    def working(self) -> Iterator[None]:
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(max(1, self._threads - 1), "hybridc solver") as self._local.pool:
            try:
                yield
            finally:
                self._local.pool = None

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], first: int, last: int) -> list[Any]:
        """The results of `function(*arguments, low, high)` over ranges that make up first..last."""
        pool = getattr(self._local, "pool", None)
        parts = min(self._threads, (last - first) // CHUNKS_PER_THREAD)
        if parts < 2 or pool is None:
            return [function(*arguments, first, last)]
        bounds = [first + (last - first) * part // parts for part in range(parts + 1)]
        others = [pool.submit(function, *arguments, low, high) for low, high in zip(bounds[1:], bounds[2:])]
        return [function(*arguments, bounds[0], bounds[1]), *(other.result() for other in others)]
