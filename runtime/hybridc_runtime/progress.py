"""Progress bars for long work: free unless the command line has switched them on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SECONDS_BEFORE_SHOWING = 0.5
_shown: ContextVar[bool] = ContextVar("progress_shown", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Switch the bars on or off for the work that this thread starts inside the block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def _ignore(count: int = 1) -> None:
    pass


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Callable[..., object]]:
    """Yield `advance(count=1)`, which any thread may call. `total` is None when it is not known."""
    if not _shown.get():
        yield _ignore
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit="", leave=False, delay=_SECONDS_BEFORE_SHOWING) as bar:
        yield bar.update
