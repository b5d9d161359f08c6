"""Write .off, .obj, .typ2 and .ele/.node, with coordinates that read back exactly."""

from __future__ import annotations

from pathlib import Path
from typing import BinaryIO

import numpy as np

from hybridc_runtime.arrays import edge_keys, ranges, sorted_unique
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.readers.ele_node import companion
from hybridc_runtime.io.records import prefix_rows
from hybridc_runtime.io.writers.vtu_writer import points_in_space
from hybridc_runtime.ragged import Ragged

_ROWS_AT_ONCE = 1 << 14


def write_table(file: BinaryIO, row_format: bytes, table: np.ndarray) -> None:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[start : start + _ROWS_AT_ONCE]
        file.write(row_format * len(rows) % tuple(rows.ravel().tolist()))


def write_rows(file: BinaryIO, rows: Ragged, prefix: bytes = b"") -> None:
    """A line of integers for each row."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        offsets = rows.offsets[start : start + _ROWS_AT_ONCE + 1]
        fields = np.full(offsets[-1] - offsets[0], b"%d ")
        fields[offsets[1:] - offsets[0] - 1] = b"%d\n"
        text = fields.tobytes() % tuple(rows.values[offsets[0] : offsets[-1]].tolist())
        file.write(prefix + text[:-1].replace(b"\n", b"\n" + prefix) + b"\n")


def write_off(mesh: MeshArrays, path: Path) -> None:
    loops = mesh.loops
    num_edges = len(sorted_unique(edge_keys(loops.values, loops.following())))
    with atomic_write(path) as file:
        file.write(b"OFF\n%d %d %d\n" % (len(mesh.points), mesh.num_cells, num_edges))
        write_table(file, b"%r %r %r\n", points_in_space(mesh.points))
        write_rows(file, prefix_rows(loops, loops.counts))


def write_obj(mesh: MeshArrays, path: Path) -> None:
    loops = mesh.loops
    with atomic_write(path) as file:
        write_table(file, b"v %r %r %r\n", points_in_space(mesh.points))
        write_rows(file, loops.with_values(loops.values + 1), b"f ")


def write_typ2(mesh: MeshArrays, path: Path) -> None:
    loops = mesh.loops
    with atomic_write(path) as file:
        file.write(b"Vertices\n%d\n" % len(mesh.points))
        write_table(file, b"%r %r\n", mesh.points)
        file.write(b"cells\n%d\n" % mesh.num_cells)
        write_rows(file, prefix_rows(loops.with_values(loops.values + 1), loops.counts))
        if mesh.centroids is not None:
            file.write(b"centers\n")
            write_table(file, b"%r %r\n", mesh.centroids)


def write_ele_node(mesh: MeshArrays, path: Path) -> None:
    cells, faces = mesh.cell_loops, mesh.loops
    face_lines = prefix_rows(faces, ranges(0 * cells.counts, cells.counts), faces.counts)
    cell_lines = Ragged.from_lists(np.column_stack([np.arange(len(cells)), cells.counts]))
    order = np.insert(np.arange(len(faces)), cells.offsets[:-1], len(faces) + np.arange(len(cells)))
    with atomic_write(companion(path, ".ele")) as ele, atomic_write(companion(path, ".node")) as node:
        node.write(b"# *.node file of 3D-mesh in REGN_FACE format\n# hybridc\n%d 3 0 0\n" % len(mesh.points))
        write_table(node, b"%d %r %r %r\n", np.column_stack([np.arange(len(mesh.points)), mesh.points]))
        ele.write(b"# *.ele file of 3D-mesh in REGN_FACE format\n# hybridc\n%d 0\n" % len(cells))
        write_rows(ele, Ragged.concatenate([face_lines, cell_lines]).take(order))
