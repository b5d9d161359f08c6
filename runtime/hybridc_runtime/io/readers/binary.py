"""A reading position in a file that mixes lines of text with binary numbers."""

from __future__ import annotations

import re

import numpy as np

from hybridc_runtime.errors import MeshError

_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD = re.compile(rb"\s*(\S{0,64})")


class Bytes:
    """The binary counterpart of `Words`. Errors name the byte."""

    def __init__(self, data: bytes, byte_order: str, position: int = 0) -> None:
        self.data = data
        self.byte_order = byte_order
        self.position = position

    @property
    def remaining(self) -> int:
        return len(self.data) - self.position

    def error(self, message: str) -> MeshError:
        return MeshError(f"byte {self.position}: {message}")

    def peek(self) -> bytes:
        match = _WORD.match(self.data, self.position)
        return match[1] if match else b""

    def line(self) -> list[bytes]:
        """The words of the next line that has any."""
        match = _LINE.match(self.data, self.position)
        assert match
        self.position = match.end()
        return match[1].split()

    def skip(self, size: int, what: str) -> None:
        if not 0 <= size <= self.remaining:
            raise self.error(
                f"{size} bytes are needed for {what}, but {self.remaining} follow: "
                "the file is cut short or a count is wrong"
            )
        self.position += size

    def take(self, count: int, dtype: str, what: str) -> np.ndarray:
        """The next `count` numbers of type `dtype`, widened to int64 or float64."""
        stored, start = np.dtype(self.byte_order + dtype), self.position
        self.skip(count * stored.itemsize, what)
        return np.frombuffer(self.data, stored, count, start).astype(np.float64 if stored.kind == "f" else np.int64)
