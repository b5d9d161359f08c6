"""The multifrontal solver against dense solves, on random block systems. tools/sanitize.sh runs these too."""

import os
import signal
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

from hybridc_runtime.solvers.compiled import Native
from hybridc_runtime.solvers.frontal import Factors, Sites, analyse
from hybridc_runtime.solvers.team import Team

KINDS = ["definite", "indefinite", "saddle point", "no diagonal", "unsymmetric", "lopsided", "permutation"]
ALONE = Team(1)


def random_system(kind, seed, nodes, dtype=float):
    """Blocks of random sizes between near points, and a dense row. Returns the matrix, its sites and its symmetry."""
    random = np.random.default_rng(seed)
    points = random.random((nodes, 2 + seed % 2))
    near = KDTree(points).query(points, [1, 2, 3, 4][:nodes])[1]
    links = sp.lil_matrix((nodes, nodes))
    links[np.arange(nodes)[:, None], near] = 1
    if seed % 3 == 0:
        links[nodes // 2] = 1
    sizes = random.integers(1, 2 + seed % 9, nodes)
    node = np.repeat(np.arange(nodes), sizes)
    matrix = (links if kind == "lopsided" else links + links.T).tocsr()[node][:, node].astype(dtype)
    matrix.data[:] = random.normal(size=matrix.nnz) + (1j * random.normal(size=matrix.nnz) if dtype is complex else 0)
    size, symmetric = len(node), kind in KINDS[:4]
    if symmetric:
        matrix = matrix + matrix.T
    if kind in ("definite", "saddle point"):
        matrix = matrix + sp.diags(np.ravel(abs(matrix).sum(axis=1)))
    rows, columns = matrix.tocoo().row, matrix.indices
    if kind == "saddle point":
        is_constraint = (sizes[node] > 1) & (np.diff(node, append=-1) != 0)
        matrix.data[is_constraint[rows] & is_constraint[columns]] = 0
    elif kind == "no diagonal" and size > 1:
        matrix.data[rows == columns] = 0
    elif kind == "permutation":
        matrix = matrix[random.permutation(size)]
    sites = Sites(points, np.cumsum([0, *sizes]), np.arange(nodes + 1), np.arange(nodes))
    return matrix, sites if seed % 4 else None, symmetric


def factored(matrix, sites, symmetric, team=ALONE):
    scale = 1 / np.sqrt(abs(matrix).max(axis=1).toarray().ravel())
    return Factors(analyse(matrix, team, sites), matrix, (scale, scale), symmetric, team)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_a_dense_solve(kind, dtype):
    for seed, nodes in enumerate([1, 2, 3, 7, 20, 30, 50, 80, 60, 300, 150, 100]):
        matrix, sites, symmetric = random_system(kind, seed, nodes, dtype)
        factors, dense = factored(matrix, sites, symmetric), matrix.toarray()
        rhs = np.random.default_rng(seed).normal(size=(len(dense), 1 + seed))
        for transposed, reference in ((False, dense), (True, dense.T)):
            x, exact = factors.solve(rhs, transposed), np.linalg.solve(reference, rhs)
            assert abs(reference @ x - rhs).max() < 1e-10 * abs(exact).max()
            assert abs(x - exact).max() < 1e-8 * abs(exact).max()
            assert np.array_equal(factors.solve(rhs[:, -1], transposed), x[:, -1])


def grid(size, dim, block):
    """A definite matrix with large fronts."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    matrix = line
    for _ in range(dim - 1):
        matrix = sp.kronsum(matrix, line)
    points = np.indices((size,) * dim).reshape(dim, -1).T.astype(float)
    steps = np.arange(len(points) + 1)
    return sp.kron(matrix, np.eye(block) + 0.1, "csr"), Sites(points, block * steps, steps, steps[:-1])


@pytest.mark.parametrize("kind", ["grid", "saddle point", "unsymmetric"])
def test_threads_change_no_bit(kind):
    matrix, sites, symmetric = (*grid(12, 3, 4), True) if kind == "grid" else random_system(kind, 5, 4000)
    rhs = np.random.default_rng(0).normal(size=matrix.shape[0])

    def solve(team):
        with team.working():
            return factored(matrix, sites, symmetric, team).solve(rhs)

    first, *others = (solve(Team(threads)) for threads in (1, 2, 5))
    assert abs(matrix @ first - rhs).max() < 1e-10 * abs(first).max()
    assert all(np.array_equal(first, other) for other in others)


def test_real_factors_take_a_complex_load():
    matrix, sites, _ = random_system("unsymmetric", 1, 30)
    exact = np.exp(1j * np.arange(matrix.shape[0]))
    assert factored(matrix, sites, False).solve(matrix @ exact) == pytest.approx(exact)


@pytest.mark.parametrize("points", ["equal", "nan", "huge", "random"])
def test_useless_points_cost_little(points):
    matrix, sites = grid(40, 2, 1)
    values = {"equal": 1.0, "nan": np.nan, "huge": 1e300, "random": 1.0}[points] * np.ones_like(sites.points)
    values *= np.random.default_rng(0).random(values.shape) if points != "equal" else 1
    factors = factored(matrix, sites._replace(points=values), True)
    assert factors.solve(matrix @ np.ones(1600)) == pytest.approx(1)
    assert factors.size.entries < 1.5 * analyse(matrix, ALONE, sites).size.entries


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize("symmetric", [True, False])
def test_hopeless_values_end(value, symmetric):
    matrix, sites = grid(12, 2, 2)
    matrix.data[:] = value
    ones = np.ones(matrix.shape[0])
    x = Factors(analyse(matrix, ALONE, sites), matrix, (ones, ones), symmetric, ALONE).solve(ones)
    assert not (abs(x) < 1e20).any() or value == np.inf


def test_another_pattern_is_refused():
    matrix, sites = grid(5, 2, 1)
    with pytest.raises(ValueError, match="pattern"):
        Factors(analyse(matrix, ALONE, sites), (matrix @ matrix).tocsr(), (np.ones(25), np.ones(25)), False, ALONE)


def test_ctrl_c_stops_a_factorisation(monkeypatch):
    matrix, sites = grid(24, 3, 8)
    analysis, ones = analyse(matrix, ALONE, sites), np.ones(matrix.shape[0])
    assert analysis.size.multiplications > 3e10
    made, share = [], Native.share
    monkeypatch.setattr(Native, "share", lambda *arguments: made.append(share(*arguments)) or made[-1])
    before, threads = signal.signal(signal.SIGINT, signal.default_int_handler), threading.active_count()
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            Factors(analysis, matrix, (ones, ones), False, Team(2))
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, before)
    assert threading.active_count() == threads and len(made) == 1 and not made[0]
