"""Write a distributed solution for ParaView: a .vtu file for each rank, and a .pvtu file that lists them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, HybridcWarning
from hybridc_runtime.fields import Field, Solution, functional_value
from hybridc_runtime.fields.restriction import Restriction
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.writers.vtu_writer import xml_attribute
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.curves.shapes import curves_of
from hybridc_runtime.parallel.collective import together
from hybridc_runtime.parallel.mesh_part import MeshPart


class WritableInPieces:
    """How a distributed field or solution joins a series."""

    mesh: MeshPart
    _vtk_suffix = ".pvtu"

    def _write_entries(self, path: str | os.PathLike[str], entries: Mapping[str, Any], subdivisions: int) -> None:
        write_pieces(self.mesh, path, dict(entries), subdivisions)

    def _once(self, action: Callable[[], None]) -> None:
        with together(self.mesh.comm):
            if self.mesh.comm.rank == 0:
                action()


def write_pieces(part: MeshPart, path: str | os.PathLike[str], entries: dict[str, Any], subdivisions: int) -> None:
    comm = part.comm
    with together(comm):
        file = Path(path)
        if file.suffix.lower() not in (".pvtu", ".vtu"):
            raise DataError(f"Cannot write {file}: under MPI, the name must end in .pvtu.")
        if file.suffix.lower() == ".vtu" and comm.rank == 0:
            warnings.warn(f"Under MPI, {file} is written as {file.with_suffix('.pvtu')}.", HybridcWarning, 3)
    file = comm.bcast(file.with_suffix(".pvtu"))
    piece = file.with_name(f"{file.stem}_rank{comm.rank:04d}.vtu")
    with together(comm):
        if subdivisions:
            entries.setdefault("cell", functional_value(part.cell_numbers, part.total_cells))
        if part.owned.any():
            _without_ghosts(part, entries).write(piece, subdivisions, list(entries))
    names = comm.gather(piece.name if part.owned.any() else None)
    with together(comm):
        if comm.rank == 0:
            _write_index(file, entries, [name for name in names if name])


def _without_ghosts(part: MeshPart, entries: dict[str, Any]) -> Solution:
    cells = np.flatnonzero(part.owned)
    held = part.cell_facets.take(cells)
    facets, own_facets = np.unique(held.values, return_inverse=True)
    loops = part.facet_vertices.take(facets)
    vertices, own_vertices = np.unique(loops.values, return_inverse=True)
    signs = part.cell_facet_signs[part.cell_facets.positions(cells)]
    topology = held.with_values(own_facets), signs, loops.with_values(own_vertices)
    mesh = Mesh(part.points[vertices], *topology, curves=curves_of(part, facets))
    restriction = Restriction(mesh, {mesh.dim: cells, mesh.dim - 1: facets, 0: vertices}, part.num_cells)
    return Solution(mesh, {name: partial(restriction.entry, entry) for name, entry in entries.items()}, {}, ())


def _write_index(path: Path, entries: dict[str, Any], pieces: list[str]) -> None:
    def array(name: str, shape: tuple[int, ...]) -> str:
        components = {(2,): 3, (2, 2): 9}.get(shape, prod(shape))  # plane tensors are written as spatial ones
        return f'<PDataArray type="Float64" Name="{xml_attribute(name)}" NumberOfComponents="{components}"/>'

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="PUnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        '<PUnstructuredGrid GhostLevel="0">',
        "<PPointData>",
        *(array(name, entry.shape) for name, entry in entries.items() if isinstance(entry, Field)),
        "</PPointData>",
        "<PCellData>",
        *(array(name, np.shape(entry)) for name, entry in entries.items() if hasattr(entry, "per_cell")),
        "</PCellData>",
        f"<PPoints>{array('Points', (3,))}</PPoints>",
        *(f'<Piece Source="{xml_attribute(name)}"/>' for name in pieces),
        "</PUnstructuredGrid>",
        "</VTKFile>\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(lines).encode())
