"""Read Abaqus input files: parts and their instances, element sets and surfaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridc_runtime.arrays import first_appearance
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements, NodeNumbers
from hybridc_runtime.io.records import join_rows
from hybridc_runtime.io.text import Words, blaming, decode_name, included_file, plain_text, read_bytes
from hybridc_runtime.ragged import Ragged

# The part of an element's name before its count of nodes, by dimension.
_FAMILIES = {
    3: r"(?:[DAQ]|DC|EM|E)?C3D|COH3D|GK3D|CSS|SC",
    2: r"CPEG?|CPS|CG?AX|(?:[DA]|DC|EM)C(?:2D|AX)|COH(?:2D|AX)|(?:SF)?M3D|R3D|F3D|D?S|STRI",
    1: r"T[23]D|R2D|RB[23]D|RAX|DC1D|AC1D",
}
# The corners of the faces S1, S2, ...
_SIDES = {
    shapes.TRIANGLE: ["01", "12", "20"],
    shapes.QUAD: ["01", "12", "23", "30"],
    shapes.TETRAHEDRON: ["012", "031", "132", "230"],
    shapes.PYRAMID: ["0123", "041", "142", "243", "340"],
    shapes.WEDGE: ["012", "354", "0143", "1254", "2035"],
    shapes.HEXAHEDRON: ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_STRUCTURE = ("HEADING", "PREPRINT", "ASSEMBLY", "ENDASSEMBLY")
_MOST_INCLUDES = 1000


class _KeywordBlock(NamedTuple):
    """A keyword's line and the data below it."""

    name: str
    options: dict[str, str]
    data: bytes
    line: int
    file: str

    def error(self, message: str) -> MeshError:
        return MeshError(f"line {self.line}: *{self.name} {message}")

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"needs the option {name}")
        return self.options[name]

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(f"in {self.file}") if self.file else nullcontext()

    def words(self) -> Words:
        return Words(re.sub(rb",[ \t]*(?=,)", b",0", self.data).replace(b",", b" "), self.line)

    def lines(self) -> list[list[str]]:
        return [items for line in decode_name(self.data).split("\n") if any(items := _items(line))]


@dataclass
class _AbaqusPart:
    """The blocks of a part or an instance, or those outside all."""

    name: str = ""
    blocks: list[_KeywordBlock] = field(default_factory=list)
    placement: _KeywordBlock | None = None


def read_abaqus(path: Path) -> Elements:
    outer, parts, instances = _AbaqusPart(), {}, []
    current = outer
    for block in _Includes(path).blocks(path, 0):
        with block.blamed():
            if block.name == "PART":
                current = parts[block.option("NAME").upper()] = _AbaqusPart(block.option("NAME"))
            elif block.name == "INSTANCE":
                if block.option("PART").upper() not in parts:
                    raise block.error(f"is of the part {block.option('PART')!r}, which is not defined")
                current = _AbaqusPart(block.option("NAME"), list(parts[block.option("PART").upper()].blocks), block)
                instances.append(current)
            elif block.name in ("ENDPART", "ENDINSTANCE"):
                current = outer
            elif block.name in _GENERATORS or (block.name == "SYSTEM" and block.data.strip()):
                raise block.error("is not supported; export the model with all its nodes and elements listed")
            else:
                current.blocks.append(block)
    if current is not outer:
        raise MeshError(f"the part or instance {current.name!r} has no end: the file is cut short")
    return _Model([*(instances or parts.values()), outer]).elements


