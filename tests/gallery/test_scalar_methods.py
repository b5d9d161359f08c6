"""The gallery's other methods, each at its theoretical rate."""

import numpy as np
import pytest
import sympy
from exact_solutions import example, manufactured, x, y
from shared_files import MESHES, needs_shared

import hybridc as hc


@pytest.mark.parametrize(
    ("name", "degrees", "gain"),
    [("poisson_weak_galerkin", (0, 1), 1), ("poisson_vem_nonconforming", (1, 2), 0), ("poisson_vem", (1, 2, 3), 0)],
)
def test_rates_and_patch_test(script, name, degrees, gain):
    run = script(name)
    for k in degrees:
        assert (run.rates[k] > np.array([k + gain + 1, k + gain]) - 0.15).all()
    u = (1 + x - 2 * y) ** (degrees[-1] + gain) + x * y
    assert run.poisson.Solver(run.meshes[0]).solve(**manufactured(name, u))["u"].l2_error(u) < 1e-10


def test_upwinding_converges_and_stays_bounded_at_peclet_number_one_million(script):
    run = script("advection_diffusion_hho")
    assert run.rate > 1.9
    assert run.means.min() > -0.1 and run.means.max() < 1.1
    assert run.band["u"]([0.02, 0.55]) == pytest.approx(1, abs=0.01)


def test_upwinding_keeps_the_full_rate_where_diffusion_dominates(script):
    u, b = sympy.sin(3 * x + y), [1 + x, x * y]
    form, data = script("advection_diffusion_hho").transport, manufactured("advection_diffusion_hho", u, b, kappa=1)
    coarse, fine = (form.Solver(hc.meshes.voronoi_square(n)).solve(**data)["u"].l2_error(u) for n in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.15)


def test_two_materials_on_kershaw_meshes_converge_and_conserve(script):
    run = script("anisotropic_diffusion_hho")
    assert (run.rates > [2.85, 1.9]).all()
    assert run.imbalance < 1e-11


@needs_shared
def test_a_varying_tensor_on_the_benchmark_kershaw_meshes_converges_and_conserves(script):
    form = script("anisotropic_diffusion_hho").diffusion
    u = sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * y)
    K = sympy.Matrix([[y**2 + 0.01 * x**2 + 0.1, -0.99 * x * y], [-0.99 * x * y, x**2 + 0.01 * y**2 + 0.1]])
    data = manufactured("anisotropic_diffusion_hho", u, K)
    coarse, fine = (form.Solver(hc.read_mesh(MESHES / "2d" / f"mesh4_1_{i}.typ2")).solve(**data) for i in (1, 2))
    assert np.log2(coarse["u"].l2_error(u) / fine["u"].l2_error(u)) > 2.8
    source = fine["source"].per_cell
    assert abs(fine["flux"].integrate(per_cell=True) - source).max() < 1e-10 * abs(source).max()


def test_periodic_boxes_converge(script):
    assert script("poisson_periodic").rates == pytest.approx({2: 3, 3: 3}, abs=0.2)


def test_dg_converges_across_a_periodic_seam():
    u = sympy.sin(2 * sympy.pi * x + 1) * sympy.exp(y)
    data = {**manufactured("poisson_dg", u), "g": u + y * (1 - y)}  # wrong on the seam, where it must not be used
    meshes = [hc.meshes.voronoi_square(n).periodic("left", "right") for n in (12, 24)]
    coarse, fine = (example("poisson_dg", dim=2, k=2).Solver(mesh).solve(**data)["u"].l2_error(u) for mesh in meshes)
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.25)
