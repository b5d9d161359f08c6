"""Write arrays as a VTK unstructured grid (.vtu)."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.records import face_streams
from hybridc_runtime.ragged import Ragged

_BASE64_CHUNK = 3 << 20  # a multiple of 3, so that chunks join without padding


def write_vtu(
    path: str | os.PathLike[str],
    points: np.ndarray,
    cells: Ragged,
    cell_types: np.ndarray | int,
    *,
    faces: tuple[Ragged, np.ndarray] | None = None,
    point_data: Mapping[str, np.ndarray] | None = None,
    cell_data: Mapping[str, np.ndarray] | None = None,
    field_data: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write a binary .vtu atomically.

    `points` has 2 or 3 columns. `cells` lists each cell's points, for a polyhedron each of them once.
    `cell_types` is one VTK type number or one for each cell. Polyhedra need `faces = (loops, cell_offsets)`:
    cell c has the outward loops `cell_offsets[c]:cell_offsets[c + 1]`, which is empty for other cells.
    Data arrays have one row for each point or cell; further axes become components.
    """
    num_cells = len(cells)
    types = np.broadcast_to(np.asarray(cell_types, np.uint8), num_cells)
    topology = {"connectivity": cells.values, "offsets": cells.offsets[1:], "types": types}
    if faces is not None:
        # Every VTK since 5.8 reads this layout; the newer one needs 9.4.
        is_polyhedron = np.diff(faces[1]) > 0
        streams = face_streams(faces[0], np.append(faces[1][:-1][is_polyhedron], faces[1][-1]))
        ends = np.full(num_cells, -1, np.int64)
        ends[is_polyhedron] = streams.offsets[1:]
        topology.update(faces=streams.values.astype(np.int64), faceoffsets=ends)
    elif (types == 42).any():
        raise DataError("polyhedra cannot be written without their faces")
    for arrays, count, owner in ((point_data, len(points), "points"), (cell_data, num_cells, "cells")):
        for name, values in (arrays or {}).items():
            if np.shape(values)[:1] != (count,):
                raise DataError(f"the array {name!r} has shape {np.shape(values)}, but there are {count} {owner}")

    with atomic_write(path) as file:
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n'
            b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            b"<UnstructuredGrid>\n"
        )
        _write_section(file, "FieldData", field_data)
        file.write(f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{num_cells}">\n'.encode())
        _write_section(file, "PointData", point_data)
        _write_section(file, "CellData", cell_data)
        _write_section(file, "Points", {"Points": points_in_space(points)})
        _write_section(file, "Cells", topology)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def points_in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(np.asarray(points, np.float64), ((0, 0), (0, 3 - np.shape(points)[1])))


def xml_attribute(text: str) -> str:
    """`text` for use between double quotes. Characters that XML cannot hold become U+FFFD."""
    text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)
    return re.sub("[&<>\"'\t\n\r]", lambda match: f"&#{ord(match[0])};", text)


def _write_section(file: BinaryIO, section: str, arrays: Mapping[str, np.ndarray] | None) -> None:
    if arrays:
        file.write(f"<{section}>\n".encode())
        for name, values in arrays.items():
            _write_array(file, str(name), np.asarray(values))
        file.write(f"</{section}>\n".encode())


def _write_array(file: BinaryIO, name: str, values: np.ndarray) -> None:
    kind = {"f": "Float", "i": "Int", "u": "UInt", "b": "UInt"}.get(values.dtype.kind)
    if kind is None:
        raise DataError(f"the array {name!r} holds {values.dtype}, but a .vtu file takes real numbers")
    size = min(max(values.itemsize, 4), 8) if kind == "Float" else values.itemsize
    values = np.ascontiguousarray(values, f"<{kind[0].lower()}{size}")
    components = f' NumberOfComponents="{np.prod(values.shape[1:])}"' if values.ndim > 1 else ""
    file.write(
        f'<DataArray type="{kind}{8 * size}" Name="{xml_attribute(name)}"{components} '
        f'NumberOfTuples="{len(values)}" format="binary">\n'.encode()
    )
    content = values.reshape(-1).view(np.uint8).data
    file.write(base64.b64encode(len(content).to_bytes(8, "little") + bytes(content[:1])))
    for start in range(1, len(content), _BASE64_CHUNK):
        file.write(base64.b64encode(content[start : start + _BASE64_CHUNK]))
    file.write(b"\n</DataArray>\n")
