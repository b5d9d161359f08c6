"""What the extra `vtk` reads and makes."""

import sys

import numpy as np
import pytest
from mesh_samples import FACES, POINTS, lines

from hybridc_runtime.errors import HybridcError, HybridcWarning, MeshError
from hybridc_runtime.io.readers import vtk_readers
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.reading import read_mesh

pytestmark = pytest.mark.filterwarnings("error::hybridc_runtime.errors.HybridcWarning")
SHIFT = 1e5 / 3  # single precision would show


@pytest.fixture
def pyvista():
    return pytest.importorskip("pyvista")


@pytest.fixture
def here(monkeypatch, pyvista):
    """Read in this process, which spares loading VTK again."""
    monkeypatch.setattr("hybridc_runtime.io.reading.in_own_process", lambda reader, path: reader(path))


@pytest.fixture
def case(tmp_path):
    def write(name, kind, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        header = f"FoamFile\n{{\nversion 2.0;\nformat ascii;\nclass {kind};\nobject {name.split('/')[-1]};\n}}\n"
        (tmp_path / name).write_text(header + text + "\n")

    patches = "walls { type wall; nFaces 9; startFace 1; }\nend { type patch; nFaces 1; startFace 10; }"
    for name, kind, count, text in (
        ("points", "vectorField", 12, lines((np.array(POINTS) + SHIFT).tolist(), "(", ")")),
        ("faces", "faceList", 11, lines(FACES, "4(", ")")),
        ("owner", "labelList", 11, "0 0 0 0 0 0 1 1 1 1 1"),
        ("neighbour", "labelList", 1, "1"),
        ("boundary", "polyBoundaryMesh", 2, patches),
        ("cellZones", "regIOobject", 1, "porous { type cellZone; cellLabels List<label> 1(1); }"),
        ("faceZones", "regIOobject", 1, "fan { type faceZone; faceLabels List<label> 1(0); flipMap List<bool> 1(0); }"),
    ):
        write(f"constant/polyMesh/{name}", kind, f"{count}\n(\n{text}\n)")
    sides = "boundaryField { walls { type zeroGradient; } end { type zeroGradient; } }"
    write(
        "0/K",
        "volScalarField",
        f"dimensions [0 2 0 0 0 0 0];\ninternalField nonuniform List<scalar> 2(0.5 1.5);\n{sides}",
    )
    return tmp_path


def x_of(mesh, tag):
    return mesh.facet_centroids[mesh.facets_tagged(tag), 0].tolist()


def test_openfoam(case, here):
    for path in (case, case / "case.foam", case / "constant" / "polyMesh"):
        (case / "case.foam").touch()
        mesh = read_mesh(path)
        assert mesh.points.min() == SHIFT and mesh.cell_volumes == pytest.approx([1, 1], rel=1e-10)
        assert mesh.cells_tagged("porous").tolist() == [1] and mesh.cell_data["K"].tolist() == [0.5, 1.5]
        assert (x_of(mesh, "fan"), x_of(mesh, "end")) == ([SHIFT + 1], [SHIFT + 2])


def test_a_cut_file_is_an_error_unless_it_is_only_a_field(case, pyvista):
    (case / "0" / "p").write_text((case / "0" / "K").read_text().replace("object K", "object p")[:-110])
    with pytest.warns(HybridcWarning, match="cannot read: 'p'"):
        assert list(read_mesh(case).cell_data) == ["K"]
    faces = case / "constant" / "polyMesh" / "faces"
    faces.write_bytes(faces.read_bytes()[:-40])
    with pytest.raises(MeshError, match="VTK cannot read it.*line .*faces"):
        read_mesh(case)


def test_exodus(tmp_path, here):
    from scipy.io import netcdf_file

    with netcdf_file(tmp_path / "m.exo", "w") as file:
        file.title, file.floating_point_word_size, file.file_size = "two cubes", 8, 1
        file.api_version = file.version = np.float32(7)
        sizes = {"time_step": None, "len_string": 33, "num_dim": 3, "num_nodes": 12, "num_elem": 2, "num_el_blk": 2}
        for name, size in {**sizes, "num_side_sets": 1, "num_side_ss1": 1}.items():
            file.createDimension(name, size)

        def put(name, values, *axes):
            variable = file.createVariable(name, "d" if name.startswith("coord") else "i", axes)
            variable[:], variable.name, variable.elem_type = values, "ID", "HEX8"

        for axis, values in zip("xyz", np.transpose(POINTS) + SHIFT):
            put(f"coord{axis}", values, "num_nodes")
        for block in (1, 2):
            file.createDimension(f"num_el_in_blk{block}", 1)
            file.createDimension(f"num_nod_per_el{block}", 8)
            put(f"connect{block}", [np.arange(8) + 4 * block - 3], f"num_el_in_blk{block}", f"num_nod_per_el{block}")
        for name, values, axis in (
            ("eb_prop1", [10, 20], "num_el_blk"),
            ("eb_status", [1, 1], "num_el_blk"),
            ("ss_prop1", [7], "num_side_sets"),
            ("ss_status", [1], "num_side_sets"),
            ("elem_ss1", [2], "num_side_ss1"),
            ("side_ss1", [6], "num_side_ss1"),
        ):
            put(name, values, axis)
    mesh = read_mesh(tmp_path / "m.exo")
    assert {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()} == {10: [0], 20: [1]}
    assert x_of(mesh, 7) == [SHIFT + 2]
    (tmp_path / "m.exo").write_bytes((tmp_path / "m.exo").read_bytes()[:-30])
    with pytest.raises(MeshError, match="ends before its arrays"):
        vtk_readers.read_exodus(tmp_path / "m.exo")


def test_blocks_and_vtkhdf(tmp_path, vtk_grid, pyvista, here):
    box = pyvista.ImageData(dimensions=(2, 2, 2), origin=(3, 0, 0))
    blocks = pyvista.MultiBlock({"row": pyvista.wrap(vtk_grid), "more": pyvista.MultiBlock({"box": box})})
    blocks.save(tmp_path / "m.vtm")
    for mesh in (read_mesh(tmp_path / "m.vtm"), Mesh.from_vtk(blocks)):
        assert mesh.cell_volumes == pytest.approx([1] * 4) and len(mesh.facets_tagged("boundary")) == 18
        assert [mesh.cells_tagged(tag).tolist() for tag in ("row", "more", "box")] == [[0, 1, 2], [3], [3]]
        np.testing.assert_array_equal(mesh.cell_data["heat"], [5, 5, 6, np.nan])
    pyvista.wrap(vtk_grid).save(tmp_path / "m.vtkhdf")
    assert read_mesh(tmp_path / "m.vtkhdf").cells_tagged(2).tolist() == [1, 2]


def test_to_pyvista_and_back(polygons, solids, pyvista):
    for mesh in (polygons, solids):
        mesh.cell_data["K"] = np.arange(mesh.num_cells * mesh.dim**2).reshape(-1, mesh.dim, mesh.dim) / 7
        grid = mesh.to_pyvista()
        assert grid.n_cells == mesh.num_cells and grid.cell_data["K"].shape == (mesh.num_cells, mesh.dim**2)
        copy = Mesh.from_vtk(grid)
        assert repr(copy) == repr(mesh) and np.array_equal(copy.cell_data["K"], mesh.cell_data["K"])
    grid.point_data["T"] = np.zeros(grid.n_points)
    with pytest.warns(HybridcWarning, match="point arrays 'T'"):
        Mesh.from_vtk(grid)
    with pytest.raises(MeshError, match="expected a data set"):
        Mesh.from_vtk("m.vtu")


def test_without_the_extra(case, polygons, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtk", None)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    for action in (lambda: read_mesh(case), lambda: read_mesh(case / "m.exo"), polygons.to_pyvista):
        with pytest.raises(HybridcError, match=r"pip install 'hybridc\[vtk\]'"):
            action()
