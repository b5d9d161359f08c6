"""Choose the reader of a mesh file."""

from __future__ import annotations

import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.libraries import in_own_process, is_installed, require

# A reader is imported when it is first needed, which keeps `import hybridc` quick.
_READERS = {
    ".typ2": "polygon_formats.read_typ2",
    ".off": "polygon_formats.read_off",
    ".obj": "polygon_formats.read_obj",
    ".ele .node": "ele_node.read_ele_node",
    ".msh .msh2 .msh4 .gmsh": "gmsh_reader.read_gmsh",
    ".vtk": "legacy_vtk_reader.read_legacy_vtk",
    ".vtu .pvtu .vtp .pvtp": "vtu_reader.read_vtu",
    ".grdecl .data": "grdecl_reader.read_grdecl",
    ".inp": "abaqus_reader.read_abaqus",
    ".vol": "netgen_reader.read_netgen",
    ".tess": "neper_reader.read_tess",
    ".xdmf .xmf": "xdmf_reader.read_xdmf",
    ".mat": "matlab_reader.read_matlab",
    ".med .rmed": "med_reader.read_med",
    ".foam .openfoam": "vtk_readers.read_openfoam",
    ".exo .e .ex2 .exii .g .gen": "vtk_readers.read_exodus",
    ".cgns": "vtk_readers.read_cgns",
    ".cas": "fluent_reader.read_fluent",
    ".cas.h5 .msh.h5": "vtk_readers.read_fluent_cff",
    ".vtkhdf .hdf": "vtk_readers.read_vtkhdf",
    ".vtm .vtpc .vts .vtr .vti": "vtk_readers.read_vtk_xml",
}
# The modules that rest on a compiled library, with the extra and the packages that they need.
_LIBRARIES = {"matlab_reader": (), "med_reader": ("hdf5", "h5py"), "vtk_readers": ("vtk", "vtk", "vtkmodules")}


def read_elements(file: Path) -> Elements:
    """The elements of a file in the format that its extension names."""
    if file.suffix.lower() == ".hcparts":
        raise MeshError("a partitioned mesh is read under mpiexec, by read_mesh(path, comm=comm)")
    module, function = _reader(file).split(".")
    if function == "read_exodus" and not is_installed("vtkmodules") and is_installed("meshio", "netCDF4"):
        warn(
            f"{file}: without the extra `vtk`, meshio reads Exodus, and leaves out polyhedral blocks, block numbers "
            "and side sets. To keep those: pip install 'hybridc[vtk]'"
        )
        module, function = "meshio_reader", "read_with_meshio"
    reader = getattr(import_module(f"hybridc_runtime.io.readers.{module}"), function)
    if module not in _LIBRARIES:
        return reader(file)
    if _LIBRARIES[module]:
        require(*_LIBRARIES[module])
    return in_own_process(reader, file)


def _reader(file: Path) -> str:
    name = file.name.lower().removesuffix(".gz")
    known = next((reader for suffixes, reader in _READERS.items() if name.endswith(tuple(suffixes.split()))), None)
    start = b""
    with suppress(OSError, ValueError):
        if file.is_dir() and (known is None or (file / "constant").is_dir()):
            return _READERS[".foam .openfoam"]
        if name.endswith((".msh", ".cgns")) and file.is_file():
            with file.open("rb") as stream:
                start = (
                    stream.read(1 << 16 if name.endswith(".cgns") else 4096)
                    .replace(b"\0", b"")
                    .lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
                )
    if name.endswith(".cgns"):  # meshio writes a layout of its own under this name
        known = None if b"GridElements" in start and b"MotherNode" not in start else known
    elif start.startswith(b"("):  # three programs use this extension
        return _READERS[".cas"]
    elif b"$" not in start and re.search(rb"(?i)sommets|vertices", start):
        return "fvca6_reader.read_fvca6"
    return known or "meshio_reader.read_with_meshio"
