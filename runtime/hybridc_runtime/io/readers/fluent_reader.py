"""Read Fluent's .msh and .cas, text and binary. VTK's reader gives a zone of faces as the cells beside it."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import pair_keys, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.binary import Bytes
from hybridc_runtime.io.records import follow, join_rows, rows_of
from hybridc_runtime.io.text import Words, decode_name, plain_text, read_bytes
from hybridc_runtime.ragged import Ragged

NODES, CELLS, FACES = 10, 12, 13
_PARENT_FACES = 31  # the type of a zone whose faces were refined
_LEFT_OUT = {18: "periodic pairing", 61: "non-conformal interfaces", 62: "non-conformal interfaces"}
_SECTION = re.compile(rb"[\s\x1a]*\(\s*([0-9]{1,4})\b")
_HEADER = re.compile(rb"\s*\(((?:\s*[0-9a-fA-F]{1,8}\b){3,6})\s*\)\s*(\(?)")
_NAME = re.compile(rb"\s*\(\s*([0-9]{1,9})\s+\S+\s+([^\s()]+)")
_BRACKET = re.compile(rb'[()]|"[^"\n]*"')
_NEXT_SECTION = re.compile(rb"\n\([0-9]{1,4}(?: ?[(\"]| [23]\))")
_DIGITS = np.array([int(chr(code), 16) if chr(code) in "0123456789abcdefABCDEF" else -1 for code in range(256)])


def read_fluent(path: Path) -> Elements:
    file = _FluentFile(read_bytes(path))
    if not file.points or not file.faces:
        raise MeshError("there are no nodes or no faces: the file is cut short, or holds no mesh")
    firsts, tables = zip(*sorted(file.points.items()))
    if list(firsts) != np.cumsum([1, *map(len, tables)])[:-1].tolist() or {t.shape[1] for t in tables} != {file.dim}:
        raise MeshError("the zones of nodes do not fit together")
    zones, parts, sides = zip(*file.faces)
    points, faces, owners = np.concatenate(tables), join_rows(parts), np.concatenate(sides).ravel()
    order = np.flatnonzero(owners > 0)
    order = order[np.argsort(owners[order], kind="stable")]
    numbers, counts = np.unique(owners[order], return_counts=True)
    loops = faces.take(order // 2)
    if file.dim == 3:
        elements = Elements.polyhedra(points, loops.reversed(order % 2 == 0), counts)
    else:
        elements = Elements.polygons(points, _chained(loops, counts))
    for zone, first, last in file.cell_zones:
        for tag in (zone, *file.names.get(zone, ())):
            elements.add_to_group(tag, np.flatnonzero((numbers >= first) & (numbers <= last)))
    for zone, part in zip(zones, parts):
        elements.add_facets(dict.fromkeys((zone, *file.names.get(zone, ())), part), file.dim)
    elements.left_out += [f"the {what}" for what in dict.fromkeys(file.left_out)]
    return elements


def _chained(edges: Ragged, counts: np.ndarray) -> Ragged:
    """The loop of each cell, from its edges in any order and direction."""
    cells = np.arange(len(counts)).repeat(2 * counts)
    if (edges.counts != 2).any():
        raise MeshError("a face of a 2D mesh does not have two nodes")
    keys = pair_keys(cells, edges.values)
    ends = np.argsort(keys, kind="stable").reshape(-1, 2)
    unpaired = keys[ends[:, 0]] != keys[ends[:, 1]]
    twins = np.empty(len(keys), np.int64)
    twins[ends] = ends[:, ::-1]
    chains = Ragged.from_chains(2 * (np.cumsum(counts) - counts), twins[np.arange(len(keys)) ^ 1])
    if unpaired.any() or not np.array_equal(chains.counts, counts):
        cell = cells[ends[unpaired.argmax(), 0]] if unpaired.any() else (chains.counts != counts).argmax()
        raise MeshError(f"the faces of cell {cell} do not form one loop")
    return chains.with_values(edges.values[chains.values])


class _FluentFile:
    """Sections are `(index (header) (data))`. The index of a binary one is 2000 more, or 3000 in double precision."""

    def __init__(self, data: bytes) -> None:
        self.data = data if b"End of Binary Section" in data else plain_text(data)
        self.dim, self.position, self._last_face = 3, 0, 0
        self.points: dict[int, np.ndarray] = {}  # by the number of the first
        self.faces: list[tuple[int, Ragged, np.ndarray]] = []  # a zone, its faces' nodes, and their two cells
        self.cell_zones: list[tuple[int, int, int]] = []
        self.names: dict[int, list[str]] = {}
        self.left_out: list[str] = []
        announced = {}
        while start := _SECTION.match(self.data, self.position):
            precision, kind = divmod(int(start[1]), 1000)
            self.position, header = start.end(), _HEADER.match(self.data, start.end())
            end = self._end(start[1], precision > 1, kind in (NODES, CELLS, FACES))
            if kind in (NODES, CELLS, FACES):
                if not header:
                    raise self._error("expected a zone, its first and last entry, and its type")
                numbers = [int(word, 16) for word in header[1].split()] + [0, 0]
                if numbers[0]:
                    self.position = header.end()
                    self._zone(kind, precision, numbers, end)
                else:
                    announced[kind] = numbers[2]
            elif kind == 2:
                self.dim = 2 if b"2" in self.data[start.end() : end] else 3
            elif kind in (39, 45) and (name := _NAME.match(self.data, start.end())):
                self.names[int(name[1])] = [decode_name(name[2])]
            elif kind in _LEFT_OUT:
                self.left_out.append(_LEFT_OUT[kind])
            self.position = end
        if self.data[self.position :].strip():
            raise self._error("expected a section, such as `(10 (...`")
        if announced.get(FACES, 0) > self._last_face:
            raise self._error(f"{announced[FACES]} faces are announced, but {self._last_face} follow: it is cut short")

    def _error(self, message: str) -> MeshError:
        return MeshError(f"line {self._line()}: {message}")

    def _line(self) -> int:
        return self.data.count(b"\n", 0, self.position) + 1

    def _end(self, index: bytes, is_binary: bool, holds_mesh: bool) -> int:
        if is_binary:
            if end := re.compile(rb"End of Binary Section\s*%b\s*\)" % index).search(self.data, self.position):
                return end.end()
        else:
            # Settings and comments may hold stray brackets, so they end at the next section in any case.
            depth, following = 1, None if holds_mesh else _NEXT_SECTION.search(self.data, self.position)
            for bracket in _BRACKET.finditer(
                self.data, self.position, following.start() if following else len(self.data)
            ):
                depth += (bracket[0] == b"(") - (bracket[0] == b")")
                if not depth:
                    return bracket.end()
            if following:
                return following.start()
        raise self._error(f"the section {index.decode()} has no end: the file is cut short")

    def _zone(self, kind: int, precision: int, header: list[int], end: int) -> None:
        zone, first, last, zone_type, size = header[:5]
        count = last - first + 1
        if kind == CELLS:
            self.cell_zones.append((zone, first, last))
            return
        stop = self.data.rfind(b")", self.position, end - 1)
        cursor: Words | Bytes = Bytes(self.data[: max(stop, 0)], "<", self.position)
        if precision < 2:
            cursor = Words(self.data[self.position : max(stop, 0)], self._line())
        if kind == NODES:
            self.dim = size or self.dim
            if self.dim not in (2, 3):
                raise self._error(f"the nodes have {self.dim} coordinates, not 2 or 3")
            table = cursor.take(count * self.dim, "f4" if precision == 2 else "f8", f"{count} nodes")
            self.points[first] = table.reshape(-1, self.dim)
            return
        stream = _hexadecimal(cursor) if isinstance(cursor, Words) else cursor.take(cursor.remaining // 4, "i4", "")
        if size in (2, 3, 4):
            starts = np.arange(0, len(stream), size + 2)
            sizes = np.full(len(starts), size)
        else:  # each face starts with its count of nodes
            starts = follow(np.arange(3, len(stream) + 3) + stream) + 1
            sizes = stream[starts - 1]
        if len(starts) != count or (count and (sizes.min() < 2 or starts[-1] + sizes[-1] + 2 != len(stream))):
            raise self._error(f"the zone {zone} does not have the {count} faces that it announces")
        self._last_face = max(self._last_face, last)
        if zone_type != _PARENT_FACES:
            cells = stream[(starts + sizes)[:, None] + [0, 1]]
            self.faces.append((zone, rows_of(sizes, stream[ranges(starts, sizes)] - 1), cells))


def _hexadecimal(words: Words) -> np.ndarray:
    codes = np.frombuffer(words.text + b" ", np.uint8)
    values, active = np.zeros(len(words), np.int64), np.arange(len(words))
    for place in range(9):
        letters = codes[words.starts[active] + place]
        active, digits = active[letters > 32], _DIGITS[letters[letters > 32]]
        words.require((digits >= 0) & (place < 8), active, "expected a hexadecimal number")
        values[active] = 16 * values[active] + digits
    return values
