"""Read XDMF, also with tags in further grids as DOLFINx writes them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import first_appearance
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.libraries import in_own_process, require
from hybridc_runtime.io.readers.pieces import join_pieces
from hybridc_runtime.io.readers.xml_tree import XmlNode, parse_xml
from hybridc_runtime.io.records import indices_by_value, join_rows, rows_of
from hybridc_runtime.io.text import blaming, included_file, not_whole, parse_numbers, plain_numbers, read_bytes
from hybridc_runtime.ragged import Ragged

# The dimension and the usual count of nodes, by the first letters of a topology's name.
_NAMES = {"polyv": (0, 1), "polyl": (1, 2), "edg": (1, 2), "tri": (2, 3), "qua": (2, 4), "tet": (3, 4), "pyr": (3, 5),
    "wed": (3, 6), "hex": (3, 8), "polyg": (2, 0)}  # fmt: skip
# Likewise by the numbers in a mixed topology. After 1, 2 and 3 comes the count, and 16 is a polyhedron.
_MIXED = {1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8), 34: (1, 3),
    35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10), 39: (3, 13), 40: (3, 15), 41: (3, 18), 48: (3, 20),
    50: (3, 27)}  # fmt: skip
_ANY_COUNT = (shapes.VERTEX, shapes.POLYLINE, shapes.POLYGON)
_STEP = re.compile(
    r"""/(Domain|Grid|Topology|Geometry|Attribute|DataItem)(?:\[@Name=['"](.*?)['"]\])?(?:\[(\d{1,9})\])?"""
)
_LAGRANGE = {"edg": 68, "tri": 69, "qua": 70, "tet": 71, "hex": 72, "wed": 73}


def read_xdmf(path: Path) -> Elements:
    if re.search(rb"""(?i)Format\s*=\s*["']HDF""", read_bytes(path)):
        require("hdf5", "h5py")
        return in_own_process(read_grids, path)
    return read_grids(path)


def read_grids(path: Path) -> Elements:
    file = _XdmfFile(path)
    grids = list(file.uniform_grids())
    if not grids:
        raise file.root.error("there is no <Grid>")
    points, topology = file.points(grids[0]), file.part(grids[0], "Topology")
    main = file.cells(topology, points)
    pieces, unused = [main], []
    for grid in grids:
        is_main = file.part(grid, "Topology") is topology
        own = points if file.part(grid, "Geometry") is file.part(grids[0], "Geometry") else file.points(grid)
        own = points if np.array_equal(own, points) else own
        piece = main if is_main else file.cells(file.part(grid, "Topology"), own)
        piece.check_vertex_numbers()
        arrays = {}
        for attribute in grid.all("Attribute"):
            if _option(attribute, "Center", default="node") == "cell":
                arrays[attribute.attributes.get("Name", "")] = file.cell_array(attribute, len(piece.types))
            else:
                unused.append(attribute.attributes.get("Name", ""))
        unused += [each.attributes.get("Name", "") for each in grid.all("Set")]
        if is_main:
            main.arrays.update(arrays)
        elif own is points and _marks(main, piece, arrays):
            pieces += [piece] * bool(piece.groups)
        else:
            piece.arrays = arrays
            pieces.append(piece)
    elements = join_pieces(pieces)
    elements.leave_out("attributes and sets", unused)
    elements.leave_out("later steps of", file.series)
    return elements


def _marks(main: Elements, other: Elements, arrays: dict[str, np.ndarray]) -> bool:
    """Whether `other` only gives values to cells or facets of `main`. If so, those go to their arrays and groups."""
    lower = shapes.dimensions(other.types).max(initial=0) < shapes.dimensions(main.types).max(initial=0)
    places = first_appearance(set_hashes(join_rows([main.nodes, other.nodes]), len(main.points)))[0][len(main.types) :]
    if not lower and ((places >= len(main.types)).any() or len(main.faces)):
        return False
    for name, values in arrays.items():
        are_tags = values.ndim == 1 and not not_whole(values).any() and (lower or values.dtype.kind == "i")
        if not lower:
            whole = len(np.unique(places)) == len(main.types)
            main.arrays[name] = np.full(
                (len(main.types), *values.shape[1:]), 0 if whole else np.nan, values.dtype if whole else float
            )
            main.arrays[name][places] = values
        elif not are_tags:
            main.leave_out("values on facets", [name])
        for tag, members in indices_by_value(values).items() if are_tags else ():
            (other if lower else main).add_to_group(tag, members if lower else places[members])
    return True


def _option(node: XmlNode, *names: str, default: str = "") -> str:
    return next((node.attributes[name] for name in names if name in node.attributes), default).strip().lower()


class _XdmfFile:
    def __init__(self, path: Path) -> None:
        self.folder, self.root = path.parent, parse_xml(read_bytes(path))
        self.series: list[str] = []
        if self.root.name != "Xdmf":
            raise self.root.error(f"expected <Xdmf>, found <{self.root.name[:40]}>")

    def uniform_grids(self) -> Iterator[XmlNode]:
        """Of a series in time, the first step."""
        pending = [grid for domain in self.root.all("Domain") for grid in domain.all("Grid")][::-1]
        while pending:
            grid = pending.pop()
            inner = grid.all("Grid")
            if _option(grid, "CollectionType") == "temporal" and len(inner) > 1:
                self.series.append(grid.attributes.get("Name", ""))
                inner = inner[:1]
            pending += inner[::-1]
            if _option(grid, "GridType", default="uniform") == "uniform":
                yield grid

    def part(self, grid: XmlNode, name: str) -> XmlNode:
        """A grid's <Topology> or <Geometry>, which it may include from another."""
        for child in grid.children:
            if child.name == name:
                return self._resolved(child)
            if child.name.endswith(":include") and name in (pointer := child.attributes.get("xpointer", "")):
                return self._pointed(child, pointer, name)
        raise grid.error(f"the <Grid> has no <{name}>")

    def _resolved(self, node: XmlNode) -> XmlNode:
        reference = node.attributes.get("Reference")
        return (
            self._pointed(node, "".join(node.text) if reference == "XML" else reference, node.name)
            if reference
            else node
        )

    def _pointed(self, source: XmlNode, pointer: str, name: str) -> XmlNode:
        """The first element of that name on a path whose steps choose by Name or by place."""
        nodes = [self.root]
        for step, chosen, place in _STEP.findall(pointer):
            nodes = [each for node in nodes for each in node.descendants() if each.name == step]
            nodes = list(
                {id(node): node for node in nodes if not chosen or node.attributes.get("Name") == chosen}.values()
            )
            nodes = nodes[int(place) - 1 :][:1] if place else nodes
        found = [each for node in nodes for each in (node, *node.children) if each.name == name and each is not source]
        if not found or source.attributes.get("href"):
            raise source.error(f"there is no <{name}> at {pointer.strip()[:100]!r} in this file")
        return found[0]

    def points(self, grid: XmlNode) -> np.ndarray:
        node = self.part(grid, "Geometry")
        kind = _option(node, "GeometryType", "Type", default="xyz")
        columns = [self._numbers(item).astype(np.float64).ravel() for item in node.all("DataItem")]
        if kind in ("xy", "xyz") and len(columns) == 1 and not len(columns[0]) % len(kind):
            return columns[0].reshape(-1, len(kind))
        if kind in ("x_y", "x_y_z") and len(columns) == len(kind.split("_")) and len(set(map(len, columns))) == 1:
            return np.column_stack(columns)
        raise node.error(f"a <Geometry> of the type {kind!r} is not supported, or its numbers do not fit that type")

    def cells(self, node: XmlNode, points: np.ndarray) -> Elements:
        kind = _option(node, "TopologyType", "Type")
        key = next((key for key in _NAMES if kind.startswith(key)), None)
        if key is None and kind != "mixed":
            raise node.error(f"a <Topology> of the type {kind!r} is not supported")
        numbers = self._only_item(node)
        if not_whole(numbers).any():
            raise node.error("the <Topology> holds numbers that are not whole")
        numbers = numbers.astype(np.int64)
        if key is None:
            with blaming(f"line {node.line}"):
                return _mixed(points, numbers.ravel().tolist())
        (dim, size), suffix = _NAMES[key], re.search(r"_([0-9]{1,4})$", kind)
        size = node.count("NodesPerElement", int(suffix[1]) if suffix else size or (numbers.shape or (0,))[-1])
        if (
            not size
            or numbers.size % size
            or node.count("NumberOfElements", numbers.size // size) * size != numbers.size
        ):
            raise node.error(f"the <Topology> has {numbers.size} numbers, which do not fit its counts")
        shape = _ANY_COUNT[dim] if key.startswith("poly") else shapes.BY_NODES.get((dim, size), _LAGRANGE.get(key, -1))
        sizes = np.full(numbers.size // size, size)
        return Elements(
            points, np.full(len(sizes), shape), rows_of(sizes, numbers.ravel() - node.count("BaseOffset", 0))
        )

    def cell_array(self, attribute: XmlNode, count: int) -> np.ndarray:
        values = self._only_item(attribute)
        if values.size != count and (not count or not values.size or values.size % count):
            raise attribute.error(f"the <Attribute> has {values.size} numbers for {count} cells")
        return values.ravel() if values.size == count else values.reshape(count, -1)

    def _only_item(self, node: XmlNode) -> np.ndarray:
        if len(node.all("DataItem")) != 1:
            raise node.error(f"<{node.name}> needs one <DataItem>")
        return self._numbers(node.all("DataItem")[0])

    def _numbers(self, item: XmlNode) -> np.ndarray:
        item = self._resolved(item)
        form, text = _option(item, "Format", default="xml"), "".join(item.text)
        kind = _option(item, "NumberType", "DataType", default="float")
        if _option(item, "ItemType", default="uniform") != "uniform" or form not in ("xml", "hdf", "binary"):
            raise item.error("a <DataItem> is supported only as a plain array in XML, HDF or Binary")
        if not re.fullmatch(r"[0-9]{1,12}(?:\s+[0-9]{1,12}){0,7}", sizes := _option(item, "Dimensions")):
            raise item.error("the <DataItem> needs Dimensions")
        shape = tuple(map(int, sizes.split()))
        if form == "xml":
            values = parse_numbers(plain_numbers(text.encode()), item.line, integer=kind != "float")
        else:
            with blaming(f"line {item.line}"):
                values = (
                    self._binary(item, text.strip(), kind, prod(shape)) if form == "binary" else self._hdf(text.strip())
                )
        if values.size != prod(shape):
            raise item.error(f"the <DataItem> has {values.size} numbers, but its Dimensions announce {prod(shape)}")
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64).reshape(shape if values.size else 0)

    def _hdf(self, address: str) -> np.ndarray:
        import h5py

        name, _, inside = address.rpartition(":")
        with h5py.File(included_file(name.encode(), self.folder), "r") as file:
            if inside not in file:
                raise MeshError(f"{name} has no array {inside!r}")
            return np.asarray(file[inside][()])

    def _binary(self, item: XmlNode, name: str, kind: str, count: int) -> np.ndarray:
        size = 1 if kind.endswith("char") else item.count("Precision", 4)
        if size not in ((4, 8) if kind == "float" else (1, 2, 4, 8)):
            raise MeshError(f"numbers of {size} bytes are not supported")
        order = {"big": ">", "little": "<"}.get(_option(item, "Endian"), "=")
        data = included_file(name.encode(), self.folder).read_bytes()[item.count("Seek", 0) :]
        letter = "f" if kind == "float" else "u" if kind.startswith("u") else "i"
        return np.frombuffer(data, f"{order}{letter}{size}", min(count, len(data) // size))


def _mixed(points: np.ndarray, stream: list[int]) -> Elements:
    types: list[int] = []
    nodes: list[list[int]] = []
    faces, face_counts, position = [], [], 0

    def take(count: int) -> list[int]:
        nonlocal position
        if not 0 < count <= len(stream) - position:
            raise MeshError(f"cell {len(types)} of the mixed topology is cut short, or has a wrong count")
        position += count
        return stream[position - count : position]

    while position < len(stream):
        (kind,) = take(1)
        if kind == 16:
            face_counts += take(1)
            faces += [take(*take(1)) for _ in range(max(face_counts[-1], 1))]
            nodes.append([])
            types.append(shapes.POLYHEDRON)
        elif kind in _MIXED:
            dim, size = _MIXED[kind]
            nodes.append(take(size or take(1)[0]))
            types.append(shapes.BY_NODES[dim, size] if size else _ANY_COUNT[dim])
        else:
            raise MeshError(f"cell {len(types)} of the mixed topology has the type {kind}, which is not supported")
    counts = np.array(face_counts, np.int64).clip(1)
    return Elements(points, np.array(types, np.int64), Ragged.from_lists(nodes), Ragged.from_lists(faces), counts)