class _Includes:
    def __init__(self, path: Path) -> None:
        self.path, self.count = path, 0

    def blocks(self, path: Path, depth: int) -> list[_KeywordBlock]:
        """Data before an included file's first keyword comes as a block without a name."""
        file = path.name * (depth > 0)
        text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"\n", b"\n" + plain_text(read_bytes(path)))
        leading, *pieces = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n]*=))*[^\n]*)", text)
        blocks, line = [_KeywordBlock("", {}, leading, 0, file)], leading.count(b"\n") + 1
        for heading, data in zip(pieces[::2], pieces[1::2]):
            name, *options = _items(decode_name(heading))
            pairs = (option.partition("=") for option in options)
            settings = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            block = _KeywordBlock(name.upper().replace(" ", ""), settings, data, line + heading.count(b"\n"), file)
            line = block.line + data.count(b"\n") + 1
            if block.name != "INCLUDE":
                blocks.append(block)
            if block.name == "INCLUDE" or (block.name in ("NODE", "ELEMENT") and "INPUT" in settings):
                self.count += 1
                if depth > 20 or self.count > _MOST_INCLUDES:
                    raise block.error("includes files without end")
                with blaming(f"line {block.line}"):
                    other = included_file(block.option("INPUT").encode(), self.path.parent, path.parent)
                with blaming(f"in {other.name}"):
                    continued, *others = self.blocks(other, depth + 1)
                if continued.data.strip():
                    blocks.append(blocks[-1]._replace(data=continued.data, line=0, file=other.name))
                blocks += others
                if block.name == "INCLUDE" and data.strip():
                    blocks.append(blocks[-1]._replace(data=data, line=block.line, file=file))
        return blocks


def _items(line: str) -> list[str]:
    """The comma-separated items of a line."""
    return [re.sub(r'^"(.*)"$', r"\1", item.strip()) for item in re.findall(r'((?:"[^"]*"|[^,])*)(?:,|$)', line)]


