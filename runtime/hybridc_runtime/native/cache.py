"""The cache on disk: where it is, and how an entry is made once, published whole and checked before use."""

import fcntl
import hashlib
import json
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from hybridc_runtime.errors import CompileError, warn
from hybridc_runtime.log import logger

# The cache directory may be one that holds a user's files too; hybridc touches only this folder in it.
_LAYOUT = "builds-v1"
_SCRATCH_PREFIX = ".scratch-"
_ABANDONED_AFTER_SECONDS = 24 * 3600
_open_locks: set[int] = set()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def digest(*parts: object) -> str:
    """A hash of values that JSON can hold."""
    return checksum(json.dumps(parts, sort_keys=True).encode())


def is_intact(path: Path) -> bool:
    """Whether a file named NAME-CHECKSUM.SUFFIX holds what its name says."""
    try:
        return path.stem.endswith("-" + checksum(path.read_bytes()))
    except OSError:
        return False


def _can_write(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


@cache
def _private_temporary_directory(parent: str) -> Path:
    # Code is loaded from here, so a folder that another user made or can write to is never used.
    folder = Path(parent, f"hybridc-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="hybridc-", dir=parent))


def cache_directory() -> Path:
    """HYBRIDC_CACHE_DIR, else the user's cache folder, else a private temporary one."""
    if chosen := os.environ.get("HYBRIDC_CACHE_DIR"):
        return Path(os.path.abspath(os.path.expanduser(chosen)))
    base = os.environ.get("XDG_CACHE_HOME", "")
    usual = Path(base if os.path.isabs(base) else os.path.expanduser("~/.cache"), "hybridc")
    if usual.is_absolute() and _can_write(usual / _LAYOUT):
        return usual
    try:
        return _private_temporary_directory(tempfile.gettempdir())
    except OSError as error:
        raise CompileError(f"No folder can hold the build cache ({error}). Set HYBRIDC_CACHE_DIR to one.") from None


def _close_inherited_locks() -> None:
    # A forked child would otherwise keep the lock of a parent that is killed.
    while _open_locks:
        with suppress(OSError):
            os.close(_open_locks.pop())


os.register_at_fork(after_in_child=_close_inherited_locks)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Exclude other threads and processes by a lock on a file or folder, which ends with a killed process."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666)
    _open_locks.add(descriptor)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:  # some network file systems have no locks; renaming still keeps each file whole
            place = cache_directory() if path.is_relative_to(cache_directory()) else path
            warn(
                f"Cannot lock files in {place} ({error.strerror or error}), so processes that build there at the same "
                "time do not wait for each other. Use a folder on a local disk; HYBRIDC_CACHE_DIR sets the cache's."
            )
        yield
    finally:
        if descriptor in _open_locks:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            _open_locks.discard(descriptor)
            os.close(descriptor)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder on the parent's file system. Those that killed builds left there go after a day."""
    for old in parent.glob(_SCRATCH_PREFIX + "*"):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(old)
    with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=parent, ignore_cleanup_errors=True) as name:
        yield Path(name)


def write_atomically(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, and a process that has mapped the old one keeps it."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    with scratch_folder(path.parent) as scratch:
        (scratch / path.name).write_bytes(content)
        os.replace(scratch / path.name, path)


def entry_folder(kind: str, key: str) -> Path:
    return cache_directory() / _LAYOUT / kind / key


def find(folder: Path, name: str, suffix: str) -> Path | None:
    """The entry's intact file whose name starts as given, if it has one."""
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return None
    candidates = (folder / each for each in names if each.startswith(name) and each.endswith(suffix))
    return next(filter(is_intact, candidates), None)


def obtain(folder: Path, name: str, suffix: str, make: Callable[[], bytes], what: str | None = None) -> Path:
    """The entry's file, made by one caller if it is missing or damaged. The log tells which, if `what` describes it.

    The checksum is part of the file's name. So one rename publishes both, and the dynamic loader, which knows libraries
    by their paths, never takes one for another.
    """
    path = find(folder, name, suffix)
    is_new = False
    if path is None:
        path, is_new = _make_once(folder, name, suffix, make)
    if what:
        logger.info("Built %s: %s" if is_new else "Found %s in the cache: %s", what, path)
    return path


def _make_once(folder: Path, name: str, suffix: str, make: Callable[[], bytes]) -> tuple[Path, bool]:
    """The file, and whether this caller made it, rather than one that held the lock before."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / ".lock"):
            if path := find(folder, name, suffix):
                return path, False
            content = make()
            path = folder / f"{name}-{checksum(content)}{suffix}"
            write_atomically(path, content)
            return path, True
    except OSError as error:
        raise CompileError(
            f"Cannot write to the build cache in {cache_directory()}: {error}. "
            "Make room there, or set HYBRIDC_CACHE_DIR to a folder that you can write to."
        ) from None


def entries() -> list[Path]:
    """Every entry's folder; the name of its parent is its kind."""
    return sorted(folder for folder in (cache_directory() / _LAYOUT).glob("*/*") if folder.is_dir())


def clear() -> None:
    """Remove every entry, waiting for those that are being built."""
    for folder in entries():
        with suppress(FileNotFoundError), locked(folder / ".lock"):
            shutil.rmtree(folder)
