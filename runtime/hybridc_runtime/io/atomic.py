"""Write a file so that readers see either the old content or all of the new."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from hybridc_runtime.errors import HybridcError


class WriteError(HybridcError, OSError):
    """A file could not be written."""


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary file that replaces `path` when the block ends, and vanishes if the block raises."""
    target = os.path.realpath(os.path.expanduser(path))  # write through a symbolic link, not over it
    folder = os.path.dirname(target)
    refusal = f"cannot write {os.fspath(path)}"
    if not os.path.isdir(folder):
        raise WriteError(f"{refusal}: the folder {folder} does not exist")
    if os.path.exists(target) and not os.path.isfile(target):
        raise WriteError(f"{refusal}: it is a folder or a device, not a file")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise WriteError(f"{refusal}: the file is read-only")
    temporary = os.path.join(folder, f".hybridc-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
        with suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(temporary, target)
    except HybridcError:
        raise
    except OSError as error:
        raise WriteError(f"{refusal}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            os.unlink(temporary)
