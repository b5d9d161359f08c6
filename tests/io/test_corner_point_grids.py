"""Corner-point grids, against the areas in which their cells touch."""

import numpy as np
import pytest
from mesh_samples import ECLIPSE_EDITS, STEP

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.io.writers.vtu_writer import write_vtu
from hybridc_runtime.mesh import Ragged
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells
from hybridc_runtime.reading import read_mesh

pytestmark = pytest.mark.filterwarnings("error")
CORNERS = [(k, j, i) for k in (0, 1) for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))]


def measure(mesh, tag="boundary"):
    return mesh.facet_areas[mesh.facets_tagged(tag)].sum()


def rough_depths(seed, shape=(4, 3, 3)):
    """Every column is thrown and tilted by itself. Whole numbers make corners meet and layers pinch out."""
    random, (nz, ny, nx) = np.random.default_rng(seed), shape
    steps = random.integers(0, 3, (2 * nz, ny, 2, nx, 2)) * (random.random((2 * nz, ny, 1, nx, 1)) < 0.8)
    steps[2::2] *= random.random((nz - 1, ny, 1, nx, 1)) < 0.2
    depths = steps.cumsum(axis=0) + (seed % 2) * random.random((ny, 2, nx, 2))
    return depths.reshape(nz, 2, ny, 2, nx, 2) / 4


def grdecl(depths, lean=0.0, twist=0.0):
    nz, _, ny, _, nx, _ = depths.shape
    coord = [
        (i, j, 0, i + lean + twist * (-1) ** j, j + twist * (-1) ** i, 4) for j in range(ny + 1) for i in range(nx + 1)
    ]
    coord, zcorn = (" ".join(map(repr, np.ravel(values).tolist())) for values in (coord, depths))
    return f"SPECGRID\n{nx} {ny} {nz} /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\n"


def contacts(depths):
    """The area between each two cells in different columns of an upright grid, by the midpoint rule."""
    nz, _, ny, _, nx, _ = depths.shape
    numbers, s, areas = np.arange(nz * ny * nx).reshape(nz, ny, nx), (np.arange(4000) + 0.5) / 4000, {}
    for z, cells in ((depths, numbers), (depths.transpose(0, 1, 4, 5, 2, 3), numbers.swapaxes(1, 2))):
        for j, i in np.ndindex(cells.shape[1], cells.shape[2] - 1):
            a, b = (z[:, :, j, :, i + side, 1 - side] @ [1 - s, s] for side in (0, 1))
            common = (np.minimum(a[:, None, 1], b[:, 1]) - np.maximum(a[:, None, 0], b[:, 0])).clip(0).mean(axis=2)
            areas.update({(cells[k, j, i], cells[m, j, i + 1]): common[k, m] for k, m in np.argwhere(common > 0)})
    return areas


def assert_sound(mesh):
    sides = mesh.cell_facets
    vectors = (mesh.facet_normals * mesh.facet_areas[:, None])[sides.values] * mesh.cell_facet_signs[:, None]
    assert np.abs(np.add.reduceat(vectors, sides.offsets[:-1])).max() < 1e-12
    offsets, corners = subdivide_cells(mesh, np.arange(mesh.num_cells))
    volumes = np.add.reduceat(np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6, offsets[:-1])
    np.testing.assert_allclose(volumes, mesh.cell_volumes, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_cells_are_neighbours_wherever_they_touch(put, seed):
    depths = rough_depths(seed)
    mesh = read_mesh(put("m.grdecl", grdecl(depths)))
    assert_sound(mesh)
    i, j, k = (mesh.cell_data[name] - 1 for name in "IJK")
    found, numbers = {}, (k * 3 + j) * 3 + i
    for (a, b), area in zip(mesh.facet_cells, mesh.facet_areas):
        if b >= 0 and (i[a], j[a]) != (i[b], j[b]):
            a, b = (a, b) if i[a] + j[a] < i[b] + j[b] else (b, a)
            found[numbers[a], numbers[b]] = found.get((numbers[a], numbers[b]), 0) + area
    expected = contacts(depths)
    assert all(abs(found.get(pair, 0) - expected.get(pair, 0)) < 1e-6 for pair in {*found, *expected})
    assert mesh.num_cells == (depths[:, 1] > depths[:, 0]).any(axis=(2, 4)).sum()


@pytest.mark.parametrize("seed", range(4))
def test_pillars_may_lean_and_twist(put, seed):
    upright, leaning = (read_mesh(put("m.grdecl", grdecl(rough_depths(seed), lean))) for lean in (0, 1.5))
    assert leaning.cell_volumes == pytest.approx(upright.cell_volumes) and leaning.num_facets == upright.num_facets
    twisted = read_mesh(put("m.grdecl", grdecl(rough_depths(seed), 0.5, 0.1)))
    assert_sound(twisted)
    assert measure(twisted) == pytest.approx(measure(upright), rel=0.03)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(4))