class _Model:
    """The elements of all instances. Sets are known by their names in upper case, with the instance's before a dot."""

    def __init__(self, parts: list[_AbaqusPart]) -> None:
        self.points: list[np.ndarray] = []
        self.types: list[np.ndarray] = []
        self.nodes: list[Ragged] = []
        self.labels: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # by instance: sorted labels, and their elements
        self.sets: dict[str, np.ndarray] = {}
        self.spellings: dict[str, str] = {}
        self.unknown: list[str] = []
        self.several = len(parts) > 2
        listed = [self._add_elements(part) for part in parts]
        if not sum(map(len, self.types)):
            kinds = f" of a known type, only {', '.join(dict.fromkeys(self.unknown))}" if self.unknown else ""
            raise MeshError(f"there is no *ELEMENT{kinds}: the file is cut short, or holds no mesh")
        self.elements = Elements(np.concatenate(self.points), np.concatenate(self.types), join_rows(self.nodes))
        self.dim = int(shapes.dimensions(self.elements.types).max())
        facets: dict[Tag, list[Ragged]] = {}
        node_sets, others = [], []
        for part, members in zip(parts, listed):
            if self.several and part.name:
                self.elements.groups[part.name] = np.concatenate([np.zeros(0, np.int64), *members.values()])
            for number, block in enumerate(part.blocks):
                with block.blamed():
                    if block.name == "ELEMENT" and block.options.get("ELSET") and number in members:
                        self._add_set(part, block, members[number])
                    elif block.name == "ELSET":
                        self._add_set(part, block, self._set_members(part, block))
                    elif block.name == "SURFACE" and block.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
                        for tag in self._tags(part, block.option("NAME")):
                            facets.setdefault(tag, []).extend(self._surface(part, block))
                    elif block.name in ("NSET", "SURFACE") or "NSET" in block.options:
                        node_sets.append(block.options.get("NSET") or block.options.get("NAME"))
                    elif block.name not in ("", "NODE", "ELEMENT", *_STRUCTURE):
                        others.append("*" + block.name)
        self.elements.add_facets({tag: join_rows(rows) for tag, rows in facets.items()}, self.dim)
        for what, names in (("node sets", node_sets), ("element types", self.unknown), ("keywords", others)):
            self.elements.leave_out(what, names)

    def _add_elements(self, part: _AbaqusPart) -> dict[int, np.ndarray]:
        """Returns the elements of each block, by its place in the part."""
        tables = [np.zeros((0, 4))]
        for block in (block for block in part.blocks if block.name == "NODE"):
            with block.blamed():
                tables.append(_nodes(block))
        table, first_point = np.concatenate(tables), sum(map(len, self.points))
        numbering = NodeNumbers(table[:, 0].astype(np.int64))
        self.points.append(_placed(table[:, 1:], part.placement))
        members, labels = {}, [np.zeros(0, np.int64)]
        for number, block in ((n, block) for n, block in enumerate(part.blocks) if block.name == "ELEMENT"):
            with block.blamed():
                kind, size = _element_type(block.option("TYPE").upper())
                if not size:
                    self.unknown.append(block.option("TYPE"))
                    continue
                words = block.words()
                starts, ends = np.arange(0, len(words), size + 1), words.line_offsets
                words.require(
                    np.isin(starts + size + 1, ends), starts, f"an element does not have the {size} nodes of its type"
                )
                rows = words.take(len(words), "i8", "the elements").reshape(-1, size + 1)
                words.require(
                    np.isin(rows[:, 1:], numbering.sorted).all(axis=1),
                    starts,
                    "an element uses a node that is not defined",
                )
            if kind == shapes.BY_NODES[1, 3]:  # its middle node is the second
                rows = rows[:, [0, 1, 3, 2]]
            elif size == 27:  # other formats list the centre last, and Abaqus before the middles of the faces
                rows = rows[:, [*range(21), *range(22, 28), 21]]
            nodes = numbering.rows(np.full(len(rows), size), rows[:, 1:].ravel())
            members[number] = sum(map(len, self.types)) + np.arange(len(rows))
            self.types.append(np.full(len(rows), kind))
            self.nodes.append(nodes.with_values(nodes.values + first_point))
            labels.append(rows[:, 0])
        order = np.argsort(np.concatenate(labels))
        self.labels[part.name.upper()] = (
            np.concatenate(labels)[order],
            np.concatenate([labels[0], *members.values()])[order],
        )
        return members

    def _tags(self, part: _AbaqusPart, name: str) -> list[str]:
        name = self.spellings.setdefault(name.upper(), name)
        return [name, f"{part.name}.{name}"] if self.several and part.name else [name]

    def _add_set(self, part: _AbaqusPart, block: _KeywordBlock, members: np.ndarray) -> None:
        name = block.option("ELSET")
        key = f"{part.name}.{name}".upper().lstrip(".")
        self.sets[key] = np.union1d(self.sets.get(key, members), members)
        for tag in self._tags(part, name) if "INTERNAL" not in block.options else ():
            self.elements.add_to_group(tag, members)

    def _set_members(self, part: _AbaqusPart, block: _KeywordBlock) -> np.ndarray:
        instance = block.options.get("INSTANCE", part.name).upper()
        if "GENERATE" not in block.options:
            return self._named(block, instance, [item for items in block.lines() for item in items if item])
        labels, members = self.labels.get(instance, (np.zeros(0, np.int64),) * 2)
        chosen = np.zeros(len(labels), bool)
        for items in block.lines():
            if not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", item) for item in items if item) or not all(
                [*items, ""][:2]
            ):
                raise block.error("with GENERATE needs a first and a last element, and perhaps a step")
            first, last, step = (int(item or 1) for item in [*items, ""][:3])
            chosen |= (labels >= first) & (labels <= last) & ((labels - first) % step == 0)
        return members[chosen]

    def _named(self, block: _KeywordBlock, instance: str, items: list[str]) -> np.ndarray:
        """The elements that these labels and names of sets stand for."""
        found = [np.zeros(0, np.int64)]
        wanted: dict[str, list[int]] = {}
        for item in map(str.upper, items):
            owner, _, label = item.rpartition(".")
            key = next((key for key in (f"{instance}.{item}", item) if key in self.sets), None)
            if key is not None:
                found.append(self.sets[key])
            elif re.fullmatch("[0-9]{1,18}", label) and (owner or instance) in self.labels:
                wanted.setdefault(owner or instance, []).append(int(label))
            elif not self.unknown:
                raise block.error(f"names {item[:80]!r}, which is neither an element nor a set defined before")
        for owner, given in wanted.items():
            labels, members = self.labels[owner]
            if not self.unknown and not np.isin(given, labels).all():
                raise block.error(f"names the element {np.setdiff1d(given, labels)[0]}, which is not defined")
            found.append(members[np.isin(labels, given)])
        return np.concatenate(found)

    def _surface(self, part: _AbaqusPart, block: _KeywordBlock) -> Iterator[Ragged]:
        by_side: dict[str, list[str]] = {}
        for items in block.lines():
            by_side.setdefault("".join(items[1:2]).upper(), []).append(items[0])
        for side, items in by_side.items():
            members = self._named(block, part.name.upper(), items)
            if side in ("SPOS", "SNEG"):
                self.elements.leave_out("sides of shells in the surface", [block.option("NAME")])
            elif not side:
                yield self._free_faces(members)
            elif re.fullmatch("[SE][1-6]", side):
                for corners, sides in self._by_shape(members):
                    if int(side[1]) > len(sides):
                        raise block.error(f"names the face {side} of an element that has {len(sides)}")
                    yield Ragged.from_lists(corners[:, list(map(int, sides[int(side[1]) - 1]))])
            else:
                raise block.error(f"names the face {side[:40]!r}; expected S1 to S6")

    def _by_shape(self, members: np.ndarray) -> Iterator[tuple[np.ndarray, list[str]]]:
        types, nodes = self.elements.types[members], self.elements.nodes
        for kind in np.unique(types[shapes.dimensions(types) == self.dim]).tolist():
            shape = shapes.STRAIGHT_TYPE.get(kind, kind)
            yield (
                nodes.values[nodes.offsets[members[types == kind], None] + np.arange(shapes.SHAPES[shape].corners)],
                _SIDES[shape],
            )

    def _free_faces(self, members: np.ndarray) -> Ragged:
        """The faces of these elements that no other element of the model has."""
        own, everything = (
            join_rows(
                [Ragged.from_lists(c[:, list(map(int, side))]) for c, sides in self._by_shape(m) for side in sides]
            )
            for m in (np.unique(members), np.arange(len(self.elements.types)))
        )
        labels = first_appearance(set_hashes(join_rows([own, everything]), len(self.elements.points)))[0]
        return own.take(np.flatnonzero(np.bincount(labels)[labels[: len(own)]] == 2))


