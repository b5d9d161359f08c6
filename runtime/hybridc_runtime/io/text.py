"""The one place where files are opened, and where text is decoded, split and turned into numbers."""

from __future__ import annotations

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridc_runtime.errors import MeshError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_NOT_A_NUMBER = rb"(?i)(?<!\S)(?![+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)(?!\S))\S+"
_LARGEST_INTEGER = 2**53
LARGEST_RATIO = 300


def read_bytes(path: Path) -> bytes:
    """The file's content, without a byte-order mark and with UTF-16 or UTF-32 text turned into UTF-8."""
    try:
        if path.exists() and not path.is_file():
            raise MeshError("this is a folder or a device, not a file")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise MeshError(f"cannot open the file: {getattr(error, 'strerror', None) or error}") from None
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) >= 8:
        encoding = "utf-16-le" if not any(data[1:8:2]) else "utf-16-be" if not any(data[0:8:2]) else None
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise MeshError(f"the file starts as {encoding.upper()} text but is not: {error}") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if not data or data.isspace():
        raise MeshError("the file is empty")
    return data


def expansion_limit(size: int) -> int:
    """Real meshes shrink some tens of times; a file that claims far more is made to exhaust memory."""
    return (32 << 20) + LARGEST_RATIO * size


def _gunzipped(data: bytes) -> bytes:
    stream = zlib.decompressobj(16 + zlib.MAX_WBITS)
    try:
        content = stream.decompress(data, expansion_limit(len(data)))
    except zlib.error as error:
        raise MeshError(f"the gzip data is damaged: {error}") from None
    if not stream.eof:
        raise MeshError(f"the gzip data is cut short, or expands to over {LARGEST_RATIO} times its size")
    return content


def included_file(name: bytes, *folders: Path) -> Path:
    """The file that another names, perhaps with the slashes and the carelessness about case of Windows."""
    parts = Path(decode_name(name).strip().replace("\\", "/")).parts
    for folder in folders:
        with suppress(OSError, ValueError):
            found = folder
            for part in parts:
                alike = (
                    () if (found / part).exists() else (f for f in found.iterdir() if f.name.lower() == part.lower())
                )
                found = next(iter(alike), found / part)
            if found.is_file():
                return found
    raise MeshError(f"there is no file {decode_name(name)[:200]!r}")


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put a place, such as another file, before the errors that arise there."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place}: {error}") from None


def plain_text(data: bytes, *, comments: bool = False) -> bytes:
    """Text with one kind of line end and, on request, no `#` comments. Line numbers do not change."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")
    return re.sub(rb"#[^\n]*", b"", data) if comments else data


def plain_numbers(data: bytes) -> bytes:
    """Undo what word processors do to spaces and minus signs."""
    if not data.isascii():
        for typographic, plain in (("\u00a0", b" "), ("\u202f", b" "), ("\u2212", b"-")):
            data = data.replace(typographic.encode(), plain)
    return data


def decode_name(name: bytes) -> str:
    """A name from a format that declares no encoding: UTF-8 if it is valid, else Windows-1252."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", "replace")


def shown(word: bytes) -> str:
    return repr(word[:40].decode(errors="replace"))


def parse_numbers(text: bytes, first_line: int = 1, *, integer: bool = False) -> np.ndarray:
    """Every blank-separated number of `text`, as float64 or int64."""
    values: np.ndarray
    if integer and not text.translate(None, b"0123456789 \t\r\n"):
        values = np.fromstring(text + b" 0", dtype=np.int64, sep=" ")[:-1]
        if values.max(initial=0) <= _LARGEST_INTEGER:
            return values
    # Older NumPy stops at a bad word without raising, so a closing mark shows whether it reached the end.
    try:
        values = np.fromstring(text.translate(_FORTRAN_EXPONENTS) + b" -7e-77", sep=" ")
    except (ValueError, DeprecationWarning):
        values = np.empty(0)
    if not len(values) or values[-1] != -7e-77:
        word = re.search(_NOT_A_NUMBER, text)
        start, found = (word.start(), word[0]) if word else (0, text)
        hint = "; use a decimal point, and blanks between numbers" if b"," in found[:40] else ""
        raise MeshError(f"line {first_line + _breaks(text, start)}: expected a number, found {shown(found)}{hint}")
    values = values[:-1]
    if not integer:
        return values
    bad = not_whole(values)
    if bad.any():
        index = int(bad.argmax())
        line = first_line + _breaks(text, int(_word_starts(text)[index]))
        raise MeshError(f"line {line}: expected a whole number below 2^53, found {values[index]:g}")
    return values.astype(np.int64)


def not_whole(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) <= _LARGEST_INTEGER) | (values != np.floor(values))


def _breaks(text: bytes, stop: int) -> int:
    return text.count(b"\n", 0, stop)


