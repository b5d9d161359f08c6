"""The reference meshes read with their known answers."""

import csv

import numpy as np
import pytest
from shared_files import MESHES, needs_shared

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.reading import read_mesh

pytestmark = needs_shared
EXPECTED = list(csv.DictReader((MESHES / "expected.csv").read_text().splitlines())) if MESHES.is_dir() else []


def files(pattern):
    return pytest.mark.parametrize("path", sorted(MESHES.glob(pattern)), ids=lambda path: path.name)


@pytest.mark.filterwarnings("ignore::hybridc_runtime.errors.HybridcWarning")
@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_count_and_measure(row):
    mesh = read_mesh(MESHES / row["file"])
    assert mesh.num_cells == int(row["cells"])
    if row["measure"]:
        assert mesh.cell_volumes.sum() == pytest.approx(float(row["measure"]), rel=1e-8, abs=0)


@files("broken/*")
def test_broken_files_name_the_place(path):
    with pytest.raises(MeshError, match=rf"{path.name}: .*(cells? \d|line \d|empty)"):
        read_mesh(path)


@files("formats/groups_*")
def test_physical_groups(path):
    mesh = read_mesh(path)
    assert [mesh.cell_volumes[mesh.cells_tagged(tag)].sum() for tag in ("steel", "béton", "all")] == pytest.approx(
        [1, 1, 2]
    )
    left, ends, seam = (mesh.facets_tagged(tag) for tag in ("left", "ends", "seam and floor"))
    floor = np.intersect1d(seam, mesh.facets_tagged("boundary"))
    assert [mesh.facet_areas[facets].sum() for facets in (left, ends, seam, floor)] == pytest.approx([1, 2, 2, 1])
    assert set(left) < set(ends)


@files("formats/polyhedra_*")
def test_materials(path):
    mesh = read_mesh(path)
    volumes = [mesh.cell_volumes[mesh.cells_tagged(tag)].sum() for tag in (1, 2, 3)]
    assert volumes == pytest.approx([0.30736978, 0.51702660, 0.17560362])


@pytest.mark.parametrize("name", ["repeated_points.off", "unlisted_hanging_vertex.off"])
def test_repairs_can_be_switched_off(name):
    def boundary_length(mesh):
        return mesh.facet_areas[mesh.facets_tagged("boundary")].sum()

    with pytest.warns(HybridcWarning):
        assert boundary_length(read_mesh(MESHES / "awkward" / name)) == pytest.approx(4)
    assert boundary_length(read_mesh(MESHES / "awkward" / name, repair=False)) == pytest.approx(6)


def test_curved_cells_are_straightened_with_a_warning():
    with pytest.warns(HybridcWarning, match="straightened"):
        mesh = read_mesh(MESHES / "formats" / "quadratic_tri.msh")
    assert mesh.faces(2, 0).counts.max() == 3 and not mesh.repairs
