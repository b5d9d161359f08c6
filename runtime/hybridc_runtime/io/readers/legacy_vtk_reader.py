"""Read legacy .vtk files, text and binary, up to version 5.1."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.binary import Bytes
from hybridc_runtime.io.records import join_rows, no_rows, rows_of, split_face_streams, split_records
from hybridc_runtime.io.stored_tags import PREFIX
from hybridc_runtime.io.text import Words, decode_name, plain_text, read_bytes, shown
from hybridc_runtime.ragged import Ragged

_NUMBER_TYPES = {
    b"char": "i1", b"signed_char": "i1", b"unsigned_char": "u1", b"short": "i2", b"unsigned_short": "u2",
    b"int": "i4", b"unsigned_int": "u4", b"long": "i8", b"unsigned_long": "u8", b"vtkidtype": "i4",
    b"float": "f4", b"double": "f8", b"vtktypefloat32": "f4", b"vtktypefloat64": "f8",
    **{b"vtktypeint%d" % (8 * size): f"i{size}" for size in (1, 2, 4, 8)},
    **{b"vtktypeuint%d" % (8 * size): f"u{size}" for size in (1, 2, 4, 8)},
}  # fmt: skip
# In the order in which VTK numbers the cells, whatever their order in the file.
_POLYDATA_SECTIONS = {
    b"VERTICES": shapes.VERTEX,
    b"LINES": shapes.POLYLINE,
    b"POLYGONS": shapes.POLYGON,
    b"TRIANGLE_STRIPS": shapes.TRIANGLE_STRIP,
}
_COMPONENTS = {
    b"VECTORS": 3, b"NORMALS": 3, b"TENSORS": 9, b"TENSORS6": 6, b"GLOBAL_IDS": 1, b"PEDIGREE_IDS": 1, b"EDGE_FLAGS": 1,
}  # fmt: skip
_HEADER = re.compile(rb"(?i)\s*#\W*vtk[^\r\n]*(?:\r*\n|\r)(?:\s*[^\r\n]*[\r\n])??\s*(ASCII|BINARY)(?=\s+DATASET)")


def read_legacy_vtk(path: Path) -> Elements:
    data = read_bytes(path)
    header = _HEADER.match(data[:2048])
    if not header:
        raise MeshError("line 1: expected `# vtk DataFile Version`, a title, ASCII or BINARY, and DATASET")
    if header[1].upper() == b"BINARY":
        return _Parser(Bytes(data, ">", header.end())).elements()
    first_line = plain_text(header[0]).count(b"\n") + 1
    return _Parser(Words(plain_text(data[header.end() :]), first_line)).elements()


class _Parser:
    def __init__(self, cursor: Words | Bytes) -> None:
        self.cursor = cursor
        self.points: np.ndarray | None = None
        self.types: np.ndarray | None = None
        self.rows: dict[bytes, Ragged] = {}
        self.arrays: dict[bytes, dict[str, np.ndarray]] = {b"DATASET": {}, b"CELL_DATA": {}, b"POINT_DATA": {}}
        self.owner, self.tuples = b"DATASET", 0
        self.skipped: list[str] = []
        self.components = 0  # of the latest array

    def elements(self) -> Elements:
        dataset = self._line(1)[1].upper()
        if dataset not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
            raise self.cursor.error(
                f"the data set is a {shown(dataset)}; convert it to an unstructured grid (in ParaView: Append Datasets)"
            )
        while keyword := self.cursor.peek().upper():
            self._section(keyword)
        if self.points is None:
            raise self.cursor.error("there are no POINTS")
        elements = self._polydata(self.points) if dataset == b"POLYDATA" else self._grid(self.points)
        for name, values in self.arrays[b"CELL_DATA"].items():
            if len(values) != len(elements.types):
                raise MeshError(f"the cell array {name!r} has {len(values)} values for {len(elements.types)} cells")
        elements.arrays = self.arrays[b"CELL_DATA"]
        elements.field_data = {name: v for name, v in self.arrays[b"DATASET"].items() if name.startswith(PREFIX)}
        elements.leave_out("arrays", (name for name in self.skipped if not name.startswith("vtk")))
        return elements

    def _polydata(self, points: np.ndarray) -> Elements:
        parts = [self.rows.get(section, no_rows()) for section in _POLYDATA_SECTIONS]
        types = np.repeat(list(_POLYDATA_SECTIONS.values()), [len(part) for part in parts])
        return Elements(points, types, join_rows(parts))

    def _grid(self, points: np.ndarray) -> Elements:
        if b"CELLS" not in self.rows or self.types is None:
            raise self.cursor.error("CELLS or CELL_TYPES is missing: the file is cut short, or holds no mesh")
        rows, sizes = self.rows[b"CELLS"], np.diff(self.rows[b"CELLS"].offsets)
        if len(sizes) != len(self.types):
            raise MeshError(f"there are {len(sizes)} CELLS, but {len(self.types)} CELL_TYPES")
        listed = self.types != shapes.POLYHEDRON
        cells = np.flatnonzero(~listed)
        faces, counts = split_face_streams(rows.values, rows.offsets[cells], rows.offsets[cells + 1], cells)
        return Elements(
            points, self.types, rows_of(sizes * listed, rows.values[np.repeat(listed, sizes)]), faces, counts
        )

    def _section(self, keyword: bytes) -> None:
        if keyword == b"POINTS":
            _, count, kind = self._line(2)
            self.components = 3
            self.points = self._numbers(3 * self._count(count), kind, "the points").reshape(-1, 3)
        elif keyword == b"CELLS" or keyword in _POLYDATA_SECTIONS:
            _, count, size = self._line(2)
            self.rows[keyword] = self._cells(self._count(count), self._count(size))
        elif keyword == b"CELL_TYPES":
            self.types = self.cursor.take(self._count(self._line(1)[1]), "i4", "the cell types")
        elif keyword in (b"CELL_DATA", b"POINT_DATA"):
            self.owner, self.tuples = keyword, self._count(self._line(1)[1])
        elif keyword == b"FIELD":
            for _ in range(self._count(self._line(2)[2])):
                self._field_array()
        elif keyword == b"METADATA":
            self._skip_metadata()
        elif keyword.startswith(b"#"):
            self.cursor.line()
        else:
            self._attribute(keyword)

    def _attribute(self, keyword: bytes) -> None:
        colour = b"unsigned_char" if isinstance(self.cursor, Bytes) else b"float"
        if keyword == b"SCALARS":
            _, name, kind, *rest = self.cursor.line() + [b""] * 2
            if self.cursor.peek().upper() == b"LOOKUP_TABLE":
                self._line(1)
            self._array(name, kind, self.tuples, self._count(rest[0]) if rest and rest[0] else 1)
        elif keyword in _COMPONENTS:
            _, name, kind = self._line(2)
            self._array(name, kind, self.tuples, _COMPONENTS[keyword], keep=_COMPONENTS[keyword] > 1)
        elif keyword == b"TEXTURE_COORDINATES":
            _, name, dim, kind = self._line(3)
            self._array(name, kind, self.tuples, self._count(dim), keep=False)
        elif keyword == b"COLOR_SCALARS":
            _, name, components = self._line(2)
            self._array(name, colour, self.tuples, self._count(components), keep=False)
        elif keyword == b"LOOKUP_TABLE":
            _, name, count = self._line(2)
            self._array(name, colour, self._count(count), 4, keep=False)
        else:
            raise self.cursor.error(f"expected a keyword, found {shown(self.cursor.peek())}: a count may be wrong")

    def _field_array(self) -> None:
        if self.cursor.peek().upper() == b"METADATA":
            self._skip_metadata()
        if self.cursor.peek() == b"NULL_ARRAY":
            self._line(0)
        else:
            name, components, tuples, kind = self._line(3)
            self._array(name, kind, self._count(tuples), self._count(components))

    def _array(self, name: bytes, kind: bytes, tuples: int, components: int, *, keep: bool = True) -> None:
        count, what, self.components = tuples * components, f"the array {shown(name)}", components
        text = decode_name(re.sub(rb"%([0-9A-Fa-f]{2})", lambda match: bytes([int(match[1], 16)]), name))
        if kind.lower() in (b"string", b"utf8_string"):
            self._skip_strings(count, what)
        elif kind.lower() == b"bit":
            self.cursor.skip((count + 7) // 8 if isinstance(self.cursor, Bytes) else count, what)
        elif keep and components and (self.owner == b"CELL_DATA" or text.startswith(PREFIX)):
            values = self._numbers(count, kind, what)
            self.arrays[self.owner][text] = values.reshape(-1, components) if components > 1 else values
            return
        else:
            self.cursor.skip(count * (int(self._type(kind)[1]) if isinstance(self.cursor, Bytes) else 1), what)
        self.skipped.append(text)

    def _cells(self, count: int, size: int) -> Ragged:
        if self.cursor.peek().upper() != b"OFFSETS":  # before version 5
            stream = self.cursor.take(size, "i4", "the cells")
            try:
                return split_records(stream, count)
            except MeshError as error:
                raise self.cursor.error(str(error)) from None
        offsets = self._numbers(count, self._line(1)[1], "the offsets")
        if self.cursor.peek().upper() == b"METADATA":
            self._skip_metadata()
        if self.cursor.peek().upper() != b"CONNECTIVITY":
            raise self.cursor.error(f"expected CONNECTIVITY, found {shown(self.cursor.peek())}")
        values = self._numbers(size, self._line(1)[1], "the connectivity")
        sizes = np.diff(offsets)
        whole = offsets.dtype.kind == values.dtype.kind == "i"
        if not whole or (sizes < 0).any() or (offsets < 0).any() or offsets[:1].any() or sizes.sum() != size:
            raise self.cursor.error(f"the OFFSETS have to be integers that rise from 0 to {size}")
        return rows_of(sizes, values)

    def _skip_metadata(self) -> None:
        """Component names, one a line, and information keys; a blank line ends them."""
        self.cursor.line()
        if self.cursor.peek().upper() == b"COMPONENT_NAMES":
            self.cursor.line()
            self._skip_lines(self.components, "the component names")
        if self.cursor.peek().upper() == b"INFORMATION":
            keys = self._count(self._line(1)[1])
            while keys and self.cursor.remaining:
                keys -= [word.upper() for word in self.cursor.line()[:1]] == [b"DATA"]
            while self._next_line_has_words():
                self.cursor.line()

    def _next_line_has_words(self) -> bool:
        """Whether the next line continues a list of strings, which has one word a line."""
        cursor, start = self.cursor, self.cursor.position
        if isinstance(cursor, Bytes):
            adjacent = cursor.data[start : start + 1].strip() != b""
        else:
            adjacent = cursor.line_of(start) == cursor.line_of(start - 1) + 1
        found = adjacent and len(cursor.line()) == 1
        cursor.position = start
        return found

    def _skip_lines(self, count: int, what: str) -> None:
        """Lines that may be blank, as empty strings are."""
        cursor = self.cursor
        if isinstance(cursor, Words):
            last = cursor.line_of(cursor.position - 1) + count
            while cursor.remaining and cursor.line_of(cursor.position) <= last:
                cursor.line()
        else:
            for _ in range(count):
                cursor.skip(cursor.data.find(b"\n", cursor.position) + 1 - cursor.position, what)

    def _skip_strings(self, count: int, what: str) -> None:
        if isinstance(self.cursor, Words):
            self._skip_lines(count, what)
            return
        for _ in range(count):  # the top two bits of each length say how many bytes it takes
            first = int(self.cursor.take(1, "u1", what)[0])
            rest = self.cursor.take((8 >> (first >> 6)) - 1, "u1", what).tolist()
            self.cursor.skip(int.from_bytes(bytes([first & 63, *rest]), "big"), what)

    def _line(self, arguments: int) -> list[bytes]:
        """A keyword and its arguments. In a text file, data may follow on the same line."""
        cursor, start = self.cursor, self.cursor.position
        words = [cursor.word() for _ in range(arguments + 1)] if isinstance(cursor, Words) else cursor.line()
        if len(words) != arguments + 1 or not all(words):
            cursor.position = start
            raise cursor.error(
                f"expected {arguments} words after {shown(cursor.peek())}: the file is cut short or damaged"
            )
        return words

    def _count(self, word: bytes) -> int:
        if not word.isdigit() or len(word) > 18:
            raise self.cursor.error(f"expected a count, found {shown(word)}")
        return int(word)

    def _type(self, word: bytes) -> str:
        if word.lower() not in _NUMBER_TYPES:
            raise self.cursor.error(f"expected a number type such as `int` or `double`, found {shown(word)}")
        return _NUMBER_TYPES[word.lower()]

    def _numbers(self, count: int, kind: bytes, what: str) -> np.ndarray:
        return self.cursor.take(count, self._type(kind), what)
