"""Reading meshes in parts, and writing .pvtu files. The stored sample has three parts."""

import json
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import hybridc as hc
from hybridc.cli import main

SAMPLE = Path(__file__).with_name("format_1.hcparts")  # hybridc mesh partition "voronoi_square(6)" 3 ...


def test_ordinary_and_partitioned_files(comm, mesh, diffusion, folder):
    if comm.rank == 0:
        mesh.write(folder / "mesh.vtu")
        assert not main(["mesh", "partition", str(folder / "mesh.vtu"), str(comm.size), str(folder / "mesh.hcparts")])
    comm.barrier()
    data = {"kappa": {"corner": 4, "rest": 1}, "f": np.arange(mesh.num_cells)}
    expected = diffusion.Solver(mesh).solve(**data)["jumps"]
    for name in ("mesh.vtu", "mesh.hcparts"):
        part = hc.read_mesh(folder / name, comm=comm)
        assert part.num_cells < mesh.num_cells
        assert diffusion.Solver(part, comm=comm).solve(**data)["jumps"] == pytest.approx(expected, rel=1e-9)


def test_the_stored_sample(comm, diffusion):
    part = hc.read_mesh(SAMPLE, comm=comm)
    assert comm.allreduce(part.cell_volumes[part.owned].sum()) == pytest.approx(1)
    assert comm.allreduce(np.count_nonzero(part.owned)) == part.total_cells == 49
    part.tag_cells("corner", lambda x: x[0] < 0.3)
    solution = diffusion.Solver(part).solve(f=0, w=0, g=lambda x: x[1])
    assert solution["u"].l2_error(lambda x: x[1]) < 1e-11


def bulging_square():
    """The mesh of the sample of format 2. Its top is an arc that most ranks do not touch."""
    mesh = hc.meshes.voronoi_square(6).transformed(lambda x: [x[0], 3 * x[1] - 2])
    mesh.tag_cells("corner", lambda x: x[0] < 0.3)
    mesh.cell_data["kappa"] = 1 + mesh.cell_centroids[:, 0]
    return mesh.curved("top", lambda x: (x[0] - 0.5) ** 2 + (x[1] + 1) ** 2 - 4.25)


def test_curves_and_cell_arrays_are_partitioned(comm, diffusion, folder):
    whole = bulging_square()
    expected = diffusion.Solver(whole).solve(kappa=whole.cell_data["kappa"])
    stored = hc.read_mesh(SAMPLE.with_name("format_2.hcparts"), comm=comm)
    for part in (stored, diffusion.Solver(whole, comm=comm).mesh):
        assert part.cell_volumes == pytest.approx(whole.cell_volumes[part.cell_numbers], rel=1e-12)
        solution = diffusion.Solver(part).solve(kappa=part.cell_data["kappa"])
        assert solution["jumps"] == pytest.approx(expected["jumps"], rel=1e-9)
        assert solution["u"].integrate() == pytest.approx(expected["u"].integrate(), rel=1e-9)
        assert solution["u"]([0.51, 1.0615]) == pytest.approx(expected["u"]([0.51, 1.0615]), rel=1e-9)
    solution.write(folder / "u.pvtu")


def rewritten(path, change):
    with zipfile.ZipFile(SAMPLE) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))


def with_header(**changes):
    return lambda name, text: json.dumps({**json.loads(text), **changes}) if name == "header.json" else text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_header(version=3), "Upgrade hybridc"),
        (with_header(parts=8), "8 parts, but the number of ranks is 3"),
        (lambda name, text: text[:-9] if name == "2/points.npy" else text, "damaged"),
        (lambda name, text: text[:-1] + b"\x7f" if name == "1/facet_vertices.npy" else text, "out of range"),
    ],
)
def test_unsuitable_files_fail_on_all_ranks(comm, folder, change, message):
    if comm.rank == 0:
        rewritten(folder / "bad.hcparts", change)
    comm.barrier()
    with pytest.raises(hc.MeshError, match=message):
        hc.read_mesh(folder / "bad.hcparts", comm=comm)


@pytest.mark.parametrize("name", ["absent.hcparts", "absent.vtu"])
def test_missing_files_fail_on_all_ranks(comm, folder, name):
    with pytest.raises(hc.MeshError, match=name):
        hc.read_mesh(folder / name, comm=comm)


def read_back(path):
    """The grid, by VTK's own reader."""
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_pvtu_holds_each_cell_once(comm, mesh, diffusion, folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    solution = diffusion.Solver(mesh, comm=comm).solve(f=0, w=0, g=lambda x: x[1])
    solution.write(folder / "a & b.pvtu")
    grid = read_back(folder / "a & b.pvtu")
    assert grid.GetNumberOfCells() == mesh.num_cells
    heights = vtk_to_numpy(grid.GetPoints().GetData())[:, 1]
    assert vtk_to_numpy(grid.GetPointData().GetArray("u")) == pytest.approx(heights, abs=1e-10)
    assert vtk_to_numpy(grid.GetCellData().GetArray("moment")).sum(axis=0)[:2] == pytest.approx(solution["moment"][:])
    solution["u"].write(folder / "fine.pvtu", subdivisions=2)
    cells = vtk_to_numpy(read_back(folder / "fine.pvtu").GetCellData().GetArray("cell"))
    assert np.array_equal(np.unique(cells), np.arange(mesh.num_cells))


def test_a_series_with_an_empty_rank(comm, diffusion, folder):
    mesh = hc.meshes.unit_square(1, cell="triangle")
    mesh.tag_cells("corner", [0])
    series, solution = hc.Series(folder / "run.pvd"), diffusion.Solver(mesh, comm=comm).solve()
    for time in (0, 0.5):
        series.write(solution, time)
    steps = [entry.get("file") for entry in ElementTree.parse(folder / "run.pvd").iter("DataSet")]
    assert [read_back(folder / step).GetNumberOfCells() for step in steps] == [2, 2]


def test_a_vtu_name_gives_a_pvtu_file(comm, mesh, diffusion, folder, recwarn):
    diffusion.Solver(mesh, comm=comm).solve().write(folder / "u.vtu")
    assert (folder / "u.pvtu").exists() and not (folder / "u.vtu").exists()
    assert comm.rank or "written as" in str(recwarn.pop(hc.HybridcWarning).message)
