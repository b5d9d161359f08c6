"""The .typ2, .off, .obj and .ele/.node readers."""

import numpy as np
import pytest

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.reading import read_mesh

POINTS = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0.5 0\n"
CELLS = "4 0 1 2 3\n3 1 4 2\n"
OFF = f"OFF\n5 2 0\n{POINTS}{CELLS}"
TYP2 = "Vertices\n5\n0 0\n1 0\n1 1\n0 1\n3.0 0.5\ncells\n2\n4 1 2 3 4\n3 2 5 3\n"
OBJ_POINTS = "".join(f"v {line}\n" for line in POINTS.splitlines())
OBJ = OBJ_POINTS + "f 1 2 3 4\nf 2 5 3\n"
NODE = "# nodes\n5 3 0 0\n0 0 0 0\n1 1 0 0\n2 0 1 0\n3 0 0 6\n4 0 0 -6\n"
ELE = "2 0\n0 4\n0 3 0 1 2\n1 3 0 1 3\n2 3 1 2 3\n3 3 0 2 3\n1 4\n0 3 0 1 2\n1 3 0 1 4\n2 3 1 2 4\n3 3 0 2 4\n# end\n"

SAVED_AS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "spacing": lambda text: ("\n " + text.replace(" ", " \t").replace("\n", " \n\n  ")).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "comments": lambda text: ("# café\n" + text.replace("\n", " # 1 2\n")).encode("cp1252"),
    "Fortran": lambda text: text.replace("0.5", "+5.D-01").encode(),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("name, text", [("m.off", OFF), ("m.TYP2", TYP2), ("m.obj", OBJ), ("m.ele", ELE)], ids=range(4))
def test_files_read_alike_however_they_are_saved(put, name, text, saved_as):
    put("m.node", SAVED_AS[saved_as](NODE))
    assert read_mesh(put(name, SAVED_AS[saved_as](text))).cell_volumes == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "name, text",
    [
        ("m.off", f"5 2 0\n{POINTS}{CELLS}"),
        ("m.off", f"OFF5 2\n{POINTS}{CELLS}"),
        ("m.off", f"OFF\n5\n2\n0\n{POINTS}{CELLS}"),
        ("m.off", "COFF\n5 2 0\n" + POINTS.replace("\n", " 9 9 9 1\n") + CELLS.replace("\n", " .5 .5 .5\n")),
        ("m.off", "nOFF\n2\n5 2 0\n" + POINTS.replace(" 0\n", "\n") + CELLS),
        ("m.off", f"4OFF\n5 2 0\n0 0 0 1\n2 0 0 2\n1 1 0 1\n0 1 0 1\n6 1 0 2\n{CELLS}"),
        ("m.off", "OFF\n5 2 0\n" + POINTS.replace(" 0\n", " 7.5\n") + CELLS),
        ("m.typ2", TYP2.replace("4 1 2 3 4\n3", "4 1 2\n3 4 3") + "centers\n.5 .5\n1.5 .5\n"),
        (
            "m.obj",
            f"mtllib a b.mtl\n{OBJ_POINTS}vt 0 0\nvn 0 0 1\ns off\nf 1/1/1 2//1 \\\n 3/1 4\nf -4 -1 -3\nv 9 9 9\n",
        ),
        ("m.ele", ELE.replace(" 3 0 ", " 3\n0 ")),
        ("m.ele", "2 4 0\n0 0 1 2 3\n1 0 1 2 4\n"),
    ],
    ids=range(11),
)
def test_dialects(put, name, text):
    put("m.node", NODE)
    assert read_mesh(put(name, text)).cell_volumes == pytest.approx([1, 1])


