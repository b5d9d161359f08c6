"""Complex functions against NumPy's on the whole plane, in kernels and in outputs."""

import numpy as np
import pytest

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
PLANE = hc.Domain(2, complex)
k = hc.Constant(PLANE, "k")
WITH_CUTS = {
    hc.sqrt: np.sqrt,
    hc.ln: np.log,
    hc.asin: np.arcsin,
    hc.acos: np.arccos,
    hc.atan: np.arctan,
    lambda z: z**1.5: lambda z: z**1.5,
    lambda z: z ** (0.3 - 0.2j): lambda z: z ** (0.3 - 0.2j),
    lambda z: 1 / z: lambda z: 1 / z,
    abs: abs,
}


def plane(sizes):
    parts = np.array([0, *sizes, *np.negative(sizes)])
    return (parts[:, None] + 1j * parts).ravel()[1:]


def by_cell(expressions, values):
    mesh = hc.meshes.unit_square(10, "quad")
    integrals = hc.integrate(hc.as_vector(expressions) * hc.dx, mesh, k=np.resize(values, 100))
    return 100 * np.asarray(integrals.per_cell)[: len(values)]


def test_cuts_and_extreme_sizes_match_numpy_however_the_argument_is_written():
    z = plane([1e-170, 0.4, 3, 1e170])
    expected = np.transpose([theirs(z) for theirs in WITH_CUTS.values()])
    for argument, given in ((k, z), (-k, -z), (hc.conj(k), z.conj())):
        ours = by_cell([function(argument) for function in WITH_CUTS], given)
        assert ours == pytest.approx(expected, rel=1e-12, abs=0)


def test_slopes_hold_on_the_axes_too():
    z, step = plane([0.4, 3]), 1e-7 * (1 + 1j)  # the step stays on the side of +0
    analytic = list(WITH_CUTS.items())[:-1]
    mesh = hc.meshes.unit_square(5, "quad")
    for ours, theirs in analytic:
        slope = ours(k + 1e-200 * hc.Constant(PLANE, "h") * hc.SpatialCoordinate(PLANE)[0]).dx(0) * 1e200
        found = 25 * hc.integrate(slope * hc.dx, mesh, k=np.resize(z, 25), h=1 + 1j).per_cell[: len(z)] / (1 + 1j)
        assert found == pytest.approx((theirs(z + step) - theirs(z)) / step, rel=1e-5)


def test_outputs_take_the_same_side_of_a_cut():
    V = hc.CellSpace(PLANE, 1)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    outputs = {"all": hc.as_vector([function(1 - u) for function in WITH_CUTS])}
    problem = hc.Problem(hc.inner(u, v) * hc.dx == hc.inner(k, v) * hc.dx, outputs=outputs)
    found = hc.compile(problem).Solver(hc.meshes.unit_square(1)).solve(k=3)["all"]([0.3, 0.4])
    assert found == pytest.approx([theirs(-2 + 0j) for theirs in WITH_CUTS.values()], rel=1e-12)


def test_a_real_base_takes_a_complex_exponent_and_zero_takes_any():
    z = np.array([0, 2, 1 + 1j])
    found = by_cell([(-2) ** k, (hc.real(k) - 3) ** k, k**k], z)
    assert found == pytest.approx(np.transpose([(-2 + 0j) ** z, (z.real - 3 + 0j) ** z, z**z]))
