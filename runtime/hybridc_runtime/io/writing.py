"""Choose a writer, and say what the format cannot hold."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.mesh_arrays import MeshArrays


class _Format(NamedTuple):
    module: str
    function: str
    dims: tuple[int, ...]
    keeps_tags: bool


_FORMATS = {
    ".vtu": _Format("vtk_mesh_writers", "write_mesh_vtu", (2, 3), True),
    ".vtk": _Format("vtk_mesh_writers", "write_legacy_vtk", (2, 3), True),
    ".msh": _Format("gmsh_writer", "write_gmsh", (2, 3), True),
    ".off": _Format("text_writers", "write_off", (2,), False),
    ".obj": _Format("text_writers", "write_obj", (2,), False),
    ".typ2": _Format("text_writers", "write_typ2", (2,), False),
    ".ele": _Format("text_writers", "write_ele_node", (3,), False),
    ".node": _Format("text_writers", "write_ele_node", (3,), False),
}


def write_arrays(mesh: MeshArrays, path: str | os.PathLike[str]) -> None:
    """Write the mesh atomically, in the format that the extension names. Only .vtu and .vtk hold every mesh and tag."""
    file = Path(os.path.expanduser(path))
    chosen = _FORMATS.get(file.suffix.lower())
    if chosen is None or mesh.dim not in chosen.dims:
        usable = ", ".join(suffix for suffix, entry in _FORMATS.items() if mesh.dim in entry.dims)
        raise MeshError(f"cannot write {file}: a {mesh.dim}D mesh is written as {usable}, not {file.suffix!r}")
    getattr(import_module(f"hybridc_runtime.io.writers.{chosen.module}"), chosen.function)(mesh, file)
    tags = [repr(tag) for tag in (*mesh.cell_tags, *mesh.facet_tags)]
    if tags and not chosen.keeps_tags:
        listed = ", ".join(tags[:8]) + ", ..." * (len(tags) > 8)
        warn(f"{file} lacks the tags {listed}; .vtu keeps every tag")
    if mesh.cell_data and chosen.module != "vtk_mesh_writers":
        warn(f"{file} lacks the cell arrays {', '.join(map(repr, mesh.cell_data))}; .vtu keeps them")
    if mesh.curves is not None and chosen.module != "vtk_mesh_writers":
        warn(f"{file} has straight facets in place of the curved ones; .vtu keeps them")
