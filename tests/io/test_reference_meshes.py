"""The reference meshes read with their known answers."""

import csv
import warnings
from functools import cache

import numpy as np
import pytest
from exact_solutions import example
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


FIELD = MESHES / "field"
FIELD_ROWS = list(csv.DictReader((FIELD / "expected.csv").read_text().splitlines())) if FIELD.is_dir() else []


@cache
def field_mesh(name):
    if not name.lower().endswith((".grdecl", ".mat", ".msh", ".tess")) and not name.startswith("small"):
        pytest.importorskip("vtk")
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", HybridcWarning)
        patch.setattr("hybridc_runtime.io.reading.in_own_process", lambda reader, path: reader(path))  # for speed
        return read_mesh(FIELD / name)


@pytest.mark.parametrize("row", FIELD_ROWS, ids=lambda row: row["file"])
def test_meshes_from_the_field_match_their_table_and_pass_the_patch_test(row):
    mesh, tolerance = field_mesh(row["file"]), float(row["tolerance"])
    if row["file"] == "degenpoly3.exo":  # it fills a box; the table takes two non-convex cells by their hulls
        row = {**row, "measure": 0.1, "boundary": 2.4}
    found = mesh.num_cells, mesh.cell_volumes.sum(), mesh.facet_areas[mesh.facets_tagged("boundary")].sum()
    for value, key in zip(found, ("cells", "measure", "boundary")):
        assert not row[key] or value == pytest.approx(float(row[key]), rel=tolerance * (key != "cells"))
    slopes = np.array([0.7, 0.4, -0.5])[: mesh.dim] / np.ptp(mesh.points, axis=0)

    def exact(x):
        return 1 + np.tensordot(slopes, (x.T - mesh.points[0]).T, 1)

    u = example("poisson_hho", dim=mesh.dim, k=0).Solver(mesh).solve(f=0, g=exact)["u"]
    assert u.l2_error(exact) < (1e-5 if "float32" in row["file"] else 1e-8) * u.l2_error(0)


@pytest.mark.parametrize(
    "name, cells, facets, areas",
    [
        ("cavity", {}, {"movingWall": 20, "fixedWalls": 60}, {}),
        ("hex_3x3x3_ss.exo", {10000: 9, 20000: 9, 30000: 9}, {1: 54, 101: 9}, {}),
        ("circle_cut-poly.med", {}, {}, {"horizontal": 1, "vertical": 1, "curved": 4.7048227}),
        ("small/plane_strain.inp", {"rock": 1, "soil": 2}, {}, {}),
        ("small/two_grids.xdmf", {}, {}, {3: 2, 4: 1}),
    ],
)
def test_tags_from_the_field(name, cells, facets, areas):
    mesh = field_mesh(name)
    assert {tag: len(mesh.cells_tagged(tag)) for tag in cells} == cells
    assert {tag: len(mesh.facets_tagged(tag)) for tag in facets} == facets
    assert {tag: mesh.facet_areas[mesh.facets_tagged(tag)].sum() for tag in areas} == pytest.approx(areas)


def test_other_facts_from_the_field():
    assert field_mesh("dome.grdecl").cell_data["PERMX"].shape == (1549,)
    assert field_mesh("small/hidden_cell.vtu").cell_data["porosity"].tolist() == [0.1, 0.3]
    assert field_mesh("small/voronoi_float32.vtu").num_facets == 249
    for name, tag, z in (("small/surface.inp", "top", 1), ("small/markers.1.ele", 11, 0)):
        assert field_mesh(name).facet_centroids[field_mesh(name).facets_tagged(tag), 2].tolist() == [z]
    ring = read_mesh(FIELD / "small" / "periodic.msh", periodic=True)
    assert ring.facet_areas[ring.facets_tagged("boundary")].sum() == pytest.approx(2)
