"""Meshes made of another's cells: a part of it, or all of it moved; and what such meshes must respect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hybridc_runtime.arrays import first_appearance
from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.mesh.cell_data import taken
from hybridc_runtime.mesh.curves.shapes import curves_of
from hybridc_runtime.mesh.data import AnyMesh, MeshData
from hybridc_runtime.mesh.repairs.construction import checked_mesh
from hybridc_runtime.mesh.repairs.inputs import checked_draft
from hybridc_runtime.mesh.tags import BOUNDARY, Members, as_selection, inherited
from hybridc_runtime.mesh.topology.periodicity import identifications


def refuse_periodic(mesh: MeshData, operation: str) -> None:
    if mesh.is_distributed:  # the cuts between ranks are pairings too
        raise MeshError(f"{operation} is not supported under MPI; apply it to the whole mesh, before distributing that")
    if mesh.identified(0) is not None:
        raise MeshError(
            f"{operation} would break the pairing of a periodic mesh; call periodic() on its result instead"
        )


def interfaces(mesh: MeshData) -> np.ndarray:
    """Which facets lie between two cells whose tags differ."""
    found = np.zeros(mesh.num_facets, bool)
    for members in mesh.cell_tags.values():
        inside = np.zeros(mesh.num_cells, bool)
        inside[members] = True
        found |= inside[mesh.facet_cells[:, 0]] != inside[mesh.facet_cells[:, 1]]
    return found & (mesh.facet_cells[:, 1] >= 0)


def tagged_facets(mesh: MeshData) -> np.ndarray:
    """Which facets carry a tag; all those on the boundary do."""
    found = np.zeros(mesh.num_facets, bool)
    for members in mesh.facet_tags.values():
        found[members] = True
    return found


def walls(mesh: MeshData) -> np.ndarray:
    """Which facets have a meaning for the user: the boundary, those with a tag, and those between cell tags."""
    return tagged_facets(mesh) | interfaces(mesh)


def submesh(mesh: AnyMesh, cells: Members) -> AnyMesh:
    chosen = as_selection(cells, mesh.num_cells, "cell")
    if not isinstance(cells, set | frozenset) and np.asarray(cells).dtype != bool:
        if np.asarray(cells).size != len(chosen):
            raise DataError("the cells of a submesh must be distinct")
        chosen = np.asarray(cells, np.int64).ravel()
    cell_facets = mesh.cell_facets.take(chosen)
    labels, first = first_appearance(cell_facets.values)
    facets = cell_facets.values[first]
    loops = mesh.facet_vertices.take(facets)
    used = np.bincount(loops.values, minlength=len(mesh.points)) > 0
    loops = loops.with_values((np.cumsum(used) - 1)[loops.values])
    identified, representatives = None, mesh.identified(mesh.dim - 1)
    if representatives is not None:
        classes, leaders = first_appearance(representatives[facets])
        identified = identifications(mesh.dim, int(used.sum()), loops, leaders[classes])
    part = type(mesh)(
        mesh.points[used],
        cell_facets.with_values(labels),
        mesh.cell_facet_signs[mesh.cell_facets.positions(chosen)],
        loops,
        cell_tags=inherited(mesh.cell_tags, chosen, mesh.num_cells),
        facet_tags=inherited(mesh.facet_tags, facets, mesh.num_facets),
        cell_data=taken(mesh.cell_data, chosen),
        curves=curves_of(mesh, facets),
        identified=identified,
    )
    part._rounding = mesh._rounding
    return part


def mapped(f: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """The images of points (n, dim) under a user's map."""
    moved = f(points.T.copy())
    if not hasattr(moved, "__len__") or [np.shape(row) for row in moved[:4]] != [(len(points),)] * points.shape[1]:
        raise DataError(f"the map must return an array of the shape it is given, {points.T.shape}")
    return np.transpose(moved)


def with_points(mesh: AnyMesh, points: np.ndarray) -> AnyMesh:
    """The same cells, tags and arrays on other points, checked anew."""
    arrays = as_arrays(mesh)
    draft = checked_draft(points, arrays.loops, arrays.cell_offsets)
    draft = replace(draft, rounding=draft.rounding or mesh._rounding.carried(mesh.points, draft.points))
    return checked_mesh(type(mesh), draft, False, arrays.cell_tags, arrays.facet_tags, arrays.cell_data)


def as_arrays(mesh: MeshData) -> MeshArrays:
    """A mesh's cells, tags and arrays, as `io` takes them."""
    if mesh.dim == 2:
        loops, offsets = mesh.faces(2, 0), None
    else:
        loops = mesh.facet_vertices.take(mesh.cell_facets.values).reversed(mesh.cell_facet_signs < 0)
        offsets = mesh.cell_facets.offsets
    facet_tags = {tag: mesh.facet_vertices.take(facets) for tag, facets in mesh.facet_tags.items() if tag != BOUNDARY}
    cell_tags, cell_data = dict(mesh.cell_tags), dict(mesh.cell_data)
    curves = None if mesh.curves is None else mesh.curves.nodes
    return MeshArrays(mesh.points, loops, offsets, cell_tags, facet_tags, cell_data, mesh.cell_centroids, curves)
