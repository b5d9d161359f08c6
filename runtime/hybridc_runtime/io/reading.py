"""Choose the reader of a mesh file."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements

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


def read_elements(file: Path, tag_array: str | None) -> Elements:
    """The elements of a file in the format that its extension names."""
    if file.suffix.lower() == ".hcparts":
        raise MeshError("a partitioned mesh is read under mpiexec, by read_mesh(path, comm=comm)")
    module, function = _READERS.get(file.suffix.lower(), ("meshio_reader", "read_with_meshio"))
    reader = getattr(import_module(f"hybridc_runtime.io.{module}"), function)
    return reader(file, tag_array) if module == "vtu_reader" else reader(file)
