"""Read VTK's XML formats: .vtu, .vtp and their parallel forms .pvtu and .pvtp."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import POLYGON, POLYHEDRON, POLYLINE, TRIANGLE_STRIP, VERTEX
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.pieces import join_pieces
from hybridc_runtime.io.readers.vtk_xml import NUMBER_TYPES, VtkXml
from hybridc_runtime.io.readers.xml_tree import XmlNode
from hybridc_runtime.io.records import join_rows, rows_of, split_face_streams
from hybridc_runtime.io.stored_tags import PREFIX
from hybridc_runtime.io.text import read_bytes
from hybridc_runtime.ragged import Ragged

_POLYDATA_SECTIONS = {"Verts": VERTEX, "Lines": POLYLINE, "Polys": POLYGON, "Strips": TRIANGLE_STRIP}


def read_vtu(path: Path) -> Elements:
    file = VtkXml(read_bytes(path))
    indexes = file.root.all("PUnstructuredGrid") + file.root.all("PPolyData")
    if not indexes:
        return join_pieces(_read_pieces(file))
    pieces, seen = [], set()
    for piece in indexes[0].all("Piece"):
        source = piece.attributes.get("Source", "").replace("\\", "/")
        if not source or path.parent / source in seen:
            raise piece.error(f"a <Piece> needs a Source of its own, found {source!r}")
        seen.add(path.parent / source)
        try:
            pieces += _read_pieces(VtkXml(read_bytes(path.parent / source)))
        except MeshError as error:
            raise MeshError(f"in {source}: {error}") from None
    return join_pieces(pieces)


def _read_pieces(file: VtkXml) -> list[Elements]:
    grids = file.root.all("UnstructuredGrid") + file.root.all("PolyData")
    if len(grids) != 1:
        raise file.root.error(
            f"expected one <UnstructuredGrid> or <PolyData> in a file of type {file.root.attributes.get('type')!r}"
        )
    pieces = []
    for piece in grids[0].all("Piece"):
        read = _read_polydata if grids[0].name == "PolyData" else _read_grid
        elements = read(file, piece, _read_points(file, piece))
        for name, node in piece.arrays("CellData").items():
            if node.attributes.get("type") in NUMBER_TYPES and (width := node.count("NumberOfComponents", 1)):
                values = file.array(node, width * len(elements.types))
                elements.arrays[name] = values.reshape(-1, width) if width > 1 else values
        elements.leave_out("cell arrays", (name for name in piece.names("CellData") if name not in elements.arrays))
        elements.leave_out("point arrays", (name for name in piece.names("PointData") if not name.startswith("vtk")))
        elements.leave_out("field data", (name for name in grids[0].names("FieldData") if not name.startswith(PREFIX)))
        pieces.append(elements)
    for name, node in grids[0].arrays("FieldData").items():
        if name.startswith(PREFIX) and pieces:
            pieces[0].field_data[name] = file.array(node, None)
    return pieces


def _read_points(file: VtkXml, piece: XmlNode) -> np.ndarray:
    count = piece.count("NumberOfPoints")
    if not count:
        return np.zeros((0, 3))
    node = next(iter(piece.arrays("Points").values()), None)
    if node is None:
        raise piece.error("the <Piece> has no <Points>")
    dim = node.count("NumberOfComponents", 3)
    if dim not in (2, 3):
        raise node.error(f"the points have {dim} components, not 3")
    return np.pad(file.array(node, count * dim).reshape(count, dim).astype(np.float64), ((0, 0), (0, 3 - dim)))


class _Topology:
    """The integer arrays of one section of a piece."""

    def __init__(self, file: VtkXml, piece: XmlNode, section: str) -> None:
        self.file, self.piece, self.section = file, piece, section
        self.nodes = {name.lower(): node for name, node in piece.arrays(section).items()}

    def array(self, name: str, count: int | None) -> np.ndarray:
        if count == 0:
            return np.zeros(0, np.int64)
        if name not in self.nodes:
            raise self.piece.error(f"<{self.section}> lacks the array {name!r}")
        return self.file.array(self.nodes[name], count, integer=True)

    def rows(self, values: str, ends: str, count: int | None) -> Ragged:
        stops = self.array(ends, count)
        sizes = np.diff(stops, prepend=0)
        falling = (sizes < 0) | (stops < 0)
        if falling.any():
            raise self.nodes[ends].error(f"the array {ends!r} decreases at entry {falling.argmax()}")
        return rows_of(sizes, self.array(values, int(stops[-1]) if len(stops) else 0))


def _read_polydata(file: VtkXml, piece: XmlNode, points: np.ndarray) -> Elements:
    counts = {section: piece.count(f"NumberOf{section}", 0) for section in _POLYDATA_SECTIONS}
    parts = [_Topology(file, piece, section).rows("connectivity", "offsets", n) for section, n in counts.items()]
    return Elements(points, np.repeat(list(_POLYDATA_SECTIONS.values()), list(counts.values())), join_rows(parts))


def _read_grid(file: VtkXml, piece: XmlNode, points: np.ndarray) -> Elements:
    count = piece.count("NumberOfCells")
    topology = _Topology(file, piece, "Cells")
    elements = Elements(points, topology.array("types", count), topology.rows("connectivity", "offsets", count))
    polyhedra = np.flatnonzero(elements.types == POLYHEDRON)
    if not len(polyhedra):
        return elements
    if "face_connectivity" in topology.nodes:  # since VTK 9.4
        faces = topology.rows("face_connectivity", "face_offsets", None)
        owned = topology.rows("polyhedron_to_faces", "polyhedron_offsets", count).take(polyhedra)
        outside = (owned.values < 0) | (owned.values >= len(faces))
        if outside.any() or np.bincount(owned.values).max(initial=0) > 2:
            raise topology.nodes["polyhedron_to_faces"].error("a face is out of range, or belongs to over two cells")
        elements.faces, elements.face_counts = faces.take(owned.values), owned.counts
    else:
        stops = topology.array("faceoffsets", count)[polyhedra]
        starts = np.append(0, stops[:-1])
        elements.faces, elements.face_counts = split_face_streams(
            topology.array("faces", None), starts, stops, polyhedra
        )
    return elements