def test_the_same_grid_as_hexahedra_in_a_vtu_file(put, tmp_path, seed, dtype):
    depths = rough_depths(seed)
    right = read_mesh(put("m.grdecl", grdecl(depths, 0.7)))
    cells = [[(i + c, j + b, depths[k, a, j, b, i, c]) for a, b, c in CORNERS] for k, j, i in np.ndindex(4, 3, 3)]
    points = (np.reshape(cells, (-1, 3)) @ [[1, 0, 0], [0, 1, 0], [0.7 / 4, 0, 1]]).astype(dtype)
    nodes = np.arange(len(points)).reshape(-1, 8)[:, [0, 4, 5, 1, 3, 7, 6, 2] if seed > 1 else range(8)]
    write_vtu(tmp_path / "m.vtu", points, Ragged.from_lists(nodes), 12, cell_data={"K": np.arange(36) // 9 + 1.0})
    with pytest.warns(HybridcWarning, match="joined the sides of faults"):
        mesh = read_mesh(tmp_path / "m.vtu")
    assert (mesh.cell_volumes.sum(), measure(mesh)) == pytest.approx(
        (right.cell_volumes.sum(), measure(right)), rel=1e-6
    )
    assert np.array_equal(mesh.cell_data["K"], right.cell_data["K"])
    assert np.array_equal(*(np.unique(m.facet_cells, axis=0) for m in (mesh, right)))


def test_layers_that_pinch_out_without_a_fault(put, tmp_path):
    levels = np.random.default_rng(0).integers(0, 2, (5, 5, 5)).cumsum(axis=0) / 10
    levels += 0.3 * np.sin(np.arange(25)).reshape(5, 5)
    levels[-1] += 1
    cells = [[(i + c, j + b, levels[k + a, j + b, i + c]) for a, b, c in CORNERS] for k, j, i in np.ndindex(4, 4, 4)]
    write_vtu(tmp_path / "m.vtu", np.reshape(cells, (-1, 3)), Ragged.from_lists(np.arange(512).reshape(-1, 8)), 12)
    with pytest.warns(HybridcWarning, match="collapsed"):
        mesh = read_mesh(tmp_path / "m.vtu")
    assert_sound(mesh)
    outer = mesh.facets_tagged("boundary")
    assert (mesh.facet_areas * np.abs(mesh.facet_normals[:, 2]))[outer].sum() == pytest.approx(32)


def test_keywords(put):
    put("Rock.inc", "PORO\n 4*0.2 /\nBOX\n 2 2 1 1 1 2 /\nPORO\n 1* 0.3 /\nENDBOX\nclay\n 1 2 3 4 /\n")
    text = "  include\n '.\\rock.INC' /\n" + ECLIPSE_EDITS
    with pytest.warns(HybridcWarning, match="left out the keywords 'MAPAXES'$"):
        mesh = read_mesh(put("m.GRDECL", STEP + text))
    arrays = {"PERMX": [20, 30, 30], "PERMZ": [20, 3, 3], "PORO": [0.2, 0.2, 0.3], "CLAY": [2, 3, 4], "K": [1, 2, 2]}
    assert {name: mesh.cell_data[name].tolist() for name in arrays} == arrays
    assert mesh.cells_tagged(2).tolist() == [1, 2]
    assert (measure(mesh), measure(mesh, "main--fault"), len(mesh.facets_tagged("main--fault"))) == (14, 1, 2)


def test_overlapping_layers_are_mended_with_a_warning(put):
    with pytest.warns(HybridcWarning, match="I=1, J=1, K=2.*by up to 0.25"):
        mesh = read_mesh(put("m.grdecl", STEP.replace("\n 2*1 2*1.5", "\n 0.75 1 2*1.5")))
    assert mesh.cell_volumes == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("2*30 /", "2*30", "line 10: PERMX does not end with a slash"),
        ("2*30", "3*30", "line 10: PERMX has 5 numbers, but 4"),
        ("2*30", "99999999999999*30", "PERMX has 100000000000001 numbers"),
        ("2*30", "2*3O", "line 11: expected a number"),
        ("2*30", "1.5*30", "line 11: a repeat count"),
        ("2 1 2 1 F", "2 1 900000000 1 F", "far too short"),
        ("2 1 2 1 F", "2 1 2 1 T", "radial"),
        ("ZCORN", "TOPS", "no ZCORN"),
        ("PERMX", "INCLUDE\n'm.grdecl' /\nPERMX", "never ends"),
        ("PERMX", "INCLUDE\n'gone' /\nPERMX", "line 10: there is no file 'gone'"),
    ],
)
def test_faults_name_the_place(put, old, new, cause):
    with pytest.raises(MeshError, match=cause):
        read_mesh(put("m.grdecl", STEP.replace(old, new)))
