"""The multigrid's C against dense algebra, on random block matrices. tools/sanitize.sh runs this file too."""

import numpy as np
import pytest
import scipy.sparse as sp

from hybridc_runtime.solvers import compiled
from hybridc_runtime.solvers.multigrid.aggregation import aggregate
from hybridc_runtime.solvers.multigrid.level import Arena, GridLevel
from hybridc_runtime.solvers.team import Team


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(compiled, "CHUNK_ENTRIES", 40)


def random_blocks(random, sizes, symmetric, shuffled=False):
    """A banded matrix of dense blocks, with rows of very different scales."""
    place = random.permutation(len(sizes)) if shuffled else np.arange(len(sizes))
    pattern = (abs(place[:, None] - place) <= 2) & (random.random((len(sizes),) * 2) < 0.7)
    node = np.repeat(np.arange(len(sizes)), sizes)
    dense = (pattern | pattern.T | np.eye(len(sizes), dtype=bool))[node][:, node] * random.normal(size=(len(node),) * 2)
    dense = dense + dense.T if symmetric else dense
    np.fill_diagonal(dense, abs(dense).sum(axis=1) + 0.1)
    scales = 10 ** random.uniform(-2, 2, len(node))
    return dense * np.outer(scales, scales), scales


@pytest.mark.parametrize(("symmetric", "shuffled"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize(
    ("block", "coarse_block", "real"), [(1, 1, np.float32), (2, 1, np.float64), (3, 1, np.float32), (9, 3, np.float32)]
)
def test_a_cycle_is_two_sweeps_around_a_galerkin_correction(block, coarse_block, real, symmetric, shuffled):
    random, team = np.random.default_rng(block), Team(3)
    sizes = np.where(random.random(70) < 0.7, block, random.integers(1, block + 1, 70))
    dense, scales = random_blocks(random, sizes, symmetric, shuffled)
    members = np.where(np.arange(block) < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + np.arange(block), -1)
    members, rows = members[1:].astype(np.int32), np.arange(sizes[0], len(dense))  # the first node is left out
    spread = random.normal(size=(len(dense), 8 * coarse_block)) / scales[:, None]
    spread *= random.random(spread.shape) < 0.3
    spread[:, :coarse_block] = 0  # a coarse node that nothing uses
    rhs, x = scales * random.normal(size=len(dense)), np.zeros(len(dense))
    with team.working():
        algebra, level = compiled.CompiledAlgebra(team), GridLevel(team, Arena(False), members, coarse_block, real)
        level.fill(*(algebra.matrix(sp.csr_matrix(each)) for each in (dense, spread)), symmetric, 1.0)
        coarse, kept = level.coarsen(0.0)
        level.set(dense_inverse=np.linalg.inv(coarse.toarray().T).copy())
        level.native.share("cycle", level.c, rhs, x)
    assert level.c.depth >= 1 and 0 not in kept

    order = np.frombuffer(level.native.ffi.buffer(level.c.member, members.nbytes), np.int32)
    node, order = np.flatnonzero(order >= 0) // block, order[order >= 0]
    assert sorted(order) == list(rows) and not x[: sizes[0]].any()
    matrix, load, digits = dense[order][:, order], rhs[order], 2000 * np.finfo(real).eps
    spread = spread[order][:, (kept[:, None] * coarse_block + np.arange(coarse_block)).ravel()]
    galerkin = spread.T @ matrix @ spread
    assert np.abs(coarse.toarray() - galerkin).max() < digits * np.abs(galerkin).max()
    wanted = np.linalg.solve(matrix * (node[:, None] >= node), load)
    wanted += spread @ np.linalg.solve(galerkin, spread.T @ (load - matrix @ wanted))
    wanted += np.linalg.solve(matrix * (node[:, None] <= node), load - matrix @ wanted)
    assert np.abs(scales[order] * (x[order] - wanted)).max() < digits * np.abs(scales[order] * wanted).max()


@pytest.mark.parametrize(("block", "count"), [(1, 1), (2, 3), (6, 6)])
def test_aggregation_keeps_the_null_space(block, count):
    random, algebra = np.random.default_rng(0), compiled.CompiledAlgebra(Team(1))
    modes, dense = random.uniform(1, 2, (60, block, count)), np.zeros((60 * block,) * 2)
    for first in range(58):  # elements of three nodes, in which the modes cost nothing
        own = modes[first : first + 3].reshape(-1, count)
        rows = slice(first * block, (first + 3) * block)
        dense[rows, rows] += np.eye(len(own)) - own @ np.linalg.pinv(own)
    coarsening = aggregate(algebra, algebra.matrix(sp.csr_matrix(dense)), modes)
    assert 5 < len(coarsening.modes) <= 30
    kept = coarsening.prolongation @ coarsening.modes.reshape(-1, count)
    np.testing.assert_allclose(kept, modes.reshape(-1, count), atol=1e-10)


def test_compiled_products_match_scipy():
    """On nodes of every size, and with empty rows."""
    random, team = np.random.default_rng(0), Team(2)
    sizes, algebra = np.array([1, 2, 3, 4, 5, 7, 70, 1, 1, 9, 2, 6]), compiled.CompiledAlgebra(team)
    node = np.repeat(np.arange(len(sizes)), sizes)
    pattern = (random.random((len(sizes), len(sizes))) < 0.5) & (np.arange(len(sizes)) != 7)[:, None]
    csr = sp.csr_matrix(pattern[node][:, node] * random.normal(size=(len(node), len(node))))
    with team.working():
        matrix, x = algebra.matrix(csr), random.normal(size=len(node))
        np.testing.assert_allclose(matrix.residual(x, x), x - csr @ x, atol=1e-12)
        np.testing.assert_allclose(matrix.multiply_absolute(x), abs(csr) @ x, atol=1e-12)
        np.testing.assert_array_equal(matrix.diagonal(), csr.diagonal())
        np.testing.assert_array_equal(matrix.plus(algebra.matrix(csr.maximum(0))), csr.data + csr.data.clip(0))
        assert matrix.plus(algebra.matrix(sp.identity(len(node), format="csr"))) is None
        assert algebra.dot(x, x) == pytest.approx(x @ x)
