"""Meshes that come through meshio."""

import sys

import numpy as np
import pytest

from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.reading import read_mesh

meshio = pytest.importorskip("meshio")

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]], float)
CELLS = [("line", [[3, 0]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]


def test_sets_and_arrays_become_tags():
    source = meshio.Mesh(POINTS, CELLS, cell_data={"part": [[7], [1], [2]]}, cell_sets={"hot": [[0], None, [0]]})
    mesh = Mesh.from_meshio(source)
    assert mesh.cell_volumes == pytest.approx([1, 0.5])
    assert {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()} == {1: [0], 2: [1], "hot": [1]}
    assert mesh.facet_centroids[mesh.facets_tagged(("hot", 7))].tolist() == [[0, 0.5]]


def test_polyhedra():
    faces = [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]
    source = meshio.Mesh(np.vstack([np.zeros(3), np.eye(3)]), [("polyhedron4", [faces])])
    assert Mesh.from_meshio(source).cell_volumes == pytest.approx([1 / 6])


def test_cells_that_meshio_repeats_for_each_physical_group_are_merged(put, gmsh_file):
    mesh = Mesh.from_meshio(meshio.read(put("m.msh", gmsh_file("2.2", "")), "gmsh"))
    assert {tag: cells.tolist() for tag, cells in mesh.cell_tags.items()} == {"béton armé": [0], 1: [0], 5: [0, 1]}
    assert len(mesh.facets_tagged("left")) == 1


@pytest.mark.parametrize("suffix", [".mesh", ".ply", ".mdpa", ".bdf", ".dat", ".vol"])
def test_other_formats_read_and_end_when_cut_short(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    meshio.write(path, meshio.Mesh(POINTS, [("triangle", np.array([[0, 1, 2], [1, 4, 2]], np.int32))]))
    assert read_mesh(path).cell_volumes == pytest.approx([0.5, 0.5])
    data = path.read_bytes()
    for size in range(0, len(data) // 3, 5):
        path.write_bytes(data[:size])
        with pytest.raises(MeshError, match=path.name):
            read_mesh(path)


def test_errors(put, monkeypatch):
    with pytest.raises(MeshError, match="expected a meshio.Mesh"):
        Mesh.from_meshio("m.msh")
    with pytest.raises(MeshError, match="cell 0 uses vertex 9"):
        Mesh.from_meshio(meshio.Mesh(POINTS, [("triangle", [[0, 1, 9]])]))
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(MeshError, match="pip install meshio"):
        read_mesh(put("m.ply", "ply"))
