"""The VTK readers, against files that VTK writes."""

import base64
import itertools
import struct
import tracemalloc
import zlib

import numpy as np
import pytest

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.io.writers.vtu_writer import write_vtu
from hybridc_runtime.mesh import Ragged
from hybridc_runtime.reading import read_mesh

vtk = pytest.importorskip("vtk")


def save(writer, data, path, *settings):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    for setting in settings:
        getattr(writer, setting)()
    assert writer.Write()
    return path


def assert_is_the_row_of_cubes(mesh):
    assert mesh.cell_volumes == pytest.approx([1, 1, 1])
    assert mesh.cell_centroids[:, 0] == pytest.approx([0.5, 1.5, 2.5])
    assert {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()} == {1: [0], 2: [1, 2]}
    assert mesh.facet_centroids[mesh.facets_tagged(9)].tolist() == [[0, 0.5, 0.5]]
    assert mesh.num_facets == 16 and not mesh.repairs


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA", "LZ4"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
def test_every_encoding_of_vtu(vtk_grid, tmp_path, mode, compressor):
    modes = ["SetDataModeToAppended", "EncodeAppendedDataOff"] if mode == "Raw" else [f"SetDataModeTo{mode}"]
    for header, order, block in itertools.product(("32", "64"), ("Little", "Big"), (64, 32768)):
        writer = vtk.vtkXMLUnstructuredGridWriter()
        writer.SetBlockSize(block)
        settings = [f"SetCompressorTypeTo{compressor}", f"SetHeaderTypeToUInt{header}", f"SetByteOrderTo{order}Endian"]
        assert_is_the_row_of_cubes(read_mesh(save(writer, vtk_grid, tmp_path / "m.vtu", *modes, *settings)))


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("mode", ["ASCII", "Binary"])
def test_legacy_files_with_every_kind_of_attribute(vtk_grid, tmp_path, mode, version):
    def filled(array, name, components, count):
        array.SetName(name)
        array.SetNumberOfComponents(components)
        for _ in range(components * count):
            array.InsertNextValue(1)
        return array

    points = vtk_grid.GetPointData()
    points.SetScalars(filled(vtk.vtkUnsignedCharArray(), "colour", 3, 16))
    points.SetVectors(filled(vtk.vtkDoubleArray(), "flow rate", 3, 16))
    points.GetVectors().SetComponentName(1, "along y")
    points.GetVectors().GetRange(-1)
    points.SetTensors(filled(vtk.vtkFloatArray(), "stress", 9, 16))
    points.SetTCoords(filled(vtk.vtkFloatArray(), "uv", 2, 16))
    points.SetGlobalIds(filled(vtk.vtkIdTypeArray(), "ids", 1, 16))
    points.AddArray(filled(vtk.vtkBitArray(), "bits", 1, 16))
    points.AddArray(filled(vtk.vtkLongArray(), "long", 1, 16))
    vtk_grid.GetPoints().GetData().GetRange(-1)
    vtk_grid.GetCellData().SetActiveScalars("material")
    notes = vtk.vtkStringArray()
    notes.SetName("notes")
    for note in ("POINTS 3", "", "x" * 100):
        notes.InsertNextValue(note)
    vtk_grid.GetFieldData().AddArray(notes)
    writer = vtk.vtkUnstructuredGridWriter()
    writer.SetFileVersion(version)
    assert_is_the_row_of_cubes(read_mesh(save(writer, vtk_grid, tmp_path / "m.vtk", f"SetFileTypeTo{mode}")))


@pytest.mark.parametrize("name", ["m.vtk", "m.vtp"])
def test_polydata_with_lines_and_strips(tmp_path, name):
    data, points = vtk.vtkPolyData(), vtk.vtkPoints()
    for x, y in itertools.product(range(3), range(2)):
        points.InsertNextPoint(x, y, 0)
    data.SetPoints(points)
    data.AllocateEstimate(4, 4)
    tags = vtk.vtkIntArray()
    tags.SetName("part")
    for tag, (kind, cell) in enumerate([(1, [0]), (4, [1, 0, 2]), (7, [0, 2, 3, 1]), (6, [2, 3, 4, 5])]):
        data.InsertNextCell(kind, len(cell), cell)
        tags.InsertNextValue(tag)
    data.GetCellData().AddArray(tags)
    writer = vtk.vtkPolyDataWriter() if name == "m.vtk" else vtk.vtkXMLPolyDataWriter()
    mesh = read_mesh(save(writer, data, tmp_path / name))
    assert mesh.cell_volumes == pytest.approx([1, 0.5, 0.5])
    assert mesh.cells_tagged(3).tolist() == [1, 2] and len(mesh.facets_tagged(1)) == 2