def _element_type(name: str) -> tuple[int, int]:
    """VTK's type and the count of nodes, or zeros."""
    name = re.sub(r"^(?:B|PIPE)[23]([123])", lambda match: "T3D" + "232"[int(match[1]) - 1], name).replace(
        "STRI65", "S6"
    )
    for dim, family in _FAMILIES.items():
        if (match := re.fullmatch(rf"(?:{family})([0-9]{{1,2}})(?:[A-Z]\w*)?", name)) and (
            dim,
            int(match[1]),
        ) in shapes.BY_NODES:
            return shapes.BY_NODES[dim, int(match[1])], int(match[1])
    return 0, 0


def _nodes(block: _KeywordBlock) -> np.ndarray:
    """A row for each node: its number and three coordinates."""
    if block.options.get("SYSTEM", "R").upper() != "R":
        raise block.error("in cylindrical or spherical coordinates is not supported")
    words = block.words()
    rows = words.rows(len(words.line_offsets) - 1, "nodes")
    words.require(rows.sizes > 2, rows.firsts, "a node needs a number and at least two coordinates")
    table = rows.numbers.take(rows.starts[:, None] + np.arange(4), mode="clip") if len(words) else np.zeros((0, 4))
    table[rows.sizes == 3, 3] = 0
    words.whole(table[:, 0], "the numbers of the nodes")
    return table


def _placed(points: np.ndarray, instance: _KeywordBlock | None) -> np.ndarray:
    """An instance is moved, and then turned about an axis through two points by an angle in degrees."""
    if instance is None or not instance.data.strip():
        return points
    from scipy.spatial.transform import Rotation

    with instance.blamed():
        words = instance.words()
        values = words.take(len(words), "f8", "the placement")
        if (
            len(values) not in (2, 3, 10)
            or not np.isfinite(values).all()
            or (len(values) == 10 and (values[3:6] == values[6:9]).all())
        ):
            raise instance.error("needs a translation, and perhaps two points of an axis and an angle")
    points = points + np.append(values, 0)[:3]
    if len(values) < 10:
        return points
    origin, axis = values[3:6], values[6:9] - values[3:6]
    return origin + Rotation.from_rotvec(values[9] * axis / np.linalg.norm(axis), degrees=True).apply(points - origin)
