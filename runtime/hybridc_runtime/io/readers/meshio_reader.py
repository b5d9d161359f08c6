"""Take meshes from meshio, and guard against its known faults."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import indices_by_value, join_rows, rows_of
from hybridc_runtime.ragged import Ragged

_OWN_FORMATS = ".msh, .vtu, .vtk, .grdecl, .inp, .xdmf and others"
_SHAPES = {
    "vertex": shapes.VERTEX, "line": shapes.LINE, "curve": shapes.LINE, "triangle": shapes.TRIANGLE,
    "quad": shapes.QUAD, "quadrilateral": shapes.QUAD, "pixel": shapes.PIXEL, "polygon": shapes.POLYGON,
    "tetra": shapes.TETRAHEDRON, "tetrahedron": shapes.TETRAHEDRON, "hexahedron": shapes.HEXAHEDRON,
    "wedge": shapes.WEDGE, "pyramid": shapes.PYRAMID, "penta_prism": 15, "hexa_prism": 16,
    "polyhedron": shapes.POLYHEDRON,
}  # fmt: skip
# These readers of meshio wait for ever for the rest of a file that is cut short. True: it reads text.
_NEEDS_END_GUARD = {"ply": False, "mdpa": False, "nastran": True, "tecplot": True}


def read_with_meshio(path: Path) -> Elements:
    if not path.is_file():
        raise MeshError("this is a folder or a device, not a file" if path.exists() else "there is no such file")
    try:
        import meshio
    except ImportError:
        raise MeshError(
            f"hybridc itself reads {_OWN_FORMATS}; for other formats, install the extra `meshio`: pip install meshio"
        ) from None
    name = path.name.lower()
    formats = [known[0] for suffix, known in meshio.extension_to_filetypes.items() if known and name.endswith(suffix)]
    if not formats:
        raise MeshError(f"the extension {path.suffix!r} is known neither to hybridc ({_OWN_FORMATS}) nor to meshio")
    if formats[0] == "wkt":
        raise MeshError("WKT is not supported, because meshio's reader never returns from some files")
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):  # meshio prints its complaints, then exits
            mesh = _read(meshio, path, formats[0])
    except ImportError as error:
        raise MeshError(f"meshio needs another package for this format: `pip install {error.name}`") from None
    except (Exception, SystemExit) as error:
        reason = printed.getvalue() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        raise MeshError(f"meshio cannot read it as {formats[0]}: {' '.join(reason.split())[:300]}") from None
    if printed.getvalue().strip():
        warn(f"{path}: meshio says: {' '.join(printed.getvalue().split())[:300]}")
    return meshio_elements(mesh)


class _EndGuard(io.FileIO):
    """Raises when it is read again and again at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int:
        size = super().readinto(buffer) or 0
        self._empty_reads = 0 if size else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("the file is cut short")
        return size


def _read(meshio: Any, path: Path, file_format: str) -> Any:
    if file_format not in _NEEDS_END_GUARD:
        return meshio.read(path, file_format)
    with io.BufferedReader(_EndGuard(path)) as file:
        if not _NEEDS_END_GUARD[file_format]:
            return meshio.read(file, file_format)
        with io.TextIOWrapper(file, "utf-8-sig", "replace") as text:
            return meshio.read(text, file_format)


