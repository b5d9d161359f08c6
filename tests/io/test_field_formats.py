"""The formats of meshers and toolboxes that need no VTK."""

import gzip

import numpy as np
import pytest
from mesh_samples import ABAQUS, CELLS, FACES, GMSH, NEPER, NETGEN, POINTS, TEXT_SAMPLES, XDMF
from scipy.io import savemat

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.io.cells import mesh_arrays
from hybridc_runtime.io.readers.matlab_reader import read_matlab
from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.reading import read_mesh

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(merged 4 repeated|periodic pairing)")
SQUARES = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], float)


def tags(mesh):
    return {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()}


def centres(mesh, tag):
    return mesh.facet_centroids[mesh.facets_tagged(tag)].round(12).tolist()


def assert_two_boxes(mesh):
    assert mesh.cell_volumes == pytest.approx([1, 1]) and mesh.cell_centroids[:, 0] == pytest.approx([0.5, 1.5])
    assert len(mesh.facets_tagged("boundary")) == 4 * mesh.dim - 2


@pytest.mark.parametrize("name", TEXT_SAMPLES)
def test_however_the_text_was_saved(put, name):
    text = TEXT_SAMPLES[name]
    first = read_mesh(put(name, text))
    assert_two_boxes(first)
    for data in (
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.encode("utf-16"),
        text.encode("cp1252"),
        text.replace("\n", " \n\n"),
    ):
        again = read_mesh(put(name, data))
        assert np.array_equal(again.points, first.points) and repr(again) == repr(first)


def test_abaqus(put):
    mesh = read_mesh(put("m.inp", ABAQUS))
    assert tags(mesh) == {"A": [0], "Rock": [0, 1], "A.Rock": [0], "B": [1], "B.Rock": [1], "both, nested": [0, 1]}
    assert (centres(mesh, "lid"), centres(mesh, "end")) == ([[1.5, 0.5, 1]], [[2, 0.5, 0.5]])


def test_abaqus_plane_elements_included_files_and_what_is_left_out(put):
    put("nodes.txt", "\n".join(f"{n + 1}, {x}, {y}" for n, (x, y) in enumerate(SQUARES)))
    put("cells.inp", "*element, type=cpe4h\n1, 1, 2, 5, 4\n*ELEMENT, TYPE=CAX4\n2, 2, 3, 6, 5\n")
    text = "*NODE\n*INCLUDE, INPUT=nodes.txt\n*INCLUDE, INPUT=cells.inp\n*SURFACE, NAME=skin\n2\n"
    with pytest.warns(HybridcWarning, match=r"node sets 'fixed'.*types 'MASS'.*keywords '\*STEP'"):
        mesh = read_mesh(put("m.inp", text + "*NSET, NSET=fixed\n1\n*ELEMENT, TYPE=MASS\n3, 1\n*STEP\n"))
    assert_two_boxes(mesh)
    assert sorted(centres(mesh, "skin")) == [[1.5, 0], [1.5, 1], [2, 0.5]]


def test_netgen(put):
    mesh = read_mesh(put("m.vol.gz", gzip.compress(NETGEN.encode())))
    assert tags(mesh) == {1: [0], "béton armé": [0], 2: [1], "soil": [1]} and centres(mesh, "end") == [[2, 0.5]]


@pytest.mark.parametrize("name", ["m.vol", "m.msh"])
def test_the_pairing_of_a_file(put, name):
    path = put(name, TEXT_SAMPLES[name])
    with pytest.warns(HybridcWarning, match="left out the periodic pairing"):
        read_mesh(path)
    assert len(read_mesh(path, periodic=True).facets_tagged("boundary")) == 4


def test_pairings_that_cannot_be_applied(put):
    with pytest.raises(MeshError, match="not a translation"):
        read_mesh(put("m.msh", GMSH.replace("3 1\n6 4", "3 4\n6 1")), periodic=True)
    with pytest.raises(MeshError, match="there is none"):
        read_mesh(put("m.xdmf", XDMF), periodic=True)


def test_gmsh_views(put):
    with pytest.warns(HybridcWarning, match=r"sections '\$NodeData'"):
        mesh = read_mesh(put("m.msh", GMSH + "$NodeData\n$EndNodeData\n"))
    assert mesh.cell_data["K"].tolist() == [0.5, 1.5]


