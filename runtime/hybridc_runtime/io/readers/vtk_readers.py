"""The formats that the VTK library reads for us: OpenFOAM, Exodus, CGNS, Fluent and VTK's own further ones."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.binary import Bytes
from hybridc_runtime.io.text import Words, blaming, read_bytes
from hybridc_runtime.io.vtk_objects import object_elements


def read_openfoam(path: Path) -> Elements:
    """`path` is the case, its folder constant or polyMesh, or a file in the case."""
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    case = path if path.is_dir() else path.parent
    for inner in ("polyMesh", "constant"):
        case = case.parent if case.name == inner else case
    folders = [*case.glob("constant/polyMesh"), *case.glob("constant/*/polyMesh")]
    if not folders:
        raise MeshError(
            "a folder is read as an OpenFOAM case, but this has no constant/polyMesh; reconstruct it if decomposed"
        )
    exact = np.concatenate([_foam_points(folder) for folder in folders])
    reader = _opened(vtkOpenFOAMReader(), case / "case.foam")  # that file need not exist
    reader.SetCreateCellToPoint(False)
    reader.SetReadZones(True)
    reader.SetCopyDataToCellZones(True)
    reader.UpdateInformation()
    reader.EnableAllPatchArrays()
    reader.DisableAllCellArrays()
    with blaming("in the files of constant/polyMesh"):
        elements = _output(reader)
    if reader.GetNumberOfCellArrays():
        reader.EnableAllCellArrays()
        with _muted_vtk():  # a field may use macros that only OpenFOAM can expand, which is no fault of the mesh
            elements = _output(reader)
        fields = map(reader.GetCellArrayName, range(reader.GetNumberOfCellArrays()))
        elements.leave_out("fields that VTK cannot read:", (name for name in fields if name not in elements.arrays))
    return _with_exact_points(elements, exact)


@contextmanager
def _muted_vtk() -> Iterator[None]:
    from vtkmodules.vtkCommonCore import vtkObject

    vtkObject.GlobalWarningDisplayOff()
    try:
        yield
    finally:
        vtkObject.GlobalWarningDisplayOn()


def _foam_points(folder: Path) -> np.ndarray:
    path = folder / ("points" if (folder / "points").exists() else "points.gz")
    with blaming(f"in {path.parent.name}/{path.name}"):
        data = read_bytes(path)
        start = re.compile(rb"(?<![\w.])([0-9]{1,12})\s*\(").search(data, data.find(b"}", data.find(b"FoamFile")) + 1)
        if not start:
            raise MeshError("there is no list of points: the file is cut short")
        header, count = data[: start.start()], 3 * int(start[1])
        if re.search(rb"format\s+binary", header):
            cursor = Bytes(data, ">" if b"MSB" in header else "<", start.end())
            return cursor.take(count, "f4" if b"scalar=32" in header else "f8", "the points").reshape(-1, 3)
        words = Words(data[start.end() :].translate(bytes.maketrans(b"()", b"  ")), header.count(b"\n") + 1)
        return words.take(count, "f8", "the points").reshape(-1, 3)


def _with_exact_points(elements: Elements, exact: np.ndarray) -> Elements:
    """Some of VTK's readers round the points to single precision. Put the file's own back."""
    from scipy.spatial import KDTree

    points = elements.points[:, : exact.shape[1]]
    same_order = len(points) == len(exact) and np.allclose(points, exact, rtol=2e-7, atol=0)
    nearest = exact if same_order else exact[KDTree(exact).query(points)[1]]
    if np.allclose(points, nearest, rtol=2e-7, atol=0):  # not so if the mesh moves with time
        points[:] = nearest
    return elements


def read_exodus(path: Path) -> Elements:
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    _check_netcdf(path)
    reader = _opened(vtkExodusIIReader(), path)
    reader.SetSqueezePoints(False)  # so the blocks share their points, in double precision
    reader.SetApplyDisplacements(False)
    reader.UpdateInformation()
    for kind in (reader.ELEM_BLOCK, reader.ELEM_SET, reader.SIDE_SET, reader.FACE_SET):
        for k in range(reader.GetNumberOfObjects(kind)):
            reader.SetObjectStatus(kind, k, True)
    reader.SetAllArrayStatus(reader.ELEM_BLOCK, True)
    elements = _output(reader)
    elements.tag_array = ""
    blocks = range(reader.GetNumberOfObjects(reader.ELEM_BLOCK))
    with_attributes = (k for k in blocks if reader.GetNumberOfObjectAttributes(reader.ELEM_BLOCK, k))
    elements.leave_out("attributes of the blocks", (reader.GetObjectId(reader.ELEM_BLOCK, k) for k in with_attributes))
    for what, kind in (("node sets", reader.NODE_SET), ("edge sets", reader.EDGE_SET)):
        names = (
            (reader.GetObjectName(kind, k), reader.GetObjectId(kind, k)) for k in range(reader.GetNumberOfObjects(kind))
        )
        elements.leave_out(what, (number if name.startswith("Unnamed ") else name for name, number in names))
    elements.leave_out(
        "point arrays", map(reader.GetPointResultArrayName, range(reader.GetNumberOfPointResultArrays()))
    )
    return elements


def _check_netcdf(path: Path) -> None:
    """The library reads zeros past the end of a classic netCDF file that is cut short. SciPy notices."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) in (b"CDF\1", b"CDF\2"):
            try:
                netcdf_file(path, mmap=True).close()
            except (ValueError, IndexError, KeyError, TypeError):
                size = path.stat().st_size
                raise MeshError(f"byte {size}: the file ends before its arrays do, or its header is damaged") from None


