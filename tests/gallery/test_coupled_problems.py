"""Plates, coupled flows, waves and plasticity, each at its rate or its published value."""

import numpy as np
import pytest
import sympy
from exact_solutions import example, manufactured, x, y

import hybridc as hc


def test_the_clamped_plate_has_its_eigenvalues(script):
    run = script("plate_eigen_hho")
    assert run.values[:3] == pytest.approx(run.published, rel=3e-5) and (run.rates > 3.7).all()


def test_a_pressure_robust_velocity_does_not_feel_the_pressure(script):
    run = script("stokes_pressure_robust")
    robust, standard = np.transpose(run.errors)
    assert robust == pytest.approx(robust[0], rel=1e-4) and standard[-1] > 1e4 * robust[-1]
    assert run.rate > 2.8


def test_stokes_and_darcy_converge_together_with_unknowns_only_where_they_live(script):
    run = script("stokes_darcy_hho")
    assert (run.rates > 1.85).all()
    mesh = run.solution.mesh
    fluid, porous = (
        len(np.setdiff1d(mesh.cell_facets.take(mesh.cells_tagged(tag)).values, mesh.facets_tagged("boundary")))
        for tag in ("fluid", "porous")
    )
    assert run.solution.info.unknowns == 4 * fluid + 2 * porous + len(mesh.cells_tagged("fluid"))


def test_fractures_converge_and_block_or_conduct(script):
    run = script("fractured_darcy_hho")
    assert run.rates[2] > 2.85 and run.rates[3] > 2.7
    assert run.drops["along the channel"] < 0.1 and run.drops["across the barrier"] > 0.5


@pytest.mark.parametrize("dim", [2, 3])
def test_fractures_that_cross_exchange_their_fluxes(dim):
    """In tight rock, three arms of a cross at pressure 0 and one at 1 put the crossing at 1/4."""
    mesh = hc.meshes.unit_square(4, "quad") if dim == 2 else hc.meshes.extrude(hc.meshes.unit_square(4, "quad"), 2)
    mesh.tag_facets("fractures", lambda point: (abs(point[:2] - 0.5) < 1e-9).any(axis=0))
    form = example("fractured_darcy_hho", dim=dim, k=1)
    arms = sympy.Piecewise((1 - 1.5 * x, x < 0.5), ((1 - x) / 2, True)) - sympy.Abs(y - 0.5) / 2
    solution = form.Solver(mesh).solve(g=0, g_fracture=arms, K=1e-12)
    facets = mesh.facets_tagged("fractures")
    points, cells = mesh.facet_centroids[facets].T, mesh.facet_cells[facets, 0]
    found = solution["p_fracture"].at(points, cells, entity_dim=dim - 1, entities=facets)
    assert found == pytest.approx(sympy.lambdify((x, y), arms)(*points[:2]), abs=1e-9)


def test_helmholtz_converges_and_a_layer_absorbs_the_scattered_wave(script):
    run = script("helmholtz_hho")
    assert run.rate > 3.8 and run.difference < 1e-3


def test_plasticity_converges_quadratically_leaves_a_stress_and_finds_the_limit(script):
    run = script("plasticity_hho")
    residuals = np.array(run.loaded.info.residual_history)
    assert residuals[-1] < 1e-10 * residuals.max() and len(residuals) < 10
    assert min(np.log(residuals[1:] / residuals.max())[-2:] - 1.6 * np.log(residuals[:-1] / residuals.max())[-2:]) < 0
    assert run.hoop < -100e6
    assert run.carried == pytest.approx(run.limit, rel=0.01)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_virtual_elements_pass_the_patch_test_on_voronoi_polyhedra(quick_builds, k):
    u = (1 + x - 2 * y + sympy.Symbol("z")) ** k
    solver = example("poisson_vem", dim=3, k=k).Solver(hc.meshes.random_voronoi(20, 3, lloyd=2))
    assert solver.solve(**manufactured("poisson_vem", u))["u"].l2_error(u) < 1e-12
