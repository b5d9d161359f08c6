"""Read gmsh's .msh, versions 2 and 4.1, text and binary."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.cell_shapes import dimensions
from hybridc_runtime.io.elements import Elements, NodeNumbers
from hybridc_runtime.io.gmsh_types import NODE_COUNT, VTK_TYPE
from hybridc_runtime.io.readers.binary import Bytes
from hybridc_runtime.io.records import follow, indices_by_value
from hybridc_runtime.io.text import Words, decode_name, not_whole, plain_text, read_bytes, shown

Cursor = Words | Bytes
Physicals = dict[tuple[int, int], list[int]]  # (dimension, entity): physical groups
Groups = dict[tuple[int, int], list[np.ndarray]]  # (dimension, physical group): element indices
Listing = tuple[np.ndarray, np.ndarray, np.ndarray, Groups]  # the elements' numbers, types, nodes and groups

_DIMENSION = dimensions(VTK_TYPE)
_SECTIONS = ("meshformat", "physicalnames", "entities", "partitionedentities", "ghostelements", "nodes", "elements",
    "periodic", "elementdata", "comments", "parametrizations", "interpolationscheme")  # fmt: skip
_RESAVE = "save it again with `gmsh FILE -save -format msh41`"


def read_gmsh(path: Path) -> Elements:
    file = _GmshFile(read_bytes(path))
    if file.version == 2:
        numbers, points = _nodes_2(file)
        labels, types, nodes, groups = _binary_elements_2(file) if file.byte_order else _text_elements_2(file)
    else:
        numbers, points = _nodes_4(file)
        labels, types, nodes, groups = _elements_4(file, _entities(file))
    numbering = NodeNumbers(numbers)
    rows = numbering.rows(NODE_COUNT[types], nodes)

    names = _physical_names(file)
    if names and not groups:
        warn(f"{path}: physical groups are named, but no element is in one (Mesh.SaveAll does that in version 2)")
    members: dict[Tag, list[np.ndarray]] = {}
    for key, parts in sorted(groups.items()):
        for tag in (names[key], key[1]) if key in names else (key[1],):
            members.setdefault(tag, []).extend(parts)
    tags = {tag: np.concatenate(parts) for tag, parts in members.items()}
    elements = Elements(
        points, VTK_TYPE[types], rows, groups=tags, links=_links(file, numbering), tag_array="", node_order="gmsh"
    )
    _add_element_data(file, elements, labels)
    elements.leave_out("sections", (name for key, name in file.names.items() if key not in _SECTIONS))
    return elements.without_repeats() if file.version == 2 else elements


class _GmshFile:
    """The header, and where each section lies."""

    def __init__(self, data: bytes) -> None:
        header = re.search(rb"(?i)\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*\r?\n?", data[:65536])
        if not header:
            hint = f"; this is version 1, so {_RESAVE}" if data.lstrip().upper().startswith(b"$NOD") else ""
            raise MeshError(f"line 1: expected `$MeshFormat`, then a version, 0 or 1, and 4 or 8{hint}")
        if not re.fullmatch(rb"2(\.\d+)?|4\.10*", header[1]):
            raise MeshError(f"version {shown(header[1])} of gmsh's format is not supported; {_RESAVE}")
        self.version = int(header[1][:1])
        self.size_t = "u" + header[3].decode()
        self.real = "f" + header[3].decode() if self.version == 2 else "f8"
        self.byte_order = ""
        if header[2] == b"1":
            one = data[header.end() : header.end() + 4]
            if one not in (b"\1\0\0\0", b"\0\0\0\1"):
                raise MeshError(f"byte {header.end()}: expected the binary number 1, which shows the byte order")
            self.byte_order = "<" if one[0] else ">"
        self.data = data if self.byte_order else plain_text(data)
        self.spans: dict[str, list[tuple[int, int]]] = {}
        self.names: dict[str, str] = {}
        opening, position = re.compile(rb"\$(\w{1,64})[ \t]*\r?\n?"), 0
        while start := opening.search(self.data, position):
            name = start[1].decode()
            end = re.compile(rb"(?i)\$End" + start[1]).search(self.data, start.end())
            if not end:
                raise MeshError(f"line {self.line(start.start())}: ${name} has no $End{name}: the file is cut short")
            self.spans.setdefault(name.lower(), []).append((start.end(), end.start()))
            self.names[name.lower()], position = "$" + name, end.end()

    def line(self, offset: int) -> int:
        return self.data.count(b"\n", 0, offset) + 1

    def has(self, name: str) -> bool:
        return name.lower() in self.spans

    def sections(self, name: str) -> Iterator[Cursor]:
        """A cursor on each section of that name. The caller has to use it up."""
        if not self.has(name):
            raise MeshError(f"there is no ${name} section: the file is cut short, or holds no mesh")
        for start, stop in self.spans[name.lower()]:
            cursor: Cursor
            if self.byte_order:
                cursor = Bytes(self.data[:stop], self.byte_order, start)
            else:
                cursor = Words(self.data[start:stop], self.line(start))
            yield cursor
            if cursor.peek():
                raise cursor.error(f"${name} holds more than its counts announce")

    def counts(self, cursor: Cursor, count: int, what: str) -> list[int]:
        values = cursor.take(count, self.size_t, what).tolist()
        if min(values) < 0:
            raise cursor.error(f"a count in {what} is negative")
        return values


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, np.int64)


def _physical_names(file: _GmshFile) -> dict[tuple[int, int], str]:
    names = {}
    for start, stop in file.spans.get("physicalnames", []):
        for number, line in list(enumerate(file.data[start:stop].split(b"\n"), file.line(start))):
            entry = re.fullmatch(rb"""(?:([0-3])\s+)?-?(\d{1,18})\s+(?:"(.*)"|([^"]+))""", line.strip())
            if entry and (name := decode_name(entry[3] or entry[4] or b"")):
                for dim in [int(entry[1])] if entry[1] else range(4):  # version 2.0 gives no dimension
                    names[dim, int(entry[2])] = name
            elif not entry and len(line.split()) > 1:
                raise MeshError(f'line {number}: expected `dimension number "name"`, found {shown(line)}')
    return names


def _leading_count(cursor: Cursor, what: str) -> int:
    """Version 2 writes counts as text, in binary files too."""
    line = cursor.line()
    if len(line) != 1 or not line[0].isdigit() or len(line[0]) > 18:
        raise cursor.error(f"expected the count of {what} on a line of its own, found {shown(b' '.join(line))}")
    return int(line[0])


def _nodes_2(file: _GmshFile) -> tuple[np.ndarray, np.ndarray]:
    if file.has("ParametricNodes"):
        raise MeshError(f"parametric nodes in version 2 are not supported; {_RESAVE}")
    numbers, points = [], []
    for cursor in file.sections("Nodes"):
        count = _leading_count(cursor, "nodes")
        start = cursor.position
        if isinstance(cursor, Bytes):
            node = np.dtype([("number", file.byte_order + "i4"), ("point", file.byte_order + file.real, 3)])
            cursor.skip(count * node.itemsize, f"{count} nodes")
            nodes = np.frombuffer(cursor.data, node, count, start)
            numbers.append(nodes["number"].astype(np.int64))
            points.append(nodes["point"].astype(np.float64))
        else:
            table = cursor.take(4 * count, "f8", f"{count} nodes").reshape(-1, 4)
            cursor.require(~not_whole(table[:, 0]), start + 4 * np.arange(count), "a node's number is not whole")
            numbers.append(table[:, 0].astype(np.int64))
            points.append(table[:, 1:])
    return _joined(numbers), _joined(points)


def _text_elements_2(file: _GmshFile) -> Listing:
    labels, types, nodes, physicals = [], [], [], []
    for words in file.sections("Elements"):
        assert isinstance(words, Words)
        count = _leading_count(words, "elements")
        lines = words.line_offsets[1:]
        if len(lines) - 1 != count:
            raise words.error(f"{count} elements are announced, but {len(lines) - 1} lines follow", 0)
        stream = words.take(words.remaining, "i8", "the elements")
        starts, widths = lines[:-1] - 1, np.diff(lines)
        words.require(widths > 3, lines, "element {} is too short")
        kinds, num_tags = stream[starts + 1].clip(0, 255), stream[starts + 2]
        sizes = NODE_COUNT[kinds]
        words.require(sizes > 0, lines, "element {} has a type that is not supported")
        fits = (num_tags >= 0) & (widths == 3 + num_tags + sizes)
        words.require(fits, lines, "element {} does not have the tags and nodes that its type announces")
        labels.append(stream[starts])
        types.append(kinds)
        nodes.append(stream[ranges(starts + 3 + num_tags, sizes)])
        physicals.append(np.where(num_tags > 0, stream[starts + 3], 0))
    return _listing_2(_joined(labels), _joined(types), _joined(nodes), _joined(physicals))


def _binary_elements_2(file: _GmshFile) -> Listing:
    """Blocks `type count tags`, then `number tags... nodes...` for each element. gmsh writes blocks of one."""
    labels, types, nodes, physicals = [], [], [], []
    for cursor in file.sections("Elements"):
        count = _leading_count(cursor, "elements")
        stream = cursor.take(cursor.remaining // 4, "i4", "the elements")
        sizes, repeats, num_tags = NODE_COUNT.take(stream[:-2], mode="clip"), stream[1:-1], stream[2:]
        ends = np.arange(3, len(sizes) + 3) + repeats * (1 + num_tags + sizes)
        ends[(sizes == 0) | (repeats < 0) | (num_tags < 0)] = -1
        blocks = follow(ends)
        sizes, repeats, num_tags = sizes[blocks], repeats[blocks], num_tags[blocks]
        if (ends[blocks[-1]] if len(blocks) else 0) != len(stream) or repeats.sum() != count:
            raise MeshError(
                f"element {repeats[:-1].sum()} of {count} has a type that is not supported, or a count is wrong"
            )
        sizes, num_tags = np.repeat(sizes, repeats), np.repeat(num_tags, repeats)
        starts = np.repeat(blocks + 3, repeats) + ranges(0 * repeats, repeats) * (1 + num_tags + sizes)
        labels.append(stream[starts])
        types.append(np.repeat(stream[blocks], repeats))
        nodes.append(stream[ranges(starts + 1 + num_tags, sizes)])
        physicals.append(np.where(num_tags > 0, stream[starts + 1], 0))
    return _listing_2(_joined(labels), _joined(types), _joined(nodes), _joined(physicals))


def _listing_2(labels: np.ndarray, types: np.ndarray, nodes: np.ndarray, physicals: np.ndarray) -> Listing:
    members = indices_by_value(4 * np.abs(physicals) + _DIMENSION[types])
    return labels, types, nodes, {(key % 4, key // 4): [indices] for key, indices in members.items() if key >= 4}


def _entities(file: _GmshFile) -> Physicals:
    physicals: Physicals = {}
    for name in filter(file.has, ("Entities", "PartitionedEntities")):
        partitioned = name != "Entities"
        for cursor in file.sections(name):

            def integers(cursor: Cursor = cursor) -> list[int]:
                return cursor.take(file.counts(cursor, 1, "an entity")[0], "i4", "an entity").tolist()

            if partitioned:
                cursor.take(2 * file.counts(cursor, 2, "the partitions")[1], "i4", "the ghost entities")
            for dim, count in enumerate(file.counts(cursor, 4, "the entities")):
                for _ in range(count):
                    entity, *parent = cursor.take(3 if partitioned else 1, "i4", "an entity").tolist()
                    if partitioned:
                        integers()
                    cursor.take(6 if dim else 3, "f8", "an entity's bounding box")
                    groups = sorted({abs(group) for group in integers()})
                    # A border between partitions inherits the groups of the larger entity that it cuts.
                    physicals[dim, entity] = [] if parent and parent[0] != dim else groups
                    if dim:
                        integers()
    return physicals


def _nodes_4(file: _GmshFile) -> tuple[np.ndarray, np.ndarray]:
    numbers, points = [], [np.zeros((0, 3))]
    for cursor in file.sections("Nodes"):
        for _ in range(file.counts(cursor, 4, "the header of the nodes")[0]):
            dim, _, parametric = cursor.take(3, "i4", "a block of nodes").tolist()
            (count,) = file.counts(cursor, 1, "a block of nodes")
            if not 0 <= dim <= 3:
                raise cursor.error(f"a block of nodes has dimension {dim}")
            width = 3 + dim * bool(parametric)
            numbers.append(cursor.take(count, file.size_t, f"the numbers of {count} nodes"))
            points.append(cursor.take(count * width, "f8", f"{count} nodes").reshape(-1, width)[:, :3])
    return _joined(numbers), _joined(points)


def _elements_4(file: _GmshFile, physicals: Physicals) -> Listing:
    labels, types, nodes, total = [], [], [], 0
    groups: Groups = {}
    for cursor in file.sections("Elements"):
        for _ in range(file.counts(cursor, 4, "the header of the elements")[0]):
            dim, entity, kind = cursor.take(3, "i4", "a block of elements").tolist()
            (count,) = file.counts(cursor, 1, "a block of elements")
            width = 1 + int(NODE_COUNT[min(max(kind, 0), 255)])
            if width == 1:
                raise cursor.error(f"elements of gmsh's type {kind} are not supported")
            table = cursor.take(count * width, file.size_t, f"{count} elements").reshape(-1, width)
            labels.append(table[:, 0])
            types.append(np.full(count, kind))
            nodes.append(table[:, 1:].ravel())
            members = np.arange(total, total + count)
            for group in physicals.get((dim, entity), []):
                groups.setdefault((dim, group), []).append(members)
            total += count
    return _joined(labels), _joined(types), _joined(nodes), groups


def _links(file: _GmshFile, numbering: NodeNumbers) -> list[np.ndarray]:
    """For each pair of periodic entities, the master's nodes and their images. Version 2 always writes them as text."""
    links = []
    for start, stop in file.spans.get("periodic", []):
        cursor: Cursor = Words(file.data[start:stop], file.line(start))
        if file.byte_order and file.version == 4:
            cursor = Bytes(file.data[:stop], file.byte_order, start)
        for _ in range(file.counts(cursor, 1, "$Periodic")[0]):
            cursor.take(3, "i4", "a periodic link")
            if file.version == 4:
                cursor.take(file.counts(cursor, 1, "a periodic link")[0], "f8", "an affine map")
            elif cursor.peek().lower() == b"affine":
                cursor.line()
            pairs = cursor.take(2 * file.counts(cursor, 1, "a periodic link")[0], file.size_t, "periodic nodes")
            pairs = pairs.reshape(-1, 2)[np.isin(pairs, numbering.sorted).reshape(-1, 2).all(axis=1)]
            if len(pairs):
                links.append(numbering.rows(np.array([pairs.size]), pairs.ravel()).values.reshape(-1, 2).T[::-1])
    return links


def _add_element_data(file: _GmshFile, elements: Elements, labels: np.ndarray) -> None:
    """The first step of each view. Elements that it does not list get NaN."""
    steps: dict[str, int] = {}
    later = []
    for cursor in file.sections("ElementData") if file.has("ElementData") else ():
        texts, _, integers = (
            [b" ".join(cursor.line()) for _ in range(min(_leading_count(cursor, "tags"), 100))] for _ in range(3)
        )
        if (
            len(integers) < 3
            or not all(word.isdigit() and len(word) < 18 for word in integers[:3])
            or integers[1] not in (b"1", b"3", b"9")
        ):
            raise cursor.error("$ElementData needs a step, a count of 1, 3 or 9 components, and a count of elements")
        name, (step, width, count) = decode_name(b"".join(texts[:1]).strip(b'"')) or "view", map(int, integers[:3])
        if isinstance(cursor, Bytes):
            row, start = (
                np.dtype([("label", file.byte_order + "i4"), ("values", file.byte_order + "f8", (width,))]),
                cursor.position,
            )
            cursor.skip(count * row.itemsize, f"the view {name!r}")
            rows = np.frombuffer(cursor.data, row, count, start)
            listed, values = rows["label"], rows["values"]
        else:
            table = cursor.take(count * (1 + width), "f8", f"the view {name!r}").reshape(-1, 1 + width)
            listed, values = table[:, 0], table[:, 1:]
        if not np.isin(listed, labels).all():
            raise cursor.error(f"the view {name!r} has a value for an element that is not defined")
        array = elements.arrays.setdefault(name, np.full((len(labels), width) if width > 1 else len(labels), np.nan))
        if steps.setdefault(name, step) != step or array.size != width * len(labels):
            later.append(name)
        else:
            order = np.argsort(labels)
            array[order[np.searchsorted(labels[order], listed)]] = values if width > 1 else values[:, 0]
    elements.leave_out("later steps of the views", later)
