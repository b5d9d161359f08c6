"""Read Neper's tessellations (.tess), in two and three dimensions."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import rows_of
from hybridc_runtime.io.text import Words, decode_name, plain_text, read_bytes
from hybridc_runtime.ragged import Ragged

_USED = ("tess", "format", "general", "cell", "vertex", "edge", "face", "polyhedron", "domain", "end")
_CELL_ARRAYS = {"id": "i8", "group": "i8", "mode": "i8", "lam": "i8", "seed": "f8", "ori": "f8"}


def read_tess(path: Path) -> Elements:
    sections = _Sections(plain_text(read_bytes(path)))
    sections.words("end")
    dim = sections.words("general").count("dimensions")
    if dim not in (2, 3):
        raise MeshError(f"the tessellation has {dim} dimensions, not 2 or 3")
    words = sections.words("vertex")
    count = words.count("vertices")
    points = words.take(5 * count, "f8", f"{count} vertices").reshape(-1, 5)[:, 1:4]
    faces = _records(sections.words("face"), len(points), lists=2, trailing=9)
    if dim == 3:
        cells = _records(sections.words("polyhedron"), len(faces), lists=1, trailing=0)
        elements, facets = Elements.polyhedra(points, faces.take(cells.values), cells.counts), faces
    else:
        words = sections.words("edge")
        count = words.count("edges")
        ends = words.take(4 * count, "i8", f"{count} edges").reshape(-1, 4)[:, 1:3]
        elements, facets = Elements.polygons(points, faces), rows_of(np.full(count, 2), ends.ravel() - 1)

    count = len(elements.types)
    elements.arrays["id"], elements.tag_array = np.arange(1, count + 1), "id"
    for name, dtype in _CELL_ARRAYS.items():
        if f"cell {name}" in sections.spans:
            words = sections.words(f"cell {name}")
            words.position += name == "ori"  # the name of the descriptor
            if not words.remaining or words.remaining % max(count, 1):
                raise words.error(f"*{name} does not have equally many numbers for each of the {count} cells")
            table = words.take(words.remaining, dtype, f"*{name}").reshape(max(count, 1), -1)
            elements.arrays[name] = table[:, 1 : 1 + dim] if name == "seed" else table if name == "ori" else table[:, 0]
    side = "domain face" if dim == 3 else "domain edge"
    if side in sections.spans:
        elements.add_facets(_sides(sections.words(side), facets, dim), dim)
    used = (*_USED, *(f"cell {name}" for name in _CELL_ARRAYS))
    elements.leave_out(
        "sections", (name for name in sections.spans if name not in used and not name.startswith("domain"))
    )
    return elements


class _Sections:
    """A field with one star goes by its section's name and its own."""

    def __init__(self, text: bytes) -> None:
        self.text, self.spans, section = text, {}, ""
        marks = list(re.finditer(rb"(?<!\S)(\*+)([A-Za-z]\w*)", text))
        for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)]):
            name = mark[2].decode().lower()
            section = section if mark[1] == b"*" else name
            self.spans[f"{section} {name}" if mark[1] == b"*" else name] = mark.end(), end

    def words(self, name: str) -> Words:
        if name not in self.spans:
            last = self.text.count(b"\n") + 1
            raise MeshError(f"line {last}: there is no section {name!r}: the file is cut short, or is no tessellation")
        start, end = self.spans[name]
        return Words(self.text[start:end], self.text.count(b"\n", 0, start) + 1)


def _records(words: Words, limit: int, lists: int, trailing: int) -> Ragged:
    """The first list of each record `id n v1 ... vn ...`, counted from 0. A sign tells only the orientation."""
    count, start = words.count("records"), words.position
    stream = words.take(words.remaining, "f8", "the records").tolist()
    rows: list[list[float]] = []
    position = 0
    while position < len(stream):
        if stream[position] != len(rows) + 1:
            raise words.error(f"expected the record {len(rows) + 1}: a count is wrong", start + position)
        position += 1
        for which in range(lists):
            size = stream[position] if position < len(stream) else -1
            if not 0 <= size < len(stream) - position or size % 1:
                raise words.error("a list does not have the entries that it announces", start + position)
            rows += [stream[position + 1 : position + 1 + int(size)]] * (which == 0)
            position += 1 + int(size)
        position += trailing
    if len(rows) != count or position != len(stream):
        raise words.error(f"{count} records are announced, but {len(rows)} follow, or the last is cut short")
    values = np.abs(words.whole(np.array([value for row in rows for value in row]), "the records"))
    if ((values < 1) | (values > limit)).any():
        raise words.error(f"the records up to here hold a number that is not between 1 and {limit}")
    return rows_of(np.array([len(row) for row in rows], np.int64), values - 1)


def _sides(words: Words, facets: Ragged, dim: int) -> dict[Tag, Ragged]:
    """The facets on each face or edge of the domain, by its label, such as x0."""
    sides: dict[Tag, Ragged] = {}
    for _ in range(words.count("sides")):
        words.count("the side")
        for _ in range(dim - 1):
            words.skip(words.count("vertices or edges"), "a side")
        if dim == 3 and words.peek()[:1].isalpha():  # the kind of surface, and its parameters
            words.word()
            words.skip(words.count("parameters"), "a side")
        elif dim == 3:
            words.skip(4, "a side")
        label = decode_name(words.word())
        members = words.take(words.count("facets"), "i8", f"the facets of {label}")
        if ((members < 1) | (members > len(facets))).any():
            raise words.error(f"{label} has a facet that is not among the {len(facets)} defined", words.position - 1)
        sides[label] = facets.take(members - 1)
    return sides
