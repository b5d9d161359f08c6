import numpy as np
import pytest

import hybridc as hc

GRID = hc.meshes.unit_square(4, cell="quad")


def distances(mesh, points):
    return np.abs(points[:, None] - mesh.cell_centroids)


def as_lists(patches):
    return [cells.tolist() for cells in patches]


def near(mask):
    return [np.flatnonzero(row).tolist() for row in mask]


def test_the_standard_patches_hold_the_cells_around_their_entity():
    assert as_lists(hc.Patches.cells(GRID)) == [[cell] for cell in range(16)]
    assert as_lists(hc.Patches.vertex_stars(GRID)) == near(distances(GRID, GRID.points).max(axis=2) < 0.13)
    assert as_lists(hc.Patches.facets(GRID)) == near(distances(GRID, GRID.facet_centroids).sum(axis=2) < 0.13)


@pytest.mark.parametrize("layers", [0, 1, 2, 10**9])
def test_patches_grow_by_layers(layers):
    cells, apart = hc.Patches.cells(GRID), 4 * distances(GRID, GRID.cell_centroids)
    assert as_lists(cells.grown(layers)) == near(apart.max(axis=2) < layers + 0.5)
    assert as_lists(cells.grown(layers, through="facets")) == near(apart.sum(axis=2) < layers + 0.5)


def test_lists_may_overlap_repeat_and_be_empty():
    patches = hc.Patches(GRID, [[3, 1, 3], {1, 2}, [], range(2), np.array([5])])
    assert as_lists(patches) == [[1, 3], [1, 2], [], [0, 1], [5]]
    assert as_lists(patches.grown())[2] == []
    assert (len(patches), patches[-1].tolist()) == (5, [5])


def test_stars_reach_across_periodic_boundaries_once():
    stars = hc.Patches.vertex_stars(GRID.periodic("left", "right").periodic("bottom", "top"))
    assert sorted(map(len, stars)) == [0] * 9 + [4] * 16


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0], [2, 16]], "Patch 1 lists cell 16"),
        ([[-1]], "Patch 0 lists cell -1"),
        ([0, 1], "for each patch"),
        (np.arange(3), "for each patch"),
        ([[0.5]], "for each patch"),
        ([["a"]], "for each patch"),
        ([GRID.cell_centroids[:, 0] < 0.5, [1]], "for each patch"),
        (None, "for each patch"),
        ([[]], "No patch"),
        ([], "No patch"),
    ],
)
def test_bad_lists_are_refused(cells, message):
    with pytest.raises(hc.DataError, match=message):
        hc.Patches(GRID, cells)


def test_bad_arguments_are_refused():
    patches = hc.Patches.cells(GRID)
    for call, message in [
        (lambda: hc.Patches.facets("mesh.msh"), "on a mesh"),
        (lambda: patches.grown(-1), "layers"),
        (lambda: patches.grown(through="edges"), "through"),
        (lambda: patches.per_patch([1, 2]), "16 patches"),
        (lambda: patches.per_patch(np.where(np.arange(16) == 7, np.nan, 0)), "patch 7"),
    ]:
        with pytest.raises(hc.DataError, match=message):
            call()