def meshio_elements(mesh: Any) -> Elements:
    if not all(hasattr(mesh, name) for name in ("points", "cells", "cell_data", "cell_sets", "field_data")):
        raise MeshError(f"expected a meshio.Mesh, not a {type(mesh).__name__}")
    if not len(mesh.cells):
        raise MeshError("there are no cells")
    points = np.asarray(mesh.points)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "fiu":
        raise MeshError(f"the points have shape {points.shape}, but need 2 or 3 real coordinates each")
    counts = np.array([len(block.data) for block in mesh.cells], np.int64)
    types = np.array([_vtk_type(block) for block in mesh.cells], np.int64)
    polyhedra = [cell for block, kind in zip(mesh.cells, types) if kind == shapes.POLYHEDRON for cell in block.data]
    nodes = [
        rows_of(np.zeros(count, np.int64), np.zeros(0, np.int32))
        if kind == shapes.POLYHEDRON
        else Ragged.from_lists(block.data)
        for block, kind, count in zip(mesh.cells, types, counts)
    ]
    elements = Elements(
        points.astype(np.float64),
        np.repeat(types, counts),
        join_rows(nodes),
        Ragged.from_lists([face for cell in polyhedra for face in cell]),
        np.array([len(cell) for cell in polyhedra], np.int64),
    )
    elements.node_order = ""  # meshio turns only some types into VTK's order
    for name, blocks in mesh.cell_data.items():
        tables = [np.asarray(block) for block in blocks if np.size(block)]
        widths = {table.size / count for table, count in zip(tables, counts[counts > 0])}
        if (
            len(tables) == (counts > 0).sum()
            and len(widths) == 1
            and all(table.dtype.kind in "fiu" for table in tables)
        ):
            values, width = np.concatenate([table.ravel() for table in tables]), widths.pop()
            if width.is_integer():
                elements.arrays[name] = values if width == 1 else values.reshape(-1, int(width))
    elements.leave_out("cell arrays", (name for name in mesh.cell_data if name not in elements.arrays))
    for what in ("point_data", "point_sets"):
        arrays = getattr(mesh, what, {}).items()
        names = (name for name, values in arrays if not name.startswith("gmsh:") and np.any(values))
        elements.leave_out(what.replace("_", " "), names)
    elements.groups = _groups(mesh, elements, counts)
    elements.check_vertex_numbers()
    return elements.without_repeats() if "gmsh:physical" in elements.arrays else elements


def _vtk_type(block: Any) -> int:
    shape = _SHAPES.get(re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", block.type.lower()))
    if shape is None:
        raise MeshError(f"cells of type {block.type!r} are not supported")
    corners = shapes.SHAPES[shape].corners
    curved = corners and shape in shapes.CURVED_TYPES and np.shape(block.data)[-1] > corners
    return shapes.CURVED_TYPES[shape][0] if curved else shape


def _groups(mesh: Any, elements: Elements, counts: np.ndarray) -> dict[Tag, np.ndarray]:
    members: dict[Tag, list[np.ndarray]] = {}
    for name, blocks in mesh.cell_sets.items():
        if name == "gmsh:bounding_entities":
            continue
        if len(blocks) > len(counts):
            raise MeshError(f"the cell set {name!r} has {len(blocks)} parts for {len(counts)} blocks of cells")
        for first, count, block in zip(offsets_from(counts), counts, blocks):
            indices = np.asarray([] if block is None else block)
            if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= count):
                raise MeshError(f"the cell set {name!r} names cells that are not in their block")
            members.setdefault(name, []).append(first + indices.astype(np.int64).ravel())

    if "gmsh:physical" in elements.arrays:
        numbered = indices_by_value(np.abs(elements.arrays["gmsh:physical"]))
        numbered.pop(0, None)
        dims = np.repeat([block.dim for block in mesh.cells], counts)
        for number, indices in numbered.items():
            members.setdefault(number, []).append(indices)
        for name, entry in mesh.field_data.items():
            if np.shape(entry) == (2,):
                indices = numbered.get(int(entry[0]), np.zeros(0, np.int64))
                members.setdefault(name, []).append(indices[dims[indices] == entry[1]])
                # The array holds only the first of overlapping groups; the sets hold all.
                members.setdefault(int(entry[0]), []).extend(members[name])
    if "cell_tags" in elements.arrays:  # MED numbers each combination of groups
        families = indices_by_value(elements.arrays["cell_tags"])
        for family, names in getattr(mesh, "cell_tags", {}).items():
            for name in names if family in families else ():
                members.setdefault(name, []).append(families[family])
    return {tag: np.unique(np.concatenate(parts)) for tag, parts in members.items()}