def test_obj_groups_and_lines_are_tags(put):
    mesh = read_mesh(
        put("m.obj", OBJ_POINTS + "g a both\nf 1 2 3 4\ng b both\nusemtl old oak\nf 2 5 3\ng rim\nl 4 1 2\n")
    )
    assert [mesh.cells_tagged(tag).tolist() for tag in ("a", "b", "both", "old oak")] == [[0], [1], [0, 1], [1]]
    assert sorted(mesh.facet_centroids[mesh.facets_tagged("rim")].tolist()) == [[0, 0.5], [0.5, 0]]


def test_regions_of_triangle_are_tags(put):
    put("m.ele", "2 3 1\n1 1 2 3 10\n2 1 3 4 20\n")
    mesh = read_mesh(put("m.node", "4 2 0 1\n1 0 0 1\n2 1 0 1\n3 1 1 1\n4 0 1 1\n"))
    assert mesh.dim == 2 and mesh.cells_tagged(20).tolist() == [1]


def test_a_mesh_in_another_coordinate_plane_is_turned_with_a_warning(put):
    with pytest.warns(HybridcWarning, match="y is constant"):
        mesh = read_mesh(put("m.off", "OFF\n3 1 0\n0 5 0\n2 5 0\n0 5 1\n3 0 1 2\n"))
    assert np.array_equal(mesh.points, [[0, 0], [2, 0], [0, 1]])


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("m.off", " \n", "empty"),
        ("m.off", OFF.replace("5 2", "4000000000 2"), "line 2: 4000000000 vertices"),
        ("m.off", OFF.replace("5 2", "5 1"), "line 2: .* count is wrong"),
        ("m.off", OFF.replace("0.5", "0,5"), "line 7: .*'0,5'.*decimal point"),
        ("m.off", OFF.replace("0.5", "0.5.5"), "line 7: expected a number"),
        ("m.off", OFF.replace("0.5", "1e999"), "line 7: vertex 4 .* finite"),
        ("m.off", OFF.replace("1 4 2", "1 4294967300 2"), "line 9: cell 1 .* out of range"),
        ("m.off", OFF.replace("1 4 2", "1 3.5 2"), "line 9: .* whole"),
        ("m.off", OFF.replace("1 4 2", "1 4"), "line 9: cell 1"),
        ("m.off", OFF.replace("0.5 0", "0.5 1"), "surface in space"),
        ("m.typ2", TYP2.replace("2 5 3", "2 0 3"), "line 11: cell 1 uses vertex 0"),
        ("m.typ2", TYP2.replace("cells\n2", "cells\n1"), "1 cells are announced, but 2"),
        ("m.typ2", TYP2.replace("\n5\n", "\n4\n"), "line 7: expected the word 'cells'"),
        ("m.typ2", TYP2[:-3], "line 11: cell 1 .* cut short"),
        ("m.obj", OBJ + "surf 0 1\n", "line 8: 'surf'"),
        ("m.obj", OBJ + "f 1 2 \\\n3\nf 1 2 6\n", "line 10: cell 3 uses vertex 6"),
        ("m.obj", OBJ_POINTS, "no 2D or 3D cells"),
        ("m.ele", ELE.replace("3 3 0 2 4", "3 3 0 2 5"), "line 11: cell 1 uses node 5"),
        ("m.ele", ELE.replace("1 4\n0", "1 999999999999\n0"), "line 7: cell 1"),
        ("lonely.ele", ELE, "in lonely.node: cannot open"),
        ("m.txt", OFF, r"\.vtu"),
    ],
    ids=range(21),
)
def test_errors_name_the_file_the_place_and_the_cause(put, name, text, message):
    put("m.node", NODE)
    with pytest.raises(MeshError, match=f"{name}: .*{message}"):
        read_mesh(put(name, text))


def test_what_is_not_a_file_is_refused(tmp_path):
    (tmp_path / "folder.off").mkdir()
    for path, message in ((tmp_path / "folder.off", "folder"), (tmp_path / "no.vtu", "No such file"), (3, "path")):
        with pytest.raises(MeshError, match=message):
            read_mesh(path)
