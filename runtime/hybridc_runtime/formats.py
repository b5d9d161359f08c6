"""The check that each stored file's header gets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def check_header(header: Mapping[str, Any], name: str, newest: int, too_new: type[Exception]) -> None:
    """Raise ValueError for another format, and `too_new` for a later version of this one."""
    if header["format"] != name:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > newest:
        raise too_new(
            f"hybridc {header.get('written_by')} wrote it in format {header['version']}, and this release reads "
            f"formats up to {newest}. Upgrade hybridc."
        )