def _word_starts(text: bytes) -> np.ndarray:
    codes = np.frombuffer(text, np.uint8)
    in_word = (codes != 32) & ((codes < 9) | (codes > 13))
    in_word[1:] &= ~in_word[:-1]
    return np.flatnonzero(in_word)


class Rows(NamedTuple):
    numbers: np.ndarray
    starts: np.ndarray  # of each line, in `numbers`
    sizes: np.ndarray
    firsts: np.ndarray  # each line's first word, for errors


class Words:
    """The blank-separated words of a text, with a reading position. Errors name the line."""

    def __init__(self, text: bytes, first_line: int = 1) -> None:
        self.text = plain_numbers(text)
        self.first_line = first_line
        self.starts = _word_starts(self.text)
        self.position = 0

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def remaining(self) -> int:
        return len(self) - self.position

    @cached_property
    def _line_breaks(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.text, np.uint8) == 10)

    @cached_property
    def line_offsets(self) -> np.ndarray:
        """The first word of each line that has one, then the number of words."""
        firsts = np.concatenate([[0], np.searchsorted(self.starts, self._line_breaks), [len(self)]])
        return firsts[np.concatenate([[True], firsts[1:] != firsts[:-1]])]

    @cached_property
    def initials(self) -> np.ndarray:
        """The first byte of each word, with letters in lower case."""
        return np.frombuffer(self.text, np.uint8)[self.starts] | 32

    def line_of(self, index: int) -> int:
        offset = self.starts[min(index, len(self) - 1)] if len(self) else 0
        return self.first_line + int(self._line_breaks.searchsorted(offset))

    def error(self, message: str, index: int | np.integer | None = None) -> MeshError:
        return MeshError(f"line {self.line_of(self.position if index is None else int(index))}: {message}")

    def span(self, start: int, stop: int) -> bytes:
        if start >= len(self):
            return b""
        return self.text[self.starts[start] : self.starts[stop] if stop < len(self) else None]

    def peek(self) -> bytes:
        """The next word, or nothing at the end."""
        return self.span(self.position, self.position + 1).strip()

    def word(self) -> bytes:
        word = self.peek()
        self.position += bool(word)
        return word

    def line(self) -> list[bytes]:
        """The words from here to the end of the line."""
        if not self.remaining:
            return []
        start = self.position
        self.position = int(self.line_offsets[self.line_offsets.searchsorted(start, "right")])
        return self.span(start, self.position).split()

    def skip(self, count: int, what: str) -> None:
        if count < 0:
            raise self.error(f"the count of {what} is negative")
        if count > self.remaining:
            raise self.error(
                f"{count} numbers are needed for {what}, but only {self.remaining} follow: "
                "the file is cut short or a count is wrong"
            )
        self.position += count

    def take(self, count: int, dtype: str, what: str) -> np.ndarray:
        """The next `count` numbers, as int64 or float64 according to the kind of `dtype`."""
        start = self.position
        self.skip(count, what)
        values = parse_numbers(self.span(start, self.position), self.line_of(start), integer=dtype[0] != "f")
        if len(values) != count:
            raise self.error(f"{what} hold words that are not numbers", start)
        return values

    def table(self, count: int, width: int, what: str) -> np.ndarray:
        """The first `width` numbers of each of the next `count` lines."""
        rows = self.rows(count, what)
        self.require(rows.sizes >= width, rows.firsts, f"a line of the {what} has fewer than {width} numbers")
        return rows.numbers[rows.starts[:, None] + np.arange(width)]

    def rows(self, count: int, what: str) -> Rows:
        """The numbers of the next `count` lines."""
        lines = self.line_offsets[self.line_offsets.searchsorted(self.position) :][: count + 1]
        if len(lines) <= count:
            raise self.error(f"{count} {what} are announced, but {len(lines) - 1} lines follow: the file is cut short")
        self.position = int(lines[0])
        return Rows(self.take(int(lines[-1] - lines[0]), "f8", what), lines[:-1] - lines[0], np.diff(lines), lines[:-1])

    def whole(self, values: np.ndarray, what: str) -> np.ndarray:
        """Numbers just read, as integers."""
        if len(bad := values[not_whole(values)]):
            raise self.error(f"{what} up to here hold {bad[0]:g}, not a whole number", self.position - 1)
        return values.astype(np.int64)

    def count(self, what: str) -> int:
        value = int(self.take(1, "i8", f"the count of {what}")[0])
        if value < 0:
            raise self.error(f"the count of {what} is negative", self.position - 1)
        return value

    def require(self, good: np.ndarray | np.bool_, indices: np.ndarray, message: str) -> None:
        """Raise at the word `indices[i]` for the first false `good[i]`. `{}` in the message stands for i."""
        if not good.all():
            first = int(good.argmin())
            raise self.error(message.format(first), indices[first])
