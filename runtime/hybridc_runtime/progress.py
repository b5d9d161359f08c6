"""Progress bars for long work, in a terminal or a notebook. Short work costs a look at the clock and no more."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_SECONDS_BEFORE_SHOWING = 1.0


def _is_watched() -> bool:
    if chosen := os.environ.get("HYBRIDC_PROGRESS"):
        return chosen != "0"
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(total: float | None, label: str) -> Iterator[Callable[..., object]]:
    """Yield `advance(count=1)`, which any thread may call. `total` is None when it is not known."""
    due, lock, done = time.monotonic() + _SECONDS_BEFORE_SHOWING, threading.Lock(), 0.0
    bar = None

    def advance(count: float = 1) -> None:
        nonlocal bar, done, due
        with lock:
            done += count
            if bar is None and time.monotonic() >= due:
                due = float("inf")
                if _is_watched():
                    from tqdm import tqdm

                    class Bar(tqdm):
                        monitor_interval = 0  # or tqdm leaves a thread behind, and a later fork warns

                    layout = "{desc}: {n:g} [{elapsed}]" if total is None else "{l_bar}{bar}| [{elapsed}<{remaining}]"
                    bar = stack.enter_context(Bar(None, label, total, False, initial=done, bar_format=layout))
            elif bar is not None:
                bar.update(count if total is None else min(count, total - bar.n))

    with ExitStack() as stack:
        yield advance