def test_xdmf(put):
    mesh = read_mesh(put("m.xdmf", XDMF))
    assert tags(mesh) == {8: [1], 9: [0]} and centres(mesh, 4) == [[2, 0.5]]
    assert mesh.cell_data["K"].tolist() == [0.5, 1.5]


def test_xdmf_with_heavy_data(put, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "m.h5", "w") as file:
        file["Mesh/geometry"] = SQUARES
    put("K.bin", np.array([3, 4], ">f4").tobytes())
    text = XDMF.replace('"XML">0 0 1 0 2 0 0 1 1 1 2 1', '"HDF">m.h5:/Mesh/geometry')
    mesh = read_mesh(put("m.xdmf", text.replace('"XML">0.5 1.5', '"Binary" Endian="Big">K.bin')))
    assert_two_boxes(mesh)
    assert mesh.cell_data["K"].tolist() == [3, 4]


def test_fluent(put):
    mesh = read_mesh(put("m.cas", TEXT_SAMPLES["fluent.msh"]))
    assert tags(mesh) == {2: [0, 1], "air": [0, 1]} and centres(mesh, "end") == [[2, 0.5]]
    cells = [(1, 2)] + [(1, 0)] * 5 + [(2, 0)] * 5
    faces = np.array([[4, *np.add(face, 1), *pair] for face, pair in zip(FACES, cells)], "<i4")
    data = b"(2 3)\n(3010 (1 1 c 1 3)\n(%b)\nEnd of Binary Section   3010)\n" % np.array(POINTS, "<f8").tobytes()
    data += b"(2013 (3 1 b 3 0)(%b)End of Binary Section 2013)\n" % faces.tobytes()
    assert_two_boxes(read_mesh(put("m.cas.gz", gzip.compress(data))))


