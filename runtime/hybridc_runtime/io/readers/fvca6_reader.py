"""Read the .msh of the FVCA6 benchmark, with its French or English headings."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import split_records
from hybridc_runtime.io.text import Words, blaming, plain_text, read_bytes
from hybridc_runtime.ragged import Ragged

_HEADING = re.compile(rb"(?im)^[ \t]*[a-z][^\n]*")


def read_fvca6(path: Path) -> Elements:
    text = plain_text(read_bytes(path))
    words = _section(text, "Sommets|Vertices")
    count = words.count("vertices")
    points = words.take(3 * count, "f8", f"{count} vertices").reshape(-1, 3)
    if words.remaining:
        raise words.error(f"more vertices follow than the {count} announced")
    faces = _lists(_section(text, "Faces->Sommets|Faces->Vertices"), len(points), "vertex")
    cells = _lists(_section(text, "Volumes->Faces"), len(faces), "face")
    return Elements.polyhedra(points, faces.take(cells.values), cells.counts)


def _section(text: bytes, names: str) -> Words:
    """What follows a heading, up to the next."""
    start = re.search(rb"(?im)^[ \t]*(?:%b)s?(?=\s+\d)" % names.replace("->", r"\s*->\s*").encode(), text)
    if not start:
        raise MeshError(f"there is no section {names.replace('|', ' or ')}: the file is cut short")
    end = _HEADING.search(text, start.end())
    return Words(text[start.end() : end.start() if end else None], text.count(b"\n", 0, start.end()) + 1)


def _lists(words: Words, limit: int, what: str) -> Ragged:
    """Records `n v1 ... vn`, with the numbers counted from 0."""
    count = words.count("records")
    stream = words.take(words.remaining, "i8", "the records")
    with blaming(f"line {words.line_of(len(words))}"):
        rows = split_records(stream, count, words.line_offsets[1:-1] - 1)
    places = 2 + np.arange(len(rows.values)) + rows.owners
    words.require((rows.values > 0) & (rows.values <= limit), places, f"a {what} is not among the {limit} defined")
    return rows.with_values(rows.values - 1)
