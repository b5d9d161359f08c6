"""`read_mesh`: choose a reader, and name the file in whatever goes wrong."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh import Mesh

# A reader is imported when it is first needed, which keeps `import hybridc` quick.
_READERS = {
    ".typ2": ("polygon_formats", "read_typ2"),
    ".off": ("polygon_formats", "read_off"),
    ".obj": ("polygon_formats", "read_obj"),
    ".ele": ("ele_node", "read_ele_node"),
    ".node": ("ele_node", "read_ele_node"),
    ".msh": ("gmsh_reader", "read_gmsh"),
    ".msh2": ("gmsh_reader", "read_gmsh"),
    ".msh4": ("gmsh_reader", "read_gmsh"),
    ".gmsh": ("gmsh_reader", "read_gmsh"),
    ".vtk": ("legacy_vtk_reader", "read_legacy_vtk"),
    ".vtu": ("vtu_reader", "read_vtu"),
    ".pvtu": ("vtu_reader", "read_vtu"),
    ".vtp": ("vtu_reader", "read_vtu"),
    ".pvtp": ("vtu_reader", "read_vtu"),
}


def read_mesh(
    path: str | os.PathLike[str], *, repair: bool = True, tag_array: str | None = None, comm: Any = None
) -> Mesh:
    """Read a mesh in the format that the file's extension names.

    `repair=False` leaves coincident points and unlisted hanging vertices alone, which keeps a slit open.
    `tag_array` names the cell array whose values are tags; it is needed only when several could be meant.
    With an MPI communicator `comm`, each rank gets its own part of the mesh.
    """
    from hybridc_runtime.io.to_mesh import to_mesh

    if comm is not None:
        return import_module("hybridc_runtime.parallel.distribution").read_distributed(path, comm, repair, tag_array)
    if not isinstance(path, str | os.PathLike):
        raise MeshError(f"read_mesh needs the path of a file, not a {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    if file.suffix.lower() == ".hcparts":
        raise MeshError(f"{os.fspath(path)}: a partitioned mesh is read under mpiexec, by read_mesh(path, comm=comm)")
    module, function = _READERS.get(file.suffix.lower(), ("meshio_reader", "read_with_meshio"))
    reader = getattr(import_module(f"hybridc_runtime.io.{module}"), function)
    with _naming(os.fspath(path)):
        elements = reader(file, tag_array) if module == "vtu_reader" else reader(file)
        return to_mesh(elements, os.fspath(path), repair=repair, tag_array=tag_array)


def from_meshio(mesh: Any, *, repair: bool = True, tag_array: str | None = None) -> Mesh:
    """Convert a `meshio.Mesh`, with its cell sets and physical groups as tags. The options are `read_mesh`'s."""
    from hybridc_runtime.io.meshio_reader import meshio_elements
    from hybridc_runtime.io.to_mesh import to_mesh

    with _naming("meshio mesh"):
        return to_mesh(meshio_elements(mesh), "meshio mesh", repair=repair, tag_array=tag_array)


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # non-finite numbers are found and reported by the checks
            yield
    except (MeshError, DataError) as error:
        raise MeshError(f"{source}: {error}") from None