@pytest.mark.parametrize("kind", [5, 8, 9, 10, 11, 12, 13, 14, 15, 16, *range(22, 35), 37, 69, 70, 71, 72, 73, 76, 79])
def test_each_cell_type_has_the_measure_of_its_corners(tmp_path, kind, recwarn):
    generic = vtk.vtkGenericCell()
    generic.SetCellType(kind)
    if kind > 60:
        source = vtk.vtkCellTypeSource()
        source.SetCellType(kind)
        source.SetCellOrder(3)
        source.Update()
        grid, measure = source.GetOutput(), 1
    else:
        from scipy.spatial import ConvexHull

        count = generic.GetNumberOfPoints()
        corners = np.reshape(generic.GetParametricCoords(), (count, 3))
        grid, points = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
        points.SetDataTypeToDouble()
        for corner in corners:
            points.InsertNextPoint(corner)
        grid.SetPoints(points)
        grid.InsertNextCell(kind, count, list(range(count)))
        measure = ConvexHull(corners[: 5 if kind in (27, 37) else count, : generic.GetCellDimension()]).volume
    mesh = read_mesh(save(vtk.vtkXMLUnstructuredGridWriter(), grid, tmp_path / "m.vtu"))
    assert mesh.cell_volumes.sum() == pytest.approx(measure)
    assert any("straightened" in str(warning.message) for warning in recwarn) == (kind > 20)


def test_a_collapsed_hexahedron_is_a_wedge(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]])
    write_vtu(tmp_path / "m.vtu", points, Ragged.from_lists([[0, 1, 2, 2, 3, 4, 5, 5]]), 12)
    mesh = read_mesh(tmp_path / "m.vtu")
    assert mesh.num_facets == 5 and mesh.cell_volumes == pytest.approx([0.5])


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize("name", ["m.vtu", "m.pvtu"])
def test_pieces_join_without_repairs_and_ghosts_are_dropped(tmp_path, name, ghosts):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(12)
    source.SetBlocksDimensions(4, 2, 2)
    source.Update()
    pieces = vtk.vtkExtractUnstructuredGridPiece()
    pieces.SetInputData(source.GetOutput())
    writer = vtk.vtkXMLUnstructuredGridWriter() if name == "m.vtu" else vtk.vtkXMLPUnstructuredGridWriter()
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetFileName(str(tmp_path / name))
    writer.SetNumberOfPieces(3)
    writer.SetGhostLevel(ghosts)
    if name == "m.pvtu":
        writer.SetEndPiece(2)
    assert writer.Write()
    mesh = read_mesh(tmp_path / name, repair=False)
    assert (mesh.num_cells, len(mesh.points), len(mesh.facets_tagged("boundary"))) == (16, 45, 40)


def test_choice_of_the_tag_array(tmp_path, polygons):
    def read(tag_array=None, **arrays):
        write_vtu(tmp_path / "m.vtu", polygons.points, polygons.faces(2, 0), 7, cell_data=arrays)
        mesh = read_mesh(tmp_path / "m.vtu", tag_array=tag_array)
        return {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()}

    a, b = np.array([1, 1, 2]), np.array([5, 6, 6])
    assert read(a=a, heat=1.0 * b, vtkOriginalCellIds=b) == read(b=b, MaterialIDs=a) == {1: [0, 1], 2: [2]}
    assert read("b", a=a, b=b) == read("b", a=a, b=1.0 * b) == {5: [0], 6: [1, 2]}
    with pytest.warns(HybridcWarning, match="'a', 'b'.*tag_array="):
        assert read(a=a, b=b) == {}
    with pytest.raises(MeshError, match="no cell array 'c'.*'a'"):
        read("c", a=a)
    with pytest.raises(MeshError, match="cell 0 has 2.5"):
        read("b", b=b / 2)


def bomb(num_points, declared):
    block = zlib.compress(bytes(24 << 20), 9)
    header = struct.pack("<13I", 10, declared, 0, *[len(block)] * 10)
    return (
        '<VTKFile compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{num_points}" NumberOfCells="1"><Points><DataArray type="Float64" format="binary">'
        f"{(base64.b64encode(header) + base64.b64encode(block * 10)).decode()}"
        "</DataArray></Points></Piece></UnstructuredGrid></VTKFile>"
    )


LEGACY = "# vtk DataFile Version 3.0\n\n{}\nDATASET UNSTRUCTURED_GRID\nPOINTS {} float\n0 0 0 1 0 0 0 1 0\n"


@pytest.mark.parametrize(
    "name, make, message",
    [
        ("m.vtu", lambda: bomb(10, 24), "does not hold the 24 bytes"),
        ("m.vtu", lambda: bomb(10, 24 << 20), "but 240 are needed"),
        ("m.vtu", lambda: bomb(10 << 20, 24 << 20), "times the size of the file"),
        ("m.vtu", lambda: '<!DOCTYPE a [<!ENTITY b "c">]><VTKFile>&b;</VTKFile>', "line 1: XML entities"),
        ("m.vtu", lambda: '<VTKFile type="ImageData"/>', "'ImageData'"),
        (
            "m.pvtu",
            lambda: '<VTKFile><PUnstructuredGrid><Piece Source="m.pvtu"/></PUnstructuredGrid></VTKFile>',
            "in m",
        ),
        ("m.vtk", lambda: LEGACY.format("ASCII", 10**12), "line 6: .* cut short"),
        ("m.vtk", lambda: LEGACY.format("BINARY", 10**12), "byte .* cut short"),
        (
            "m.vtk",
            lambda: LEGACY.format("ASCII", 3) + "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n10",
            "cell 0 is a tetrahedron",
        ),
        ("m.vtk", lambda: LEGACY.format("ASCII", 3) + "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n41", "cell 0 .* type 41"),
    ],
)
def test_bad_files_are_refused_in_little_memory(put, name, make, message):
    path = put(name, make())
    tracemalloc.start()
    try:
        with pytest.raises(MeshError, match=f"{name}: .*{message}"):
            read_mesh(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