def read_cgns(path: Path) -> Elements:
    from vtkmodules.vtkIOCGNSReader import vtkCGNSReader

    reader = _opened(vtkCGNSReader(), path)
    reader.SetLoadBndPatch(True)
    if hasattr(reader, "SetLoadSurfacePatch"):
        reader.SetLoadSurfacePatch(True)
    reader.SetDoublePrecisionMesh(True)
    reader.UpdateInformation()
    for enable in (reader.EnableAllBases, reader.EnableAllFamilies, reader.EnableAllCellArrays):
        enable()
    elements = _output(reader)
    elements.leave_out("point arrays", map(reader.GetPointArrayName, range(reader.GetNumberOfPointArrays())))
    return elements


def read_fluent_cff(path: Path) -> Elements:
    from vtkmodules.vtkIOFLUENTCFF import vtkFLUENTCFFReader

    reader = _opened(vtkFLUENTCFFReader(), path)
    if hasattr(reader, "SetReadFaces"):
        reader.SetReadFaces(True)
    reader.Update()
    if not find_spec("h5py"):
        elements = _output(reader)
        elements.left_out.append("the names of the cell zones, and digits beyond single precision (pip install h5py)")
        return elements
    import h5py

    with h5py.File(path, "r") as file:
        exact = np.concatenate([part[()] for part in file["meshes/1/nodes/coords"].values()])
        names = file["meshes/1/cells/zoneTopology/name"][0].decode(errors="replace").split(";")
    blocks = reader.GetOutput()
    for k, name in zip(range(blocks.GetNumberOfBlocks()), names):
        if not blocks.GetMetaData(k).Has(blocks.NAME()):
            blocks.GetMetaData(k).Set(blocks.NAME(), name)
    return _with_exact_points(object_elements(blocks), exact)


def read_vtkhdf(path: Path) -> Elements:
    from vtkmodules.vtkIOHDF import vtkHDFReader

    return _output(_opened(vtkHDFReader(), path))


def read_vtk_xml(path: Path) -> Elements:
    """Sets of blocks, and structured grids."""
    from vtkmodules import vtkIOXML

    readers = {".vtm": vtkIOXML.vtkXMLMultiBlockDataReader, ".vtpc": vtkIOXML.vtkXMLPartitionedDataSetCollectionReader}
    return _output(_opened(readers.get(path.suffix.lower(), vtkIOXML.vtkXMLGenericDataObjectReader)(), path))


def _opened(reader: Any, path: Path) -> Any:
    reader.SetFileName(str(path))
    return reader


def _output(reader: Any) -> Elements:
    reader.Update()
    if reader.GetOutputDataObject(0) is None:
        raise MeshError("VTK finds no mesh in it")
    return object_elements(reader.GetOutputDataObject(0))