def test_neper(put):
    mesh = read_mesh(put("m.tess", NEPER))
    assert tags(mesh) == {5: [0], 9: [1]} and centres(mesh, "end") == [[2, 0.5, 0.5]]
    assert mesh.cell_data["ori"].tolist() == [[0, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    "name, text", [("m.edge", "2 1\n1 1 2 7\n2 2 3 0\n"), ("m.poly", "0 2 0 1\n1 1\n1 2 1 7\n0\n")]
)
def test_markers_of_triangle(put, name, text):
    put("m.node", "3 2 0 1\n1 0 0 7\n2 2 0 7\n3 0 1 0\n")
    with pytest.warns(HybridcWarning, match="markers of the nodes"):
        read_mesh(put("m.ele", "1 3 0\n1 1 2 3\n"))
    mesh = read_mesh(put(name, text).with_suffix(".ele"))
    assert list(mesh.facet_tags) == ["boundary", 7] and centres(mesh, 7) == [[1, 0]]


def cell_array(rows):
    array = np.empty((len(rows), 1), object)
    for k, row in enumerate(rows):
        array[k, 0] = row
    return array


def test_matlab(tmp_path):
    loops = np.array([[1, 2, 5, 4], [2, 3, 6, 5]])
    savemat(tmp_path / "m.mat", {"Node": SQUARES, "Element": cell_array(loops), "K": [0.5, 1.5], "note": "text"})
    with pytest.warns(HybridcWarning, match="variables 'note'"):
        mesh = read_mesh(tmp_path / "m.mat")
    assert_two_boxes(mesh)
    assert mesh.cell_data["K"].tolist() == [0.5, 1.5]
    faces = {"nodes": np.add(FACES, 1).reshape(-1, 1), "nodePos": np.arange(1, 46, 4)}
    for variables in (
        {"mesh": {"vertices": SQUARES, "elements": np.pad(loops, ((0, 0), (0, 2)))}},
        {"node3": POINTS, "elem3": cell_array([cell_array(np.add(FACES, 1)[cell]) for cell in CELLS])},
        {
            "G": {
                "nodes": {"coords": POINTS},
                "faces": faces,
                "cells": {"faces": np.add(CELLS, 1).reshape(-1, 1), "facePos": [1, 7, 13]},
            }
        },
    ):
        savemat(tmp_path / "m.mat", variables)
        arrays = mesh_arrays(read_matlab(tmp_path / "m.mat"), "", None, False)
        given = arrays.points, arrays.loops, arrays.cell_offsets
        assert_two_boxes(Mesh.from_polygons(*given[:2]) if arrays.dim == 2 else Mesh.from_face_loops(*given))
    (tmp_path / "m.mat").write_bytes((tmp_path / "m.mat").read_bytes()[:300])
    with pytest.raises(MeshError, match="m.mat: it is damaged"):
        read_mesh(tmp_path / "m.mat")


def test_med_with_polyhedra(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "m.med", "w") as file:
        step = file.create_group("ENS_MAA/m/-1-1")
        file["ENS_MAA/m"].attrs["ESP"] = 3
        step["NOE/COO"] = np.transpose(POINTS).ravel().astype(float)
        step["MAI/POE/NOD"], step["MAI/POE/FAM"] = np.array(FACES)[CELLS].ravel() + 1, [0, -1]
        step["MAI/POE/INN"], step["MAI/POE/IFN"] = np.arange(1, 50, 4), [1, 7, 13]
        step["MAI/QU4/NOD"], step["MAI/QU4/FAM"] = np.add(FACES[-1], 1), [-2]
        for number, name in ((-1, b"soil"), (-2, b"end")):
            file[f"FAS/m/ELEME/{number}/GRO/NOM"] = np.frombuffer(name.ljust(80), np.int8)[None]
            file[f"FAS/m/ELEME/{number}"].attrs["NUM"] = number
    mesh = read_mesh(tmp_path / "m.med")
    assert_two_boxes(mesh)
    assert mesh.cells_tagged("soil").tolist() == [1] and centres(mesh, "end") == [[2, 0.5, 0.5]]


@pytest.mark.parametrize("form", ["%.6g", "%.7f", "%.9g"])
def test_tolerances_follow_the_digits(put, form):
    right = meshes.random_voronoi(40, 3, lloyd=2)
    with pytest.warns(HybridcWarning, match="lacks the tags"):
        right.write(path := put("m.ele", ""))
    rows = "\n".join(f"{n} " + " ".join(form % x for x in point) for n, point in enumerate(right.points))
    put("m.node", f"{len(right.points)} 3 0 0\n{rows}\n")
    assert read_mesh(path).num_facets == right.num_facets


def test_a_slight_warp_that_was_meant_is_split(put):
    with pytest.warns(HybridcWarning, match="warped"):
        read_mesh(put("m.tess", NEPER.replace("11 2 1 1 ", "11 2.000001 1 1 ")))


def test_hanging_vertices_are_found_at_the_precision_of_the_file(put):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]]) @ [[0.96, 0.28], [-0.28, 0.96]]
    points = 100 + np.vstack([SQUARES, [[1, 1 / 3], [2, 1 / 3]]]) @ turn / 3
    text = "OFF\n8 3 0\n" + "".join(f"{x:.6g} {y:.6g} 0\n" for x, y in points) + "4 0 1 4 3\n4 1 2 7 6\n4 6 7 5 4\n"
    with pytest.warns(HybridcWarning, match="hanging"):
        assert len(read_mesh(put("m.off", text)).facets_tagged("boundary")) == 7


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("m.inp", "5, 6, 7, 8\n", "5, 6, 7\n", "line 14: an element does not have the 8 nodes"),
        ("m.inp", "7, 1, 2,", "7, 1, 99,", "line 14: an element uses a node that is not defined"),
        ("m.inp", "_LID, S2", "_LIP, S2", r"line 28: \*SURFACE names '_LIP'"),
        ("m.inp", "*End Part", "*NGEN\n*End Part", r"line 16: \*NGEN is not supported"),
        ("m.vol", "endmesh", "", "line 39: expected a section or 'endmesh'"),
        ("m.vol", " 2 1 0 0 4", " 2 1 0 0 5", "line 9: element 0 has a wrong count"),
        ("m.xdmf", "0.5 1.5", "0.5", "line 7: the <DataItem> has 1 numbers"),
        ("m.tess", "***end", "", "there is no section 'end'"),
        ("fvca.msh", "4 5 6 7 8", "4 5 6 7 13", "line 21: a vertex is not among the 12"),
    ],
)
def test_faults_name_the_place(put, name, old, new, cause):
    with pytest.raises(MeshError, match=cause):
        read_mesh(put(name, TEXT_SAMPLES[name].replace(old, new)))
