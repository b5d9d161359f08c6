"""The writers: round trips, what VTK makes of the files, and atomic replacement."""

import os
from pathlib import Path

import numpy as np
import pytest

from hybridc_runtime.errors import DataError, HybridcError, HybridcWarning, MeshError
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.writers.vtu_writer import write_vtu
from hybridc_runtime.mesh import Ragged, meshes
from hybridc_runtime.reading import read_mesh


def tag_places(mesh):
    """Each tag's members by their centroids, which do not depend on numbering."""
    return {
        (kind, tag): sorted(centroids[members].round(12).tolist())
        for kind, tags, centroids in (
            ("cell", mesh.cell_tags, mesh.cell_centroids),
            ("facet", mesh.facet_tags, mesh.facet_centroids),
        )
        for tag, members in tags.items()
    }


def assert_same_cells(one, other):
    assert np.array_equal(one.points, other.points) and one.num_facets == other.num_facets
    assert one.cell_volumes == pytest.approx(other.cell_volumes)
    assert one.cell_centroids == pytest.approx(other.cell_centroids)


def load_with_vtk(path):
    vtk = pytest.importorskip("vtk")
    reader = vtk.vtkXMLUnstructuredGridReader() if path.suffix == ".vtu" else vtk.vtkUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.fixture(params=["polygons", "solids", "triangle", "quad", "tet", "hex"])
def mesh(request):
    if request.param in ("polygons", "solids"):
        return request.getfixturevalue(request.param)
    return (meshes.unit_cube if request.param in ("tet", "hex") else meshes.unit_square)(2, cell=request.param)


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk"])
def test_vtk_files_keep_every_tag_and_open_in_vtk(mesh, tmp_path, name):
    mesh.tag_cells('empty "\n\0', [])
    mesh.tag_facets(-3, [])
    mesh.write(tmp_path / name)
    copy = read_mesh(tmp_path / name)
    assert_same_cells(mesh, copy)
    assert tag_places(copy) == tag_places(mesh)

    sizes = pytest.importorskip("vtk").vtkCellSizeFilter()
    sizes.SetInputData(load_with_vtk(tmp_path / name))
    sizes.Update()
    measures = sizes.GetOutput().GetCellData().GetArray("Area" if mesh.dim == 2 else "Volume")
    assert np.array(measures) == pytest.approx(mesh.cell_volumes)


@pytest.mark.parametrize("suffix", [".off", ".obj", ".typ2", ".ele"])
def test_plain_formats_keep_cells_and_warn_of_tags(mesh, tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    if (suffix == ".ele") != (mesh.dim == 3):
        with pytest.raises(MeshError, match=f"a {mesh.dim}D mesh is written as .vtu"):
            mesh.write(path)
        assert not os.listdir(tmp_path)
    else:
        with pytest.warns(HybridcWarning, match="lacks the tags"):
            mesh.write(path)
        assert_same_cells(mesh, read_mesh(path))


def test_gmsh_files_keep_order_and_tags_or_refuse(mesh, tmp_path):
    if mesh.num_cells == 3:
        with pytest.raises(MeshError, match="cell 0 is a general polygon"):
            mesh.write(tmp_path / "m.msh")
        return
    mesh.tag_cells("odd", np.arange(1, mesh.num_cells, 2))
    expected = tag_places(mesh)
    mesh.tag_cells(0, [0])
    with pytest.warns(HybridcWarning, match="lacks the tags 0"):
        mesh.write(tmp_path / "m.msh")
    copy = read_mesh(tmp_path / "m.msh")
    assert_same_cells(mesh, copy)
    assert expected.items() <= tag_places(copy).items()


def test_the_stored_sample_of_version_1_still_reads(polygons):
    mesh = read_mesh(Path(__file__).parent / "data" / "tags_version_1.vtu")
    assert_same_cells(mesh, polygons)
    assert tag_places(mesh) == tag_places(polygons)


def test_a_later_version_is_refused(polygons, tmp_path):
    polygons.write(tmp_path / "m.vtk")
    (tmp_path / "m.vtk").write_bytes((tmp_path / "m.vtk").read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(MeshError, match="format 2.*upgrade"):
        read_mesh(tmp_path / "m.vtk")


def test_stored_tags_survive_vtk_but_not_a_change_of_cells(solids, tmp_path):
    vtk = pytest.importorskip("vtk")
    path = tmp_path / "m.vtu"
    solids.write(path)
    grid, writer = load_with_vtk(path), vtk.vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()
    assert tag_places(read_mesh(path)) == tag_places(solids)

    part = vtk.vtkExtractCells()
    part.SetInputData(grid)
    part.AddCellRange(1, 3)
    writer.SetInputConnection(part.GetOutputPort())
    writer.Write()
    with pytest.warns(HybridcWarning, match="another program changed the cells"):
        assert read_mesh(path).cells_tagged(4).tolist() == [0, 1]


def test_write_vtu_with_mixed_cells_and_awkward_names(solids, tmp_path):
    cells = Ragged.from_lists([[0, 1, 2], [4, 5, 8, 11], [0, 1]])
    faces = Ragged.from_lists([[4, 8, 5], [4, 5, 11], [5, 8, 11], [8, 4, 11]]), np.array([0, 0, 4, 4])
    name, tensors = 'λ <a b="c"> & \'', np.arange(12 * 9.0).reshape(12, 3, 3)
    options = {"faces": faces, "point_data": {name: tensors}, "cell_data": {"on": np.array([True, False, True])}}
    write_vtu(tmp_path / "m.vtu", solids.points, cells, np.array([5, 42, 3]), **options)
    grid = load_with_vtk(tmp_path / "m.vtu")
    assert grid.GetCell(1).GetNumberOfFaces() == 4
    assert np.array_equal(grid.GetPointData().GetArray(name), tensors.reshape(12, 9))
    assert np.array(grid.GetCellData().GetArray("on")).tolist() == [1, 0, 1]
    with pytest.raises(DataError, match="'u' has shape"):
        write_vtu(tmp_path / "m.vtu", solids.points, cells, 7, cell_data={"u": np.zeros(2)})


def test_atomic_write(tmp_path):
    path = tmp_path / "a"
    (tmp_path / "usual").touch()
    with atomic_write(path) as file:
        file.write(b"old")
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and sorted(os.listdir(tmp_path)) == ["a", "usual"]

    path.chmod(0o640)
    (tmp_path / "link").symlink_to(path)
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert path.read_bytes() == b"new" and path.stat().st_mode & 0o777 == 0o640
    for bad, message in ((tmp_path / "no" / "a", "does not exist"), (tmp_path, "folder")):
        with pytest.raises(HybridcError, match=message), atomic_write(bad):
            pass
