"""Tangential, spanned and split fields together with periodic meshes, energies, units and saving."""

import numpy as np
import pytest
import sympy
from exact_solutions import x, y, z

import hybridc as hc
from hybridc import dE, dF, dot, dS, dx, grad, inner, jump, project

pytestmark = pytest.mark.usefixtures("quick_builds")
SPACE = hc.Domain(3)


def torus():
    box = hc.meshes.extrude(hc.meshes.voronoi_square(2), 2)
    return box.periodic("left", "right").periodic("front", "back").periodic("bottom", "top")


@pytest.fixture(scope="module")
def nearest():
    """The fields nearest to f, by an energy, with each cell's own view of the shared unknowns."""
    radial = hc.Span(hc.FacetSpace(SPACE, 1), lambda q: (hc.SpatialCoordinate(SPACE) - hc.FacetCentroid(SPACE)) * q)
    spaces = {
        "uE": hc.EntitySpace(SPACE, 1, 1, shape=(3,), tangential=True),
        "uF": hc.FacetSpace(SPACE, 1, shape=(3,), tangential=True) + radial,
        "uT": hc.Span(hc.CellSpace(SPACE, 2, shape=(3,)), hc.curl),
    }
    u, f = hc.TrialFunctions(hc.MixedSpace(**spaces)), hc.Coefficient(SPACE, "f", shape=(3,))
    pairs = list(zip(u, spaces.values(), (dE, dF, dx)))
    energy = sum(inner(part - f, part - f) * measure(degree=12) for part, _, measure in pairs)
    gaps = 0
    for i, (part, space, measure) in enumerate(pairs):
        gap = part - project(f, space)
        gaps += hc.Identity(3)[i] * dot(gap, gap) / dot(f, f) * measure
    return hc.Problem(hc.derivative(energy, u) == 0, outputs={"gaps": gaps})


def test_twins_on_a_periodic_seam_share_their_bases(nearest, tmp_path):
    f = [2 + sympy.sin(2 * sympy.pi * (y + z)), sympy.cos(2 * sympy.pi * x), sympy.sin(2 * sympy.pi * (x - y))]
    solution = hc.compile(nearest).Solver(torus(), quadrature_degree=12).solve(f=f)
    assert np.max(solution["gaps"]) < 1e-24
    solution.save(tmp_path / "fields.npz")
    assert hc.load(tmp_path / "fields.npz")["uF"].integrate() == pytest.approx(solution["uF"].integrate())


@pytest.mark.parametrize("sizes", [(1e-9, 1e-9, 1e-9), (1e6, 1e6, 1e6), (1, 1e3, 1e-1)])
def test_a_span_has_the_same_functions_in_any_units_and_on_thin_cells(nearest, sizes):
    mesh = hc.meshes.unit_cube(2, "hex").transformed(lambda point: np.array(sizes)[:, None] * point)
    f = [2 + y / sizes[1], z / sizes[2], x / sizes[0]]
    solution = hc.compile(nearest).Solver(mesh).solve(f=f)
    assert solution["uT"].l2_error(f) < 1e-11 * np.sqrt(np.prod(sizes))


def test_a_periodic_seam_can_be_split():
    """A ring with a resistance at its seam: the source drives a jump across it."""
    plane = hc.Domain(2)
    U = hc.MixedSpace(uT=hc.CellSpace(plane, 1), uF=hc.FacetSpace(plane, 1, split="left"), mean=hc.GlobalSpace(plane))
    (uT, uF, lam), (vT, vF, mu), n = hc.TrialFunctions(U), hc.TestFunctions(U), hc.FacetNormal(plane)
    a = (dot(grad(uT), grad(vT)) + lam * vT + uT * mu) * dx + jump(uF) * jump(vF) * dS("left")
    a += (50 * (uF - uT) * (vF - vT) + dot(grad(uT), n) * (vF - vT) + dot(grad(vT), n) * (uF - uT)) * dF
    ring = hc.meshes.unit_square(3, "quad").periodic("left", "right")
    solution = hc.compile(hc.Problem(a == 2 * jump(vF, n)[0] * dS("left"))).Solver(ring).solve()
    assert solution["uT"].l2_error(x - 0.5) < 1e-12
