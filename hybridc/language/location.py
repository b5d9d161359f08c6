"""The line of the user's file that an expression came from, and errors that show it."""

from __future__ import annotations

import linecache
import sys
from dataclasses import dataclass
from types import FrameType

from hybridc_runtime.errors import FormError

_LIBRARIES = ("hybridc", "hybridc_runtime", "numpy", "sympy")


@dataclass(frozen=True)
class Location:
    file: str
    line: int

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.line).strip()
        return f"{self.file}, line {self.line}" + (f"\n    {source}" if source else "")


def user_location() -> Location | None:
    """The innermost caller outside the compiler and the libraries that may call it."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return Location(frame.f_code.co_filename, frame.f_lineno) if frame else None


def form_error(message: str, location: Location | None = None) -> FormError:
    location = location or user_location()
    return FormError(f"{message}\n  in {location}" if location else message)
