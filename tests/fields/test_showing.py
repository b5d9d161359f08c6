import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest
from fields.builders import UNIT_BOXES, cubic, fitted, flow, two_materials, u_cube, u_square
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution, functional_value
from hybridc_runtime.fields.series import Series
from hybridc_runtime.mesh import meshes

matplotlib.use("Agg")
ODD_NAME = 'λ<"&'


@pytest.fixture(params=UNIT_BOXES)
def mesh(request):
    yield UNIT_BOXES[request.param]()
    pyplot.close("all")


def solution_on(mesh):
    entries = {
        "v": lambda: fitted(mesh, flow, 2),
        "trace": lambda: fitted(mesh, cubic, 3, mesh.dim - 1),
        "flux": lambda: fitted(mesh, lambda x, row: row + 0 * x[0], 0, mesh.dim - 1, sided=True),
        "nodal": lambda: fitted(mesh, cubic, 0, 0),
        ODD_NAME: lambda: fitted(mesh, lambda x, row: cubic(x) + row, 3),
        "stress": lambda: fitted(mesh, lambda x, row: x[:, None] * flow(x), 3),
        "volume": lambda: functional_value(mesh.cell_volumes),
        "multiplier": lambda: 2.5,
    }
    return Solution(mesh, entries, {}, (ODD_NAME,))


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    arrays = [
        {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
        for data in (grid.GetPointData(), grid.GetCellData(), grid.GetFieldData())
    ]
    return grid, vtk_to_numpy(grid.GetPoints().GetData()).T, *arrays


@pytest.mark.parametrize("subdivisions", [0, 1, 3])
def test_cell_fields(mesh, subdivisions, tmp_path):
    solution_on(mesh).write(tmp_path / "u.vtu", subdivisions=subdivisions)
    grid, x, at_points, on_cells, numbers = read(tmp_path / "u.vtu")
    x, dim = x[: mesh.dim], mesh.dim
    assert list(at_points) == [ODD_NAME, "v", "stress"]
    assert_allclose(at_points["v"], np.pad(flow(x).T, ((0, 0), (0, 3 - dim))), atol=1e-12)
    assert_allclose(at_points["stress"].reshape(-1, 3, 3).T[:dim, :dim], flow(x)[:, None] * x, atol=1e-12)
    cells = on_cells["cell"] if subdivisions else np.arange(mesh.num_cells)
    assert grid.GetNumberOfCells() == len(cells)
    jumps = (at_points[ODD_NAME] - cubic(x))[vtk_to_numpy(grid.GetCells().GetConnectivityArray())]
    assert_allclose(jumps, np.repeat(cells, np.diff(vtk_to_numpy(grid.GetCells().GetOffsetsArray()))), atol=1e-10)
    assert_array_equal(on_cells["volume"], mesh.cell_volumes[cells])
    assert numbers["multiplier"] == 2.5 and numbers["volume"] == pytest.approx(1)
    if subdivisions:
        sizes = on_cells["Area" if dim == 2 else "Volume"]
        assert sizes.min() > 0
        assert_allclose(np.bincount(cells, sizes), mesh.cell_volumes)


def test_polyhedra_keep_their_faces(tmp_path):
    mesh = u_cube()
    solution_on(mesh).write(tmp_path / "u.vtu", fields=["v", "trace"])
    grid = read(tmp_path / "u.vtu")[0]
    assert grid.GetNumberOfCells() == 2 + mesh.num_facets
    for number in range(2):
        cell = grid.GetCell(number)
        faces = (vtk_to_numpy(cell.GetFace(i).GetPoints().GetData()).copy() for i in range(cell.GetNumberOfFaces()))
        volume = sum(face[0] @ np.cross(face, np.roll(face, -1, 0)).sum(axis=0) for face in faces) / 6
        assert cell.GetCellType() == 42 and volume == pytest.approx(mesh.cell_volumes[number])


@pytest.mark.parametrize("subdivisions", [0, 2])
def test_facet_and_vertex_fields(mesh, subdivisions, tmp_path):
    solution, size = solution_on(mesh), "Length" if mesh.dim == 2 else "Area"
    solution["trace"].write(tmp_path / "u.vtu", subdivisions)
    _, x, at_points, on_cells, _ = read(tmp_path / "u.vtu")
    assert_allclose(at_points["u"], cubic(x[: mesh.dim]), atol=1e-12)
    if subdivisions:  # VTK measures only convex polygons correctly
        assert on_cells[size].sum() == pytest.approx(mesh.facet_areas.sum())
    else:
        assert len(on_cells[size]) == mesh.num_facets
    solution.write(tmp_path / "u.vtu", subdivisions, ["flux", "nodal"])
    _, x, at_points, on_cells, _ = read(tmp_path / "u.vtu")
    is_vertex = np.isnan(at_points["flux"])
    assert_array_equal(np.unique(at_points["flux"][~is_vertex].round()), np.arange(len(mesh.cell_facets.values)))
    assert_allclose(at_points["nodal"][is_vertex], cubic(mesh.points.T), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("u.pvd", {}, "must end in .vtu"),
        ("u.vtu", {"fields": ["stres"]}, "Did you mean 'stress'"),
        ("u.vtu", {"subdivisions": -1}, "1 to 64"),
        ("u.vtu", {"subdivisions": 1.5}, "whole number"),
    ],
)
def test_a_refused_write_leaves_the_old_file(name, options, message, tmp_path):
    (tmp_path / name).write_text("old")
    with pytest.raises(DataError, match=message):
        solution_on(u_square()).write(tmp_path / name, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_series_is_valid_after_every_step(tmp_path):
    series, mesh = Series(tmp_path / "heat & é.pvd"), u_square()
    for count, time in enumerate(np.array([0, 0.1, 0.25]), 1):
        series.write(fitted(mesh, lambda x, row, time=time: time + 0 * x[0], 0), time)
        steps = ElementTree.parse(series.path).findall("Collection/DataSet")
        assert len(steps) == count
        for step in steps:
            assert_allclose(read(tmp_path / step.get("file"))[2]["u"], float(step.get("timestep")))
    for time in (0.1, np.nan, "1"):
        with pytest.raises(DataError, match="time"):
            series.write(solution_on(mesh), time)


def test_plots_show_the_values(mesh):
    for entity_dim in range(mesh.dim + 1):
        field = fitted(mesh, lambda x, row: [3 + x[0], 0 * x[0] + 4], 1, entity_dim)
        for component, limits in ((0, (3, 4)), (None, (5, 32**0.5))):
            bar = field.plot(component=component, subdivisions=8, cmap="magma").figure.axes[1]
            assert_allclose(bar.get_ylim(), limits, atol=0.05)
    ax = field.plot(vmin=0, vmax=9, subdivisions=1)
    ax.figure.canvas.draw()
    assert ax.figure.axes[1].get_ylim() == (0, 9) and ax.figure.axes[1].get_ylabel() == "|u|"
    with pytest.raises(DataError, match="no component 2"):
        field.plot(component=2)


def test_mesh_plots():
    mesh = two_materials()
    ax = pyplot.subplots()[1]
    assert mesh.plot(ax=ax, lw=2) is ax and len(ax.collections[0].get_paths()) == 16
    assert_array_equal(mesh.plot(np.arange(16), cells="air").collections[0].get_array(), mesh.cells_tagged("air"))
    half = meshes.unit_cube(2, cell="hex").plot(cells=lambda x: x[0] < 0.5)
    half.figure.canvas.draw()
    assert len(half.collections[0].get_paths()) == 16
    with pytest.raises(DataError, match="projection='3d'"):
        u_cube().plot(ax=ax)
    pyplot.close("all")


def test_complex_fields_are_shown_by_their_parts(tmp_path):
    mesh = two_materials()
    pairs = fitted(mesh, lambda x, row: [3 + x[0], 4 + 0 * x[0]], 1)
    entries = {"u": lambda: pairs, "total": lambda: functional_value(pairs.integrate(True))}
    solution = Solution(mesh, entries, {}, (), 0.25, list(entries))
    for source, time in ((solution["u"], 1), (solution, None)):
        Series(tmp_path / "u.pvd").write(source, time)
        _, x, at_points, on_cells, _ = read(tmp_path / "u_000000.vtu")
        assert_allclose(at_points["u_real"] + 1j * at_points["u_imag"], 3 + x[0] + 4j)
    assert on_cells["total_imag"].sum() == pytest.approx(4) and 'timestep="0.25"' in (tmp_path / "u.pvd").read_text()
    for field, limits in ((solution["u"], (5, 32**0.5)), (solution["u"].real, (3, 4))):
        assert_allclose(field.plot().figure.axes[1].get_ylim(), limits)
    pyplot.close("all")
