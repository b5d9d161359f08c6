"""Build a mesh from the arrays that `io` reads, and hand a mesh's arrays down to it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hybridc_runtime.errors import DataError, MeshError, warn
from hybridc_runtime.io.cells import mesh_arrays
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.reading import read_elements
from hybridc_runtime.io.writing import write_arrays
from hybridc_runtime.mesh.curves import curving
from hybridc_runtime.mesh.curves.shapes import attached
from hybridc_runtime.mesh.data import AnyMesh, MeshData
from hybridc_runtime.mesh.generators.derived import as_arrays
from hybridc_runtime.mesh.repairs.construction import checked_mesh
from hybridc_runtime.mesh.repairs.corner_points import corner_point_drafts
from hybridc_runtime.mesh.repairs.inputs import checked_draft
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.mesh.topology.periodicity import with_file_pairing


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_mesh`."""

    repair: bool = True
    tag_array: str | None = None
    periodic: bool = False
    curved: bool = False


def read(cls: type[AnyMesh], path: str | os.PathLike[str], options: ReadOptions) -> AnyMesh:
    if not isinstance(path, str | os.PathLike):
        raise MeshError(f"read_mesh needs the path of a file, not a {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    return from_elements(cls, lambda: read_elements(file), os.fspath(path), options)


def from_elements(cls: type[AnyMesh], reader: Callable[[], Elements], source: str, options: ReadOptions) -> AnyMesh:
    """The mesh of the elements that `reader` returns. Whatever goes wrong names the `source`."""
    try:
        with np.errstate(all="ignore"):  # non-finite numbers are found and reported by the checks
            return _built(cls, mesh_arrays(reader(), source, options.tag_array, options.curved), source, options)
    except (MeshError, DataError) as error:
        raise MeshError(f"{source}: {error}") from None


def _built(cls: type[AnyMesh], arrays: MeshArrays, source: str, options: ReadOptions) -> AnyMesh:
    given = replace(
        checked_draft(arrays.points, arrays.loops, arrays.cell_offsets), rounding=Rounding.of(arrays.points)
    )
    edited = None
    if arrays.hexahedra is not None and (options.repair or arrays.pillars is not None):
        given, edited = corner_point_drafts(given, arrays.hexahedra, arrays.pillars) or (given, None)
    mesh = checked_mesh(
        cls, given, options.repair, arrays.cell_tags, arrays.facet_tags, arrays.cell_data, edited=edited
    )
    if arrays.walls is not None:
        mesh = curving.with_file_curves(mesh, arrays.walls)
    elif arrays.curves is not None:
        curves = attached(mesh, arrays.curves)
        if curves is not None and len(curves.facets) >= len(arrays.curves):
            mesh = curving.checked(mesh, curves)
        else:
            arrays.left_out.append("the stored curves, which no longer fit the points")
    if options.curved and arrays.walls is None and arrays.curves is None:
        warn(f"{source}: curved=True finds no cells of higher order, so the mesh is straight; see mesh.curved")
    left_out = list(arrays.left_out)
    if options.periodic:
        mesh = with_file_pairing(mesh, arrays.links)
    elif arrays.links:
        left_out.append("the periodic pairing (periodic=True applies it)")
    if left_out:
        warn(f"{source}: left out {'; '.join(left_out)}")
    return mesh


def write(mesh: MeshData, path: str | os.PathLike[str]) -> None:
    write_arrays(as_arrays(mesh), path)
    if mesh.identified(mesh.dim - 1) is not None:
        warn(f"{os.fspath(path)} does not record that the mesh is periodic; pair its sides again after reading")
