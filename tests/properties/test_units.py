"""A change of units, of origin or of the order of fields leaves the answer of a nonlinear problem alone."""

from functools import cache

import numpy as np
import pytest
from exact_solutions import example

import hybridc as hc
from hybridc import dF, dot, dx, grad

PLANE = hc.Domain(2)
MESH = hc.meshes.voronoi_square(4)
CONSTANTS = {"P": 1, "C": 1, "L": 1, "row": 1, "drift": 0, "square": 0, "atan": 0, "exp": 0, "source": 0, "edge": 1}


@cache
def coupled(order=("pT", "pF", "cT", "cF"), as_vector=False):
    """A pressure in units P carries a solute in units C that reacts. L is the unit of length."""
    shape = (2,) * as_vector
    cells, facets = hc.CellSpace(PLANE, 1, shape=shape), hc.FacetSpace(PLANE, 0, shape=shape)
    if as_vector:
        U = hc.MixedSpace(uT=cells, uF=facets)
        (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
        pairs = [(uT[i], uF[i], vT[i], vF[i]) for i in range(2)]
    else:
        U = hc.MixedSpace(**{name: cells if name[1] == "T" else facets for name in order})
        trial, test = dict(zip(order, hc.TrialFunctions(U))), dict(zip(order, hc.TestFunctions(U)))
        pairs = [(trial[f + "T"], trial[f + "F"], test[f + "T"], test[f + "F"]) for f in "pc"]
    k = {name: hc.Constant(PLANE, name, default=value) for name, value in CONSTANTS.items()}
    n, h = hc.FacetNormal(PLANE), hc.FacetDiameter(PLANE)

    def laplacian(uT, uF, vT, vF):
        consistency = dot(grad(uT), n) * (vF - vT) + dot(grad(vT), n) * (uF - uT)
        return dot(grad(uT), grad(vT)) * dx + (consistency + 20 / h * (uT - uF) * (vT - vF)) * dF

    (pT, pF, _, _), (cT, cF, wT, _) = pairs
    c = cT / k["C"]
    reaction = k["square"] * c**2 + k["atan"] * hc.atan(c) + k["exp"] * (hc.exp(k["exp"] * c) - 1) - k["source"]
    transport = k["drift"] / k["P"] * dot(grad(pT), grad(cT)) + k["C"] / k["L"] ** 2 * reaction
    F = laplacian(*pairs[0]) + k["row"] * (laplacian(*pairs[1]) + transport * wT * dx)
    values = k["P"] * hc.Coefficient(PLANE, "g"), k["C"] * k["edge"]
    bcs = [hc.DirichletBC(uF, hc.as_vector(values))] if as_vector else list(map(hc.DirichletBC, (pF, cF), values))
    return hc.compile(hc.Problem(F == 0, bcs=bcs, outputs={"p": pT / k["P"], "c": c}))


def solved(compiled, guess=0.0, origin=0.0, L=1.0, P=1.0, C=1.0, **data):
    """The cells' means of both fields, without their units, and the number of steps."""
    mesh = MESH.transformed(lambda x: L * (x + origin))
    first = {"cT": guess * C, "cF": guess * C} if compiled is coupled() or guess else None
    solution = compiled.Solver(mesh).solve(first, g=lambda x: (x[0] / L - origin) ** 2, L=L, P=P, C=C, **data)
    means = [solution[name].integrate(per_cell=True) / mesh.cell_volumes for name in "pc"]
    return np.array(means), solution.info.iterations


REACTIONS = {
    "quadratic": {"square": 100, "drift": 3},
    "needs damping": {"atan": 1e4, "guess": 5, "edge": 5},
    "overshoots": {"exp": 1, "source": 3000, "edge": 0},
    "zero": {"exp": 2, "drift": 3, "edge": 0, "guess": 1},
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("reaction", REACTIONS)
def test_units_and_origin_do_not_matter(reaction, seed):
    random = np.random.default_rng(seed)
    P, C, row = 10.0 ** random.uniform([3, -12, -9], [9, -3, 9])
    units = {"P": P, "C": C, "row": row, "L": 10 ** random.uniform(-5, 5), "origin": random.uniform(-100, 100)}
    (right, steps), (found, own_steps) = (solved(coupled(), **REACTIONS[reaction], **each) for each in ({}, units))
    np.testing.assert_allclose(found, right, atol=1e-9)
    assert own_steps <= 2 * steps


@pytest.mark.parametrize("variant", [{"order": ("cF", "pT", "cT", "pF")}, {"as_vector": True}])
def test_neither_does_the_order_of_fields_or_a_vector_of_mixed_units(variant):
    found = solved(coupled(**variant), P=1e7, C=1e-9, **REACTIONS["quadratic"])[0]
    np.testing.assert_allclose(found, solved(coupled(), **REACTIONS["quadratic"])[0], atol=1e-9)


def test_a_large_first_guess_is_forgotten():
    np.testing.assert_allclose(solved(coupled(), 1e9, square=100)[0], solved(coupled(), square=100)[0], atol=1e-9)


@pytest.mark.parametrize("case", [{"P": 1e7, "C": 1e-9}, {"guess": 1e11}])
def test_a_small_field_without_a_solution_fails_by_name(case):
    with pytest.raises(hc.SolveError, match="Newton's method .* for 'cT', 'cF'"):
        solved(coupled(), square=10, source=-1000, edge=0, **case)


@pytest.mark.parametrize("options", [{"linear_solver": "iterative"}, {"linear_solver": "iterative", "tolerance": 1e-6}])
def test_an_iterative_solver_hides_no_small_field(options):
    data = {"g": lambda x: x[0] ** 2, **REACTIONS["quadratic"]}
    found = coupled().Solver(MESH, **options).solve(P=1e7, C=1e-9, **data)["c"].integrate()
    assert found == pytest.approx(coupled().Solver(MESH).solve(**data)["c"].integrate(), rel=1e-9)


def test_a_small_field_converges_on_every_patch():
    solver = hc.PatchSolver(coupled(), hc.Patches(MESH, [range(8), range(5, 25)]))
    units = ({}, {"P": 1e7, "C": 1e-9})
    right, found = (solver.solve(g=lambda x: x[0], square=300, **each).field("c").integrate() for each in units)
    assert found == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize(
    ("data", "velocity"), [({"f": 0, "g": [1, 0]}, [1, 0]), ({"f": [0, -9810], "g": 0}, 0), ({"f": 0, "g": 0}, 0)]
)
@pytest.mark.parametrize("guess", [0, [1, 1]])
def test_components_that_are_zero_converge_in_a_flow(data, velocity, guess):
    solution = example("navier_stokes_hho").Solver(MESH).solve({"uT": guess, "uF": guess}, **data)
    assert solution["u"].l2_error(velocity) < 1e-11 and solution.info.iterations <= 6


@pytest.mark.parametrize("force", [0, 1e-12])
def test_a_solid_returns_to_rest(force):
    """1 + grad(u) swallows a small displacement, so its steps end as noise."""
    solver = example("neo_hookean_hho").Solver(MESH)
    solution = solver.solve(solver.solve(f=[5, 0], g=0), f=[force, 0], g=0, lam=3.3, mu=0.7)
    assert solution["u"].l2_error(0) < 1e-13 and solution.info.iterations <= 12
