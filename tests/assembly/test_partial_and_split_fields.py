"""Fields that live on some tags, and facet fields with one polynomial for each side."""

import numpy as np
import pytest
from sympy.abc import x, y

import hybridc as hc
from hybridc import dF, dS, dx, jump

pytestmark = pytest.mark.filterwarnings("ignore:The tag 'left' selects no interior facet")


def halves(mesh):
    mesh.tag_cells("west", lambda p: p[0] < 0.5)
    mesh.tag_facets("cut", lambda p: np.isclose(p[0], 0.5))
    return mesh


@pytest.fixture(scope="module")
def split():
    """On each side of a cut, uF is pulled to its own cell's f with weight 1, and to the other side with weight 1."""
    domain, cuts = hc.Domain(2), ("cut", "left")
    U = hc.MixedSpace(uF=hc.FacetSpace(domain, 1, split=cuts))
    (uF,), (vF,), f = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Coefficient(domain, "f")
    F = (uF - f) * vF * dF + jump(uF) * jump(vF) * dS(cuts)
    outputs = {"cut": jump(uF) ** 2 * dS("cut"), "all": jump(uF) ** 2 * dS}
    return hc.compile(hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, 0, "top")], outputs=outputs))


@pytest.mark.parametrize("periodic", [False, True])
def test_each_side_of_a_cut_has_its_own_polynomial(split, periodic):
    mesh = halves(hc.meshes.unit_square(4, "quad"))
    mesh = mesh.periodic("left", "right") if periodic else mesh
    solution = split.Solver(mesh).solve(f=3.0 * (mesh.cell_centroids[:, 0] < 0.5))
    assert solution.info.unknowns == 2 * (40 - 4 + 4)
    assert (solution["cut"], solution["all"]) == pytest.approx((1, 1 + periodic))


@pytest.fixture(scope="module")
def partial():
    domain = hc.Domain(2)
    cells, facets = hc.CellSpace(domain, 2, on="west"), hc.FacetSpace(domain, 2, on="west")
    U = hc.MixedSpace(uT=cells, uF=facets, p=hc.CellSpace(domain, 1), c=hc.FacetSpace(domain, 1, on="cut"))
    (uT, uF, p, c), (vT, vF, q, d) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f = hc.Coefficient(domain, "f")
    F = (uT - f) * vT * dx("west") + (uF - uT) * vF * dF("west") + (p - uT - 1) * q * dx + (c - uF) * d * dF
    return hc.compile(hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, f)]))


@pytest.mark.parametrize("condense", [True, False])
def test_a_field_is_zero_and_free_of_charge_outside_its_tags(partial, condense):
    solver = partial.Solver(halves(hc.meshes.unit_square(4, "quad")), condense=condense)
    solution = solver.solve(f=x + y)
    assert solution.info.unknowns + solution.info.condensed_unknowns == 8 * 6 + 14 * 3 + 16 * 3 + 4 * 2
    assert solution["p"]([[0.3, 0.7], [0.4, 0.4]]) == pytest.approx([1.7, 1])
    assert solution["uF"]([[0.5, 0.75, 1.0], [0.4, 0.4, 0.4]]) == pytest.approx([0.9, 0, 0])
    assert solution["c"]([[0.5, 0.25], [0.4, 0.4]]) == pytest.approx([0.9, 0])


def test_the_threads_do_not_matter(partial, split):
    mesh = halves(hc.meshes.unit_square(70))
    for compiled in (partial, split):
        one, three = (compiled.Solver(mesh, threads=n).assemble(f=x * y) for n in (1, 3))
        assert np.array_equal(one.matrix.data, three.matrix.data) and np.array_equal(one.rhs, three.rhs)


def test_a_field_must_live_somewhere(partial):
    mesh = hc.meshes.unit_square(3)
    mesh.tag_cells("west", lambda p: p[0] < 0.5)
    mesh.tag_facets("cut", [])
    with pytest.raises(hc.DataError, match="'c' lives on 'cut', which selects no facet"):
        partial.Solver(mesh)


def test_unrestricted_data_must_agree_across_a_periodic_seam():
    ring = hc.meshes.unit_square(4, "quad").periodic("left", "right")
    form = (1 + hc.Coefficient(hc.Domain(2), "f")) * dS("right")
    assert hc.integrate(form, ring, f=lambda p: np.sin(2 * np.pi * p[0])) == pytest.approx(1)
    with pytest.raises(hc.DataError, match="'f' differs between cells"):
        hc.integrate(form, ring, f=x)


@pytest.mark.parametrize("route", ["direct", "iterative"])
@pytest.mark.parametrize("facets_on", [None, "all"])
def test_a_tag_may_cover_the_whole_mesh(facets_on, route):
    """No entity then uses the nodes that stand for the places where a field does not live."""
    domain = hc.Domain(2)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, 1, on="all"), uF=hc.FacetSpace(domain, 1, on=facets_on))
    (uT, uF), (vT, vF), f = hc.TrialFunctions(U), hc.TestFunctions(U), hc.Coefficient(domain, "f")
    mesh = hc.meshes.unit_square(6, "quad")
    mesh.tag_cells("all", lambda p: p[0] < 2)
    solver = hc.compile(hc.Problem((uT - f) * vT * dx + (uF - uT) * (vF - vT) * dF == 0)).Solver
    assert solver(mesh, linear_solver=route).solve(f=x + y)["uT"].l2_error(x + y) < 1e-9
