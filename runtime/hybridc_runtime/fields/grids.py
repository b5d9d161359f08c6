"""Sample fields into the plain arrays of a VTK grid."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.arrays import offsets_from, pair_keys
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.sampling import BATCH_POINTS, lattice, simplex_batches
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.vtk_objects import to_pyvista
from hybridc_runtime.io.writers.standard_cells import vtk_elements
from hybridc_runtime.io.writers.vtu_writer import write_vtu
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.outlines import tessellated
from hybridc_runtime.mesh.lookups import owning_cells

_SIMPLEX_TYPES = (shapes.VERTEX, shapes.LINE, shapes.TRIANGLE, shapes.TETRAHEDRON)


class _Part(NamedTuple):
    """The VTK cells for the entities of one dimension, with the mesh cell that each is seen from."""

    points: np.ndarray
    nodes: Ragged
    types: np.ndarray
    cells: np.ndarray
    values: dict[str, np.ndarray]
    faces: tuple[Ragged, np.ndarray] | None = None  # of polyhedra, and where each cell's start


class Writable:
    """How a field or a solution goes to VTK files. Those that are spread over processes change all of it."""

    mesh: Mesh
    _vtk_suffix = ".vtu"

    def _write_entries(self, path: str | os.PathLike[str], entries: Mapping[str, Any], subdivisions: int) -> None:
        write_grid(path, self.mesh, entries, subdivisions)

    def _once(self, action: Callable[[], None]) -> None:
        action()


def write_grid(path: str | os.PathLike[str], mesh: Mesh, entries: Mapping[str, Any], subdivisions: int) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise DataError(
            f"Cannot write {os.fspath(path)}: the name must end in .vtu. "
            "Use hc.Series for a .pvd file, and solution.save to read a solution back later."
        )
    _hand_over(mesh, entries, subdivisions, partial(write_vtu, path))


def pyvista_grid(mesh: Mesh, entries: Mapping[str, Any], subdivisions: int) -> Any:
    if mesh.is_distributed:
        raise DataError("to_pyvista is not supported under MPI. Write a .pvtu file, and open that with pyvista.read.")
    return _hand_over(mesh, entries, subdivisions, to_pyvista)


def _hand_over(mesh: Mesh, entries: Mapping[str, Any], subdivisions: int, receiver: Callable[..., Any]) -> Any:
    parts = []
    dims = {entry.entity_dim for entry in entries.values() if isinstance(entry, MeshFunction)}
    if not dims or any(hasattr(entry, "per_cell") for entry in entries.values()):
        dims.add(mesh.dim)
    for dim in sorted(dims, reverse=True):
        here = {name: f for name, f in entries.items() if isinstance(f, MeshFunction) and f.entity_dim == dim}
        sided = any(field.sided for field in here.values())
        parts.append(
            _whole(mesh, dim, sided, here) if subdivisions == 0 else _cut(mesh, dim, sided, here, subdivisions)
        )

    starts = offsets_from([len(part.points) for part in parts])
    cells = np.concatenate([part.cells for part in parts])
    point_data, cell_data, field_data = {}, {}, {}
    for name, entry in entries.items():
        if isinstance(entry, MeshFunction):
            columns = [p.values.get(name, np.broadcast_to(np.nan, (len(p.points), *entry.shape))) for p in parts]
            point_data[name] = _in_space(np.concatenate(columns))
        else:
            field_data[name] = _in_space(np.asarray(entry, float)[None])
            if hasattr(entry, "per_cell"):
                cell_data[name] = _in_space(entry.per_cell[cells])
    if subdivisions:
        cell_data.setdefault("cell", cells)
    faces = None
    if parts[0].faces is not None:
        faces = parts[0].faces[0], np.pad(parts[0].faces[1], (0, len(cells) - mesh.num_cells), mode="edge")
    return receiver(
        np.concatenate([part.points for part in parts]),
        Ragged.concatenate(part.nodes.with_values(part.nodes.values + start) for part, start in zip(parts, starts)),
        np.concatenate([part.types for part in parts]),
        faces=faces,
        point_data=point_data,
        cell_data=cell_data,
        field_data=field_data,
    )


def _in_space(values: np.ndarray) -> np.ndarray:
    """ParaView takes only 3 components as a vector, and 9 as a tensor."""
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values.reshape(len(values), prod(values.shape[1:])) if values.ndim > 1 else values


def _whole(mesh: Mesh, dim: int, sided: bool, fields: dict[str, MeshFunction]) -> _Part:
    """One VTK cell for each entity, with values at its own copies of its vertices."""
    cells = mesh.cell_facets.owners if sided else owning_cells(mesh, dim)
    entities = mesh.cell_facets.values if sided else np.flatnonzero(cells >= 0)
    cells, faces, points = cells[cells >= 0], None, mesh.points
    if dim == mesh.dim:
        outlines = tessellated(mesh, entities)
        offsets = outlines.side_offsets if dim == 3 else None
        elements = vtk_elements(MeshArrays(outlines.points, outlines.loops, offsets))
        points, nodes, types = elements.points, elements.nodes, elements.types
        if len(elements.face_counts):
            wanted = pair_keys(entities.repeat(elements.face_counts)[elements.faces.owners], elements.faces.values)
            keys = pair_keys(nodes.owners, nodes.values)
            order = np.argsort(keys, kind="stable")
            faces = elements.faces.with_values(order[np.searchsorted(keys[order], wanted)]), outlines.side_offsets
    else:
        nodes = mesh.faces(dim, 0).take(entities)
        types = np.where(nodes.counts > 3, shapes.POLYGON, _SIMPLEX_TYPES[dim])
    points, owners = points[nodes.values], nodes.owners
    values = {name: np.empty((len(points), *field.shape)) for name, field in fields.items()}
    for start in range(0, len(points), BATCH_POINTS // 4):
        part = slice(start, start + BATCH_POINTS // 4)
        for name, field in fields.items():
            sampled = field.at(points[part].T, cells[owners[part]], entity_dim=dim, entities=entities[owners[part]])
            values[name][part] = np.moveaxis(sampled, -1, 0)
    return _Part(points, nodes.with_values(np.arange(len(points))), types, cells, values, faces)


def _cut(mesh: Mesh, dim: int, sided: bool, fields: dict[str, MeshFunction], subdivisions: int) -> _Part:
    """A lattice of small simplices on each simplex of each entity."""
    reference, pieces = lattice(dim, subdivisions)
    points, cells = [], []
    values: dict[str, list[np.ndarray]] = {name: [] for name in fields}
    for batch in simplex_batches(mesh, dim, sided, len(reference)):
        points.append(batch.points(reference).T.reshape(-1, mesh.dim))
        cells.append(batch.cells)
        for name, field in fields.items():
            sampled = batch.sample(field, reference)[1]
            values[name].append(np.moveaxis(sampled, (-1, -2), (0, 1)).reshape(-1, *field.shape))
    owners = np.concatenate(cells)
    nodes = (len(reference) * np.arange(len(owners))[:, None, None] + pieces).reshape(-1, dim + 1)
    return _Part(
        np.concatenate(points),
        Ragged.from_lists(nodes),
        np.full(len(nodes), _SIMPLEX_TYPES[dim], np.uint8),
        np.repeat(owners, len(pieces)),
        {name: np.concatenate(columns) for name, columns in values.items()},
    )
