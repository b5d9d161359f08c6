"""Build a mesh from the arrays that `io` reads, and hand a mesh's arrays down to it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import DataError, MeshError, warn
from ..io.cells import mesh_arrays
from ..io.elements import Elements
from ..io.mesh_arrays import MeshArrays
from ..io.reading import read_elements
from ..io.writing import write_arrays
from .construction import checked_mesh
from .tags import BOUNDARY

if TYPE_CHECKING:
    from .core import Mesh


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_mesh`."""

    repair: bool = True
    tag_array: str | None = None


def read(cls: type[Mesh], path: str | os.PathLike[str], options: ReadOptions) -> Mesh:
    if not isinstance(path, str | os.PathLike):
        raise MeshError(f"read_mesh needs the path of a file, not a {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    return from_elements(cls, lambda: read_elements(file, options.tag_array), os.fspath(path), options)


def from_elements(cls: type[Mesh], reader: Callable[[], Elements], source: str, options: ReadOptions) -> Mesh:
    """The mesh of the elements that `reader` returns. Whatever goes wrong names the `source`."""
    try:
        with np.errstate(all="ignore"):  # non-finite numbers are found and reported by the checks
            a = mesh_arrays(reader(), source, options.tag_array)
            return checked_mesh(cls, a.points, a.loops, a.cell_offsets, options.repair, a.cell_tags, a.facet_tags)
    except (MeshError, DataError) as error:
        raise MeshError(f"{source}: {error}") from None


def as_arrays(mesh: Mesh) -> MeshArrays:
    """A mesh's cells and tags, as `io` takes them."""
    if mesh.dim == 2:
        loops, offsets = mesh.faces(2, 0), None
    else:
        loops = mesh.facet_vertices.take(mesh.cell_facets.values).reversed(mesh.cell_facet_signs < 0)
        offsets = mesh.cell_facets.offsets
    facet_tags = {tag: mesh.facet_vertices.take(facets) for tag, facets in mesh.facet_tags.items() if tag != BOUNDARY}
    return MeshArrays(mesh.points, loops, offsets, dict(mesh.cell_tags), facet_tags, mesh.cell_centroids)


def write(mesh: Mesh, path: str | os.PathLike[str]) -> None:
    write_arrays(as_arrays(mesh), path)
    if mesh.identified(mesh.dim - 1) is not None:
        warn(f"{os.fspath(path)} does not record that the mesh is periodic; pair its sides again after reading")
