"""Write a mesh with all its tags as .vtu or legacy .vtk."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.readers.pieces import GHOST_ARRAYS
from hybridc_runtime.io.records import face_streams, prefix_rows
from hybridc_runtime.io.stored_tags import encode_curves, encode_tags
from hybridc_runtime.io.vtk_objects import to_pyvista
from hybridc_runtime.io.writers.standard_cells import vtk_elements
from hybridc_runtime.io.writers.vtu_writer import points_in_space, write_vtu

_MOST_MASKS = 32
_LONGEST_NAME = 240  # VTK reads 255 bytes of a name
_LEGACY_TYPES = {"u1": "unsigned_char", "i4": "int", "i8": "vtktypeint64", "f8": "double"}


def write_mesh_vtu(mesh: MeshArrays, path: Path) -> None:
    _hand_over(mesh, partial(write_vtu, path))


def mesh_as_pyvista(mesh: MeshArrays) -> Any:
    return _hand_over(mesh, to_pyvista)


def _hand_over(mesh: MeshArrays, receiver: Callable[..., Any]) -> Any:
    grid = _tagged_elements(mesh)
    faces = (grid.faces, offsets_from(grid.face_counts)) if len(grid.face_counts) else None
    return receiver(grid.points, grid.nodes, grid.types, faces=faces, cell_data=grid.arrays, field_data=grid.field_data)


def write_legacy_vtk(mesh: MeshArrays, path: Path) -> None:
    grid = _tagged_elements(mesh)
    cells = face_streams(grid.faces, offsets_from(grid.face_counts)) if len(grid.face_counts) else grid.nodes
    stream = prefix_rows(cells, cells.counts).values
    with atomic_write(path) as file:
        file.write(b"# vtk DataFile Version 4.2\nhybridc mesh\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        _write_field(file, grid.field_data)
        _write_block(file, f"POINTS {len(grid.points)} double", points_in_space(grid.points), "f8")
        _write_block(file, f"CELLS {len(cells)} {len(stream)}", stream, "i4")
        _write_block(file, f"CELL_TYPES {len(cells)}", grid.types, "i4")
        if grid.arrays:
            file.write(b"CELL_DATA %d\n" % len(cells))
            _write_field(file, grid.arrays)


def _write_field(file: BinaryIO, arrays: dict[str, np.ndarray]) -> None:
    file.write(b"FIELD FieldData %d\n" % len(arrays))
    for name, values in arrays.items():
        dtype, components = values.dtype.str[1:], prod(values.shape[1:])
        heading = f"{quote(name, errors='replace')} {components} {len(values)} {_LEGACY_TYPES[dtype]}"
        _write_block(file, heading, values, dtype)


def _write_block(file: BinaryIO, heading: str, values: np.ndarray, dtype: str) -> None:
    file.write(heading.encode() + b"\n")
    file.write(values.astype(">" + dtype).tobytes())
    file.write(b"\n")


def _tagged_elements(mesh: MeshArrays) -> Elements:
    grid = vtk_elements(mesh)
    grid.arrays, shapes = _arrays_for_viewers(mesh), {}
    for name, values in mesh.cell_data.items():
        key = "".join(letter if letter.isprintable() else "_" for letter in name)
        while len(quote(key)) > _LONGEST_NAME:
            key = key[:-1]
        while key in grid.arrays or key in GHOST_ARRAYS:
            key += "_"
        grid.arrays[key], shapes[key] = (
            values.reshape(len(values), -1) if values.ndim > 1 else values,
            (name, values.shape[1:]),
        )
    grid.field_data = encode_tags(grid, (mesh.cell_tags, mesh.facet_tags), shapes)
    if mesh.curves is not None:
        grid.field_data.update(encode_curves(mesh.curves))
    return grid


def _arrays_for_viewers(mesh: MeshArrays) -> dict[str, np.ndarray]:
    """`tag` for numbered tags if they do not overlap, and a mask for each other tag."""
    numbered = {tag: cells for tag, cells in mesh.cell_tags.items() if isinstance(tag, int) and abs(tag) < 2**31}
    arrays: dict[str, np.ndarray] = {}
    if numbered and np.bincount(np.concatenate(list(numbered.values()))).max(initial=0) == 1:
        arrays["tag"] = np.full(mesh.num_cells, min(0, min(numbered) - 1), np.int32)
        for number, cells in numbered.items():
            arrays["tag"][cells] = number
    else:
        numbered = {}
    for tag in [tag for tag in mesh.cell_tags if tag not in numbered][:_MOST_MASKS]:
        mask = arrays[f"in {str(tag)[:24]}"] = np.zeros(mesh.num_cells, np.uint8)
        mask[mesh.cell_tags[tag]] = 1
    return arrays
