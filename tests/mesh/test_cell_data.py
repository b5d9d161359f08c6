"""Cell arrays follow their cells."""

import pickle

import numpy as np
import pytest

from hybridc_runtime.errors import DataError, HybridcWarning
from hybridc_runtime.mesh import meshes
from hybridc_runtime.reading import read_mesh


@pytest.fixture
def mesh():
    mesh = meshes.unit_square(4, "quad")
    mesh.tag_cells("clay", lambda x: x[0] < 0.5)
    mesh.cell_data["side"] = mesh.cell_centroids[:, 0] < 0.5
    mesh.cell_data["row"] = np.floor(4 * mesh.cell_centroids[:, 1])
    return mesh


def test_through_derived_meshes(mesh):
    moved = mesh.transformed(lambda x: x).periodic("left", "right")
    for derived in (
        meshes.refine(mesh),
        meshes.extrude(mesh, 2),
        mesh.submesh([7, 1]),
        pickle.loads(pickle.dumps(moved)),
    ):
        assert np.array_equal(derived.cell_data["row"], np.floor(4 * derived.cell_centroids[:, 1]))
    for merged in (meshes.agglomerate(mesh, 2), meshes.dual(mesh)):
        assert list(merged.cell_data) == ["side"]
        assert np.array_equal(merged.cell_data["side"], merged.cell_centroids[:, 0] < 0.5)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_through_files_under_any_name(mesh, tmp_path, suffix):
    mesh.cell_data.update(
        {name: np.arange(64).reshape(16, 2, 2) / 3 for name in ("in clay", "vtkGhostType", "é <\n" * 90)}
    )
    mesh.write(tmp_path / f"m{suffix}")
    copy = read_mesh(tmp_path / f"m{suffix}")
    assert list(copy.cell_data) == list(mesh.cell_data) and list(copy.cell_tags) == ["clay"]
    assert all(np.array_equal(copy.cell_data[name], values) for name, values in mesh.cell_data.items())
    with pytest.warns(HybridcWarning, match="lacks the cell arrays 'side', 'row'"):
        mesh.write(tmp_path / "m.msh")


def test_slips_are_named(mesh):
    with pytest.raises(DataError, match="each of the 16 cells"):
        mesh.cell_data["K"] = [1, 2]
    with pytest.raises(KeyError, match="Did you mean 'row'"):
        mesh.cell_data["rows"]
    with pytest.raises(ValueError, match="read-only"):
        mesh.cell_data["row"][0] = 1


def test_a_notebook_shows_names_as_text(mesh):
    mesh.cell_data["<b>"] = np.zeros(16)
    html = mesh._repr_html_()
    assert html.count("<polygon") == 16 and "&lt;b&gt;" in html and "<b>" not in html
