"""Read the text formats for polygons: .typ2, .off and .obj."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import POLYGON, POLYLINE
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import row_holding, rows_of, split_records
from hybridc_runtime.io.text import Words, decode_name, not_whole, plain_numbers, plain_text, read_bytes, shown
from hybridc_runtime.ragged import Ragged

_OBJ_WITHOUT_CELLS = rb"vt|vn|vp|p|s|mg|mtllib|maplib|usemap|lod|bevel|[cd]_interp|(?:shadow|trace)_obj"


def read_typ2(path: Path) -> Elements:
    words = Words(plain_text(read_bytes(path), comments=True))
    _expect(words, "Vertices")
    count = words.count("vertices")
    start = words.position
    points = words.take(2 * count, "f8", f"{count} vertices").reshape(-1, 2)
    _require_finite(words, points, start + 2 * np.arange(count))
    _expect(words, "cells")
    count = words.count("cells")
    start = words.position
    initials = words.initials[start:]
    letters = (initials >= ord("a")) & (initials <= ord("z"))  # a further section, such as `centers`
    stream = words.take(int(letters.argmax()) if letters.any() else words.remaining, "i8", "the cells")
    lines = words.line_offsets
    try:
        loops = split_records(stream, count, lines[(lines >= start) & (lines < words.position)] - start)
    except MeshError as error:
        raise words.error(str(error), words.position - 1) from None
    firsts = start + loops.offsets[:-1] + np.arange(count)
    return Elements.polygons(points, _checked_loops(words, loops, firsts, len(points), base=1))


def read_off(path: Path) -> Elements:
    text = plain_numbers(plain_text(read_bytes(path), comments=True))
    keyword = re.match(rb"(?i)(\s*)(?:ST)?C?N?(4?)n?OFF", text)
    words = Words(keyword[1] + text[keyword.end() :] if keyword else text)
    if words.peek().upper() == b"BINARY":
        raise words.error("binary OFF is not supported; save the file as text")
    dim = words.count("dimensions") if keyword and keyword[0].endswith(b"nOFF") else 3
    if dim not in (2, 3):
        raise words.error(f"the vertices have {dim} coordinates, not 2 or 3", 0)
    header = words.position
    num_points, num_cells = words.count("vertices"), words.count("cells")
    lines = words.line_offsets[words.line_offsets >= words.position]
    widths = np.diff(lines)
    if len(widths) > num_points + num_cells and lines[0] == words.position and widths[0] == 1:
        lines, widths = lines[1:], widths[1:]  # the count of edges, which nothing uses, on a line of its own
    surplus = widths[num_points + num_cells :]  # some programs list the edges last
    if len(widths) < num_points + num_cells or (surplus != 2).any():
        raise words.error(
            f"{num_points} vertices and {num_cells} cells are announced, but {len(widths)} lines follow: "
            "the file is cut short or a count is wrong",
            header,
        )
    words.position = 0
    numbers = words.take(len(words), "f8", "the mesh")

    homogeneous = bool(keyword and keyword[2])
    if (widths[:num_points] == 2).all():
        dim = 2
    words.require(widths[:num_points] >= dim + homogeneous, lines, "vertex {} has too few coordinates")
    points = numbers[lines[:num_points, None] + np.arange(dim)]
    if homogeneous:
        points /= numbers[lines[:num_points, None] + dim]
    _require_finite(words, points, lines)

    firsts, widths = lines[num_points:][:num_cells], widths[num_points:][:num_cells]
    sizes = numbers[firsts]
    fits = ~not_whole(sizes) & (sizes >= 0) & (sizes < widths) & (widths - sizes <= 5)  # a colour may follow
    words.require(fits, firsts, "cell {} does not list the number of vertices that it announces")
    sizes = sizes.astype(np.int64)
    loops = rows_of(sizes, _whole(words, numbers, ranges(firsts + 1, sizes)))
    return Elements.polygons(points, _checked_loops(words, loops, firsts, num_points, base=0))


def read_obj(path: Path) -> Elements:
    text = plain_numbers(plain_text(read_bytes(path), comments=True))
    if b"\\" in text:  # join continued lines, and keep the numbers of the lines after them
        continued = rb"(?m)^(?:[^\n]*\\[ \t]*\n)+[^\n]*"
        text = re.sub(continued, lambda m: re.sub(rb"\\[ \t]*\n", b" ", m[0]) + b"\n" * m[0].count(b"\n"), text)
    text = re.sub(rb"(?i)\n[ \t]*(?:" + _OBJ_WITHOUT_CELLS + rb")(?!\S)[^\n]*", b"\n", b"\n" + text)
    labels: list[tuple[bytes, bytes]] = []

    def set_aside(statement: re.Match[bytes]) -> bytes:
        labels.append((statement[1].lower(), statement[2].strip()))
        return b"\ng"

    text = re.sub(rb"(?i)\n[ \t]*(g|o|usemtl)(?!\S)([^\n]*)", set_aside, text)
    unknown = re.search(rb"\n[ \t]*(?![vflgVFL](?!\S))(\S+)", text)
    if unknown:
        line = text.count(b"\n", 0, unknown.end())
        raise MeshError(f"line {line}: {shown(unknown[1])} is not a statement of a polygonal OBJ file")
    words = Words(re.sub(rb"/[-\d/]*", b"", text), first_line=0)
    firsts, sizes = words.line_offsets[:-1], np.diff(words.line_offsets) - 1
    kinds = words.initials[firsts]
    codes = np.frombuffer(words.text, np.uint8).copy()
    codes[words.starts[firsts]] = ord("0")  # the statement's letter, so that one pass reads every number
    words.text = codes.tobytes()
    numbers = words.take(len(words), "f8", "the mesh")

    is_vertex, is_element = kinds == ord("v"), (kinds == ord("f")) | (kinds == ord("l"))
    dim = 2 if (sizes[is_vertex] == 2).all() else 3
    words.require(sizes[is_vertex] >= dim, firsts[is_vertex], "vertex {} has too few coordinates")
    points = numbers[firsts[is_vertex, None] + np.arange(1, dim + 1)]
    _require_finite(words, points, firsts[is_vertex])

    firsts, sizes = firsts[is_element], sizes[is_element]
    vertices = _whole(words, numbers, ranges(firsts + 1, sizes))
    if (vertices < 0).any():  # counted back from the latest vertex
        vertices += (vertices < 0) * np.repeat(np.cumsum(is_vertex)[is_element] + 1, sizes)
    nodes = _checked_loops(words, rows_of(sizes, vertices), firsts, len(points), base=1)
    types = np.where(kinds[is_element] == ord("f"), POLYGON, POLYLINE)
    label_places = np.cumsum(is_element)[kinds == ord("g")]
    return Elements(points, types, nodes, groups=_obj_groups(labels, label_places, len(types)))


def _obj_groups(labels: list[tuple[bytes, bytes]], places: np.ndarray, count: int) -> dict[Tag, np.ndarray]:
    """A group, object or material statement holds until the next of its kind."""
    spans: dict[Tag, list[tuple[int, int]]] = {}
    stops: dict[bytes, int] = {}
    for (kind, names), start in reversed(list(zip(labels, places.tolist()))):
        for name in names.split() if kind == b"g" else filter(None, [names]):
            tag = int(name) if name.isdigit() and len(name) < 10 else decode_name(name)
            spans.setdefault(tag, []).append((start, stops.get(kind, count) - start))
        stops[kind] = start
    return {tag: np.unique(ranges(*np.array(parts).T)) for tag, parts in reversed(spans.items())}


def _expect(words: Words, keyword: str) -> None:
    if words.peek().lower() != keyword.lower().encode():
        found = shown(words.peek()) if words.remaining else "the end of the file"
        raise words.error(f"expected the word {keyword!r}, found {found}")
    words.word()


def _require_finite(words: Words, points: np.ndarray, firsts: np.ndarray) -> None:
    words.require(np.isfinite(points).all(axis=1), firsts, "vertex {} has a coordinate that is not a finite number")


def _whole(words: Words, numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
    values = numbers[places]
    words.require(~not_whole(values), places, "a vertex number is not a whole number")
    return values.astype(np.int64)


def _checked_loops(words: Words, loops: Ragged, firsts: np.ndarray, num_points: int, base: int) -> Ragged:
    """The loops with vertices counted from 0. `firsts` is each loop's first word."""
    outside = (loops.values < base) | (loops.values >= num_points + base)
    if outside.any():
        cell = row_holding(loops.offsets, outside.argmax())
        raise words.error(
            f"cell {cell} uses vertex {loops.values[outside.argmax()]}, which is out of range: "
            f"the vertices are numbered {base} to {num_points + base - 1}",
            firsts[cell],
        )
    return Ragged(loops.offsets, loops.values - np.int32(base))
