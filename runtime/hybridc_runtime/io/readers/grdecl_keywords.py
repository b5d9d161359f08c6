"""The syntax of Eclipse's input: keywords, records that end in a slash, repeat counts and INCLUDE."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.text import (
    Words,
    blaming,
    included_file,
    not_whole,
    plain_numbers,
    plain_text,
    read_bytes,
    shown,
)

PROPERTIES = r"PORO|PORV|NTG|PERM[XYZ]{1,2}|MULT[XYZ]-?|MULTPV|\w{2,5}NUM"
_ONE_RECORD = rf"SPECGRID|DIMENS|COORD|ZCORN|BOX|INCLUDE|{PROPERTIES}"
_RECORDS = r"FAULTS|EQUALS|COPY|ADD|MULTIPLY|MINVALUE|MAXVALUE|OPERATER?|COPYBOX|(?:EQUAL|COPY|ADD|MULTI)REG|MULTFLT"
_SKIPPED = {"SKIP": rb"ENDSKIP", "CARFIN": rb"ENDFIN", "RADFIN": rb"ENDFIN", "REFINE": rb"ENDFIN"}
_KEYWORD = re.compile(rb"\s*([A-Za-z][\w+-]*)(?!\S)")
_NEXT_KEYWORD = re.compile(
    rb"(?i)\n(?=[ \t]*(?:[a-z][\w+-]*[ \t]*(?:\n|\Z)|(?:%b|%b)\s))" % (_ONE_RECORD.encode(), _RECORDS.encode())
)
_QUOTED = rb"'[^'\n]*'|" + rb'"[^"\n]*"'
_RECORD = re.compile(rb"""((?:[^/'"]+(?![^/'"])|%b)*)/[^\n]*""" % _QUOTED)  # the rest of the line is a comment
_BARE_PATH = re.compile(rb"""\s*([^\s'"]+)\s+/[^\n]*""")
_MOST_INCLUDES = 10_000


class Keyword(NamedTuple):
    name: str
    records: list[bytes]
    line: int  # on which the first record starts
    file: str  # empty for the main one

    def error(self, message: str) -> MeshError:
        return MeshError(f"{self.file}line {self.line}: {self.name} {message}")

    def items(self, record: bytes) -> list[bytes]:
        """The words of a short record, without quotes. Defaults are empty."""
        items: list[bytes] = []
        for word in re.findall(_QUOTED + rb"|[^\s,]+", record):
            repeat = re.fullmatch(rb"(\d{1,2})?\*(.*)", word)
            items += [repeat[2]] * int(repeat[1] or 1) if repeat else [word.strip(b"'\"").strip()]
        return items

    def numbers(self, count: int) -> np.ndarray:
        """The `count` numbers of the only record. `n*v` is n times v, and `n*` gives NaN."""
        values, repeats = self.runs()
        if repeats.sum() != count:
            raise self.error(f"has {repeats.sum():.0f} numbers, but {count} are needed")
        return values if len(values) == count else values.repeat(repeats.astype(np.int64))

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The values as written, and how often each stands."""
        text = self.records[0]
        if b"," in text and not re.search(rb"\d,\d", text):  # between digits it may be a decimal comma
            text = text.replace(b",", b" ")
        if b"*" in text:
            text = re.sub(rb"\*(?!\S)", b"*nan", text)
        words = Words(text.replace(b"*", b" "), self.line)
        with blaming(self.file + self.name):
            values = words.take(len(words), "f8", "the values")
            counted = words.starts.searchsorted(np.flatnonzero(np.frombuffer(text, np.uint8) == ord("*"))) - 1
            counts = values[counted] if len(values) else np.zeros(len(counted))
            sound = ~not_whole(counts) & (counts > 0) & (np.diff(counted, prepend=-2) > 1)
            words.require(sound, counted.clip(0), "a repeat count has to be written as `count*value`")
        repeats = np.ones(len(values))
        repeats[counted + 1] = counts
        return np.delete(values, counted), np.delete(repeats, counted)


class Deck:
    """A file and those that it includes."""

    def __init__(self, path: Path) -> None:
        self.path, self.size, self._includes = path, 0, 0

    def keywords(self, chain: tuple[Path, ...] = ()) -> Iterator[Keyword]:
        path = chain[-1] if chain else self.path
        place = f"in {path.name}: " if chain else ""
        try:
            data = read_bytes(path)
        except MeshError as error:
            raise MeshError(f"{place}{error}") from None
        self.size += len(data)
        for keyword in _split(plain_numbers(plain_text(data)), place):
            if keyword.name != "INCLUDE":
                yield keyword
                continue
            self._includes += 1
            with blaming(f"{place}line {keyword.line}"):
                file = included_file(b" ".join(keyword.items(keyword.records[0])), self.path.parent, path.parent)
            if file in chain or len(chain) > 50 or self._includes > _MOST_INCLUDES:
                raise keyword.error(f"of {file.name} never ends")
            yield from self.keywords((*chain, file))


def _split(text: bytes, file: str) -> Iterator[Keyword]:
    if b"--" in text:
        quotes = b"'" in text or b'"' in text
        text = re.sub(rb"--[^\n]*|(%b)" % _QUOTED, rb"\1", text) if quotes else re.sub(rb"--[^\n]*", b"", text)
    position, line, counted = 0, 1, 0
    while start := _KEYWORD.match(text, position):
        line, counted, position = line + text.count(b"\n", counted, start.end()), start.end(), start.end()
        keyword = Keyword(start[1].decode().upper(), [], line, file)
        several = re.fullmatch(_RECORDS, keyword.name)
        if several or re.fullmatch(_ONE_RECORD, keyword.name):
            while not keyword.records or (several and keyword.records[-1].strip()):
                bare_path = keyword.name == "INCLUDE" and _BARE_PATH.match(text, position)
                if not (record := bare_path or _RECORD.match(text, position)):
                    raise keyword.error("does not end with a slash: the file is cut short")
                keyword.records.append(record[1])
                position = record.end()
            if several:
                keyword.records.pop()
        elif keyword.name in _SKIPPED:
            end = re.compile(rb"(?i)\b%b\b|\Z" % _SKIPPED[keyword.name]).search(text, position)
            position = end.end() if end else len(text)
        else:
            end = _NEXT_KEYWORD.search(text, position)
            body, slash, rest = text[position : end.start() if end else None].partition(b"/")
            if not end and not slash and re.match(rb"\s*[-+.\d]", body):
                raise keyword.error("does not end with a slash: the file is cut short")
            if slash and b"/" not in rest.partition(b"\n")[2] and re.fullmatch(rb"[-+.\d\s*eEdD]+", body):
                keyword.records.append(body)  # it may be a property of the user's own
            position = end.start() if end else len(text)
        yield keyword
        if spare_slashes := re.compile(rb"(?:\s*/[^\n]*)+").match(text, position):
            position = spare_slashes.end()
    if rest := text[position:].lstrip():
        line += text.count(b"\n", counted, len(text) - len(rest))
        raise MeshError(f"{file}line {line}: expected a keyword, found {shown(rest.split(None, 1)[0])}")
