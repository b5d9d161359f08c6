"""The gmsh reader, on one mesh spelled in each version and encoding."""

import struct

import pytest

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.reading import read_mesh


@pytest.mark.parametrize("byte_order", ["", "<", ">"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_groups_are_reached_by_name_and_by_number(put, gmsh_file, version, byte_order):
    mesh = read_mesh(put("m.msh", gmsh_file(version, byte_order)))
    assert mesh.cell_volumes == pytest.approx([1, 0.5])
    cells = {tag: members.tolist() for tag, members in mesh.cell_tags.items()}
    assert cells == {"béton armé": [0], 1: [0], 5: [0, 1]}
    assert mesh.facet_centroids[mesh.facets_tagged("left")].tolist() == [[0, 0.5]]
    assert mesh.facets_tagged(1).tolist() == mesh.facets_tagged("left").tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_saved_on_windows(put, gmsh_file, encoding):
    text = gmsh_file("4.1", "").decode().replace("\n", " \r\n")
    assert read_mesh(put("m.msh", text.encode(encoding))).cells_tagged("béton armé").tolist() == [0]


def test_a_binary_block_may_hold_many_elements(put, gmsh_file):
    head = gmsh_file("2.2", "<").split(b"$Elements")[0]
    block = struct.pack("<13i", 2, 2, 1, 1, 1, 10, 20, 30, 2, 0, 10, 30, 40)
    mesh = read_mesh(put("m.msh", head + b"$Elements\n2\n" + block + b"\n$EndElements\n"))
    assert mesh.num_cells == 2 and mesh.cells_tagged(1).tolist() == [0]


def test_names_without_members_are_reported(put, gmsh_file):
    head = gmsh_file("2.2", "").split(b"$Elements")[0]
    with pytest.warns(HybridcWarning, match="SaveAll"):
        read_mesh(put("m.msh", head + b"$Elements\n1\n1 2 2 0 1 10 20 30\n$EndElements\n"))


@pytest.mark.parametrize(
    "version, old, new, message",
    [
        ("4.1", b"4.1 0", b"4 0", "version '4'.*-format msh41"),
        ("4.1", b"$EndElements", b"", r"line \d+: \$Elements has no \$EndElements"),
        ("4.1", b"2 1 0 5\n", b"2 1 0 5000000000000\n", r"line \d+: .*count is wrong"),
        ("4.1", b"20 99 30", b"20 98 30", "node 98, which is not defined"),
        ("2.2", b"99 2", b"40 2", "node 40 is defined twice"),
        ("2.2", b"$Nodes\n5", b"$Nodes\n4", r"line \d+: \$Nodes holds more"),
        ("2.2", b"20 99 30", b"20 99", r"line \d+: element 3"),
    ],
)
def test_errors(put, gmsh_file, version, old, new, message):
    with pytest.raises(MeshError, match=f"m.msh: .*{message}"):
        read_mesh(put("m.msh", gmsh_file(version, "").replace(old, new)))
