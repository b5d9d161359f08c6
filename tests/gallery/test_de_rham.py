"""The discrete de Rham complex, and the examples that are built on it."""

import numpy as np
import pytest
from exact_solutions import example
from shared_files import ROOT

import hybridc as hc
from hybridc import dE, dF, dV, dx, inner, project


def test_the_cavities_have_their_eigenvalues_and_no_others(script):
    run = script("maxwell_eigen_ddr")
    assert run.values == pytest.approx(run.published, rel=1e-4)
    assert run.multiples[:5] == pytest.approx([2, 2, 2, 3, 3], rel=0.02) and run.multiples[5] > 4.5


@pytest.mark.parametrize(("k", "tolerance"), [(0, 0.04), (2, 2e-3)])
def test_so_does_the_l_shape_at_other_degrees(script, quick_builds, k, tolerance):
    run = script("maxwell_eigen_ddr")
    values, _ = example("maxwell_eigen_ddr", dim=2, k=k).Solver(run.mesh).eigenpairs(5)
    assert values == pytest.approx(run.published, rel=tolerance)


def test_magnetostatics_converges_at_order_k_plus_one(script):
    assert script("magnetostatics_ddr").rate > 1.8


def operators(k):
    """The matrices of the gradient, the curl and the divergence, as blocks of one that is triangular."""
    from magnetostatics_ddr import divergence
    from maxwell_eigen_ddr import DeRham

    ddr = DeRham(hc.Domain(3), k)
    spaces = [ddr.X_grad, ddr.X_curl, [ddr.scalars(2, k), ddr.vectors(3, k - 1) + ddr.swirls(k)], [ddr.scalars(3, k)]]
    U = hc.MixedSpace(**{f"u{i}{j}": space for i, parts in enumerate(spaces) for j, space in enumerate(parts)})
    trial, test = (
        [[next(each) for _ in parts] for parts in spaces]
        for each in map(iter, (hc.TrialFunctions(U), hc.TestFunctions(U)))
    )
    images = [[], ddr.gradients(trial[0]), ddr.curls(trial[1])[0], [divergence(ddr, *trial[2])[0]]]
    form = 0
    for level, parts in enumerate(spaces):
        weight, gradient = hc.Constant(ddr.domain, f"mass{level}", default=0), hc.Constant(ddr.domain, "map", default=0)
        for j, (space, measure) in enumerate(zip(parts, [dV, dE, dF, dx][level:])):
            image = project(images[level][j], space) if level else 0
            form += inner(weight * trial[level][j] + gradient * image, test[level][j]) * measure
    compiled = hc.compile(hc.Problem(form == 0))

    def on(mesh):
        solver = compiled.Solver(mesh, condense=False)
        masses = [solver.assemble(**{f"mass{level}": 1}).matrix.toarray() for level in range(4)]
        maps, rows = (
            np.linalg.solve(sum(masses), solver.assemble(map=1).matrix.toarray()),
            [m.diagonal() > 0 for m in masses],
        )
        return [maps[np.ix_(rows[level + 1], rows[level])] for level in range(3)]

    return on


@pytest.mark.parametrize("k", [0, 1, 2])
def test_the_complex_is_exact_on_a_cube_and_finds_the_hole_of_a_torus(quick_builds, monkeypatch, k):
    monkeypatch.syspath_prepend(ROOT / "examples")
    slab = hc.meshes.extrude(hc.meshes.unit_square(3, "quad"))
    torus = slab.submesh(np.linalg.norm(slab.cell_centroids - 0.5, axis=1) > 0.1)
    on = operators(k)
    for mesh, betti in ((hc.meshes.random_voronoi(4, 3, lloyd=3), [1, 0, 0, 0]), (torus, [1, 1, 0, 0])):
        G, C, D = on(mesh)
        assert all(abs(b @ a).max() < 1e-11 * abs(a).max() * abs(b).max() for a, b in ((G, C), (C, D)))
        ranks = [0, *(np.linalg.matrix_rank(each, 1e-10 * abs(each).max()) for each in (G, C, D)), 0]
        sizes = [G.shape[1], *map(len, (G, C, D))]
        assert [size - before - after for size, before, after in zip(sizes, ranks, ranks[1:])] == betti
