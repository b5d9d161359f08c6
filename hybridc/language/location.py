"""The line of the user's file that an expression came from, and errors that show it."""

from __future__ import annotations

import linecache
import os
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from opcode import opname
from types import FrameType

from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import FormError

_OTHER_SPELLINGS = {
    **{"log": "ln", "min": "min_value", "max": "max_value", "minimum": "min_value", "maximum": "max_value"},
    **{"where": "conditional", "trace": "tr", "conjugate": "conj", "nabla": "grad", "rot": "curl"},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
}
_LIBRARIES = ("hybridc", "hybridc_runtime", "numpy", "sympy")


@dataclass(frozen=True)
class Location:
    file: str
    line: int

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.line).strip()
        return f"{self.file}, line {self.line}" + (f"\n    {source}" if source else "")


def cited(locations: Iterable[Location | None]) -> str:
    """As in "poisson.py:17, 19". A file's name keeps only the characters that are safe in a comment of any language."""
    lines: dict[str, set[int]] = {}
    for location in filter(None, locations):
        lines.setdefault(re.sub(r"[^\w .+-]", "_", os.path.basename(location.file)), set()).add(location.line)
    return "; ".join(f"{file}:{', '.join(map(str, sorted(numbers)))}" for file, numbers in lines.items())


def _user_frame() -> FrameType | None:
    """The innermost caller outside the compiler and the libraries that may call it."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return frame


def caller_compares() -> bool:
    """Whether the user's code is at a comparison, and not at an `in`, an index or a call that makes one."""
    frame = _user_frame()
    return frame is None or opname[frame.f_code.co_code[frame.f_lasti]] == "COMPARE_OP"


def user_location() -> Location | None:
    frame = _user_frame()
    return Location(frame.f_code.co_filename, frame.f_lineno) if frame else None


def form_error(message: str, location: Location | None = None) -> FormError:
    location = location or user_location()
    return FormError(f"{message}\n  in {location}" if location else message)


class _UnknownName(FormError, AttributeError):
    """Also an AttributeError, so that hasattr works."""


def unknown_name(name: str, known: list[str]) -> AttributeError:
    """The error for `hc.name`, with the spelling that was probably meant."""
    hint = f" It is spelt hc.{_OTHER_SPELLINGS[name]}." if name in _OTHER_SPELLINGS else did_you_mean(name, known)
    return _UnknownName(str(form_error(f"module 'hybridc' has no attribute {name!r}.{hint}")))
