import runpy

import numpy as np
import pytest
import sympy
from exact_solutions import X, example, gradient, manufactured
from shared_files import ROOT

import hybridc as hc

PAPER = runpy.run_path(str(ROOT / "examples" / "paper_figures.py"))
# The paper's rotation system, numbered from 0.
SCUTOID = [[1, 4, 11], [2, 0, 7], [3, 1, 8], [9, 4, 2], [0, 3, 10], [11, 10, 6]]
SCUTOID += [[11, 5, 7], [1, 6, 8], [2, 7, 9], [8, 10, 3], [4, 9, 5], [0, 5, 6]]


def rates(study, k, n=12):
    coarse, fine = (np.array(PAPER["STUDIES"][study].errors(k, size)) for size in (n, 2 * n))
    return np.log2(coarse / fine)


@pytest.mark.parametrize("k", range(4))
@pytest.mark.parametrize("study", ["hdg", "hho", "elasticity", "stokes"])
def test_hybrid_methods_have_the_papers_rates(study, k):
    l2, h1, *pressure = rates(study, k)
    assert (l2, h1) == pytest.approx((k + 2, k + 1), abs=0.15)
    assert all(rate > k + 0.85 for rate in pressure)


@pytest.mark.parametrize(("k", "n"), [(1, 32), (2, 12), (3, 12)])
def test_dg_has_the_papers_rates(k, n):
    l2, h1 = rates("dg", k, n)
    assert l2 > k + 0.85
    assert h1 == pytest.approx(k, abs=0.15)


@pytest.mark.parametrize("k", [0, 1])
def test_optimal_control_has_order_k_plus_2_with_both_bounds_active(k):
    assert rates("control", k, n=16) == pytest.approx([k + 2] * 3, abs=0.15)
    solution = PAPER["solve_control"](k, 12, PAPER["driven_state"](), 0)
    control = solution["z"](solution.mesh.cell_centroids.T)
    for bound in (PAPER["LOWER"], PAPER["UPPER"]):
        assert 0.1 < solution.mesh.cell_volumes[control == bound].sum() < 0.3


def test_kinks_that_reach_the_state_limit_its_order_to_three_and_a_half():
    assert rates("kinks", 1, n=16) == pytest.approx([3, 3, 3], abs=0.15)
    state, adjoint, _ = rates("kinks", 2, n=16)
    assert (state, adjoint) == pytest.approx((3.5, 4), abs=0.15)


@pytest.mark.parametrize("k", range(4))
def test_mixed_order_hho_has_the_same_rates(k):
    coarse, fine = (np.array(PAPER["poisson"]("poisson_hho_mixed", k, n)) for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx([k + 2, k + 1], abs=0.15)


def test_the_figures_and_tables_are_written(tmp_path, monkeypatch):
    settings = PAPER["main"].__globals__
    monkeypatch.setitem(settings, "SIZES", (4, 8))
    monkeypatch.setitem(settings, "STUDIES", {"hho": PAPER["STUDIES"]["hho"]})
    PAPER["main"](tmp_path)
    k, n, _, rate, *_ = (tmp_path / "convergence.md").read_text().splitlines()[-1].strip("|").split("|")
    assert (int(k), int(n), float(rate)) == pytest.approx((3, 8, rates("hho", 3, n=4)[0]), abs=0.01)
    assert (tmp_path / "convergence-hho.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("k", [1, 2])
def test_elasticity_does_not_lock(k):
    u, mesh = PAPER["VELOCITY"], hc.meshes.voronoi_square(8)
    solver, errors = example("elasticity_hho", dim=2, k=k).Solver(mesh, quadrature_degree=12), []
    for lam in (1, 1e2, 1e4, 1e6):
        found = solver.solve(**manufactured("elasticity_hho", u, lam=lam))["u"]
        errors.append([found.l2_error(u), found.h1_error(gradient(u, 2))])
    assert (np.max(errors, axis=0) < 2 * np.min(errors, axis=0)).all()


@pytest.mark.parametrize("k", range(4))
def test_stokes_keeps_facet_velocities_mean_pressures_and_one_multiplier(k):
    mesh = hc.meshes.voronoi_square(4)
    system = example("stokes_hho", dim=2, k=k).Solver(mesh).assemble(f=0, g=0)
    unknowns, interior = system.structure.unknowns(), mesh.num_facets - len(mesh.facets_tagged("boundary"))
    counts = {name: int((unknowns.field == i).sum()) for i, name in enumerate(unknowns.field_names)}
    assert counts == {"uT": 0, "uF": 2 * (k + 1) * interior, "p_rest": 0, "p_mean": mesh.num_cells, "multiplier": 1}
    assert system.matrix.shape == (sum(counts.values()),) * 2


@pytest.mark.parametrize("condense", [True, False])
def test_a_quadratic_is_reproduced_on_the_papers_scutoid(condense):
    lower, upper = np.arange(5) * 2 * np.pi / 5, (np.arange(6) - 0.5) * np.pi / 3
    points = [[np.cos(t), np.sin(t), z] for z, ring in ((0, lower), (2, upper)) for t in ring] + [[1.1, 0, 1]]
    scutoid = hc.Polyhedron(points, SCUTOID)
    assert [scutoid.num_faces(d) for d in range(3)] == [12, 18, 8]
    with pytest.warns(hc.HybridcWarning, match="warped"):
        mesh = scutoid.mesh()
    x, y, z = X
    u = x**2 + y**2 - x * z + sympy.Rational(1, 3)
    solution = example("poisson_hho", dim=3, k=1).Solver(mesh, condense=condense).solve(f=-4, g=u)
    assert solution["u"].l2_error(u) < 1e-12
    assert solution["u"].h1_error(gradient(u, 3)) < 1e-12
