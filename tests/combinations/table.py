"""The features, and the pairs of them that are refused. Every other pair must give the exact solution.

A new feature is a row of FEATURES. It makes choices in the `Case`, and may add spaces and terms to the `Model`.
After a change, `make refusals` writes docs/refusals.md again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations

import sympy
from combinations.geometry import integral
from combinations.model import MIDDLE, control, t

import hybridc as hc
from hybridc import dV, inner

ROUNDING = 1e-8  # what Newton's method and iterative solvers leave, with room to spare
IN_TIME = 1e-5  # above the schemes' own errors, and far below what any one term contributes
STEP = MIDDLE / 10


@dataclass(frozen=True)
class Feature:
    name: str
    title: str  # in the manual
    choices: dict = field(default_factory=dict)
    spaces: Callable = lambda domain, case: {}
    terms: Callable = lambda model: None
    error: float = ROUNDING
    one_of: str | None = None  # two features with the same word here have no meaning together


def cubic_sink(model):
    """In a complex domain it is not analytic."""
    model.source(model.u**2 * hc.conj(model.u) / 8, model.exact**2 * sympy.conjugate(model.exact) / 8)


def implicit_law(model):
    model.source(hc.root(lambda z: hc.exp(z) - 1 - model.u, 0), sympy.log(1 + model.exact))


def memory(model):
    """The State follows u until the middle of the run. From then on it keeps that value, and acts as a sink."""
    state, kept = hc.State(model.domain, "kept"), model.exact.subs({t: MIDDLE, control: 1})
    if model.case.eigenvalues:  # nothing is updated, so the State is given
        model.coefficient("kept", kept)
        model.source(state * model.u, kept * model.exact)
        return
    gate, exact_gate = model.constant("gate", 8 * sympy.Max(t - MIDDLE, 0))
    model.source(gate * state, exact_gate * kept)
    model.updates[state] = hc.conditional(gate > 1e-9, state, model.u)
    model.expected["kept"] = kept


def vertex_springs(model):
    """A spring ties each corner of a cell to its vertex."""
    uV, vV = model.trial["uV"], model.test["uV"]
    exact = 2 * model.continuous
    stretch = uV - 2 * model.u - model.load("slack", exact - 2 * model.exact, model.u)
    stiffness = model.nu * hc.CellDiameter(model.domain) ** (model.case.dim - 2) / 16
    model.form += stiffness * inner(stretch, vV - 2 * model.v) * (dV(model.case.on) if model.case.on else dV)
    model.fix(uV, "g at vertices", exact)
    model.expected["uV"] = exact


def pull_to_the_mean(model):
    mean, case = model.trial["mean"], model.case
    exact = integral(case, model.exact_weight * model.exact) / integral(case, model.exact_weight)
    model.source(model.u - mean, model.exact - exact)
    model.form += model.weight * inner(mean - model.u, model.test["mean"]) * model.dx
    model.expected["mean"] = exact


def stepping(name, title, scheme, **choices):
    return Feature(name, title, {"scheme": scheme, **choices}, error=IN_TIME, one_of="scheme")


FEATURES = [
    Feature("steady", "a steady solve", one_of="scheme"),
    Feature("nonlinear", "a nonlinear form", terms=cubic_sink),
    stepping("BDF", "`BDF`", partial(hc.schemes.BDF, 3, dt=STEP)),
    stepping("DIRK", "`DIRK` with `dt`", partial(hc.schemes.DIRK, 4, dt=2 * STEP)),
    stepping("adaptive", "`DIRK` with `tolerance`", partial(hc.schemes.DIRK, 4, tolerance=1e-6)),
    stepping("RK", "`RK`", partial(hc.schemes.RK, 4, dt=STEP), diffusivity=0.02),
    stepping("IMEX", "`IMEX`", partial(hc.schemes.IMEX, 3, dt=STEP)),
    Feature("State", "a `State`", terms=memory),
    Feature("root", "`root` of an unknown", terms=implicit_law),
    Feature("complex", "a complex domain", {"dtype": complex}),
    Feature("eigenvalues", "eigenvalues", {"eigenvalues": True}),
    Feature("gradient", "`gradient`", {"gradient": True}),
    Feature("on", "`on=`", {"on": "body"}),
    Feature("split", "`split=`", {"split": "cut"}),
    Feature(
        "vertices",
        "vertex unknowns",
        spaces=lambda domain, case: {"uV": hc.EntitySpace(domain, 0, on=case.on)},
        terms=vertex_springs,
    ),
    Feature(
        "global",
        "global unknowns",
        spaces=lambda domain, case: {"mean": hc.GlobalSpace(domain)},
        terms=pull_to_the_mean,
    ),
    Feature("periodic", "a periodic mesh", {"periodic": True}),
    Feature("curved", "a curved mesh", {"bulge": 0.25}, error=1e-7),  # in 3D the mesh approximates the wall
    Feature("interface", "a curved interface", {"inner_bulge": 0.25}, error=1e-7),
    Feature("weighted", "a form weighted by x", {"weighted": True}),
    Feature("3D", "3D", {"dim": 3}),
    Feature("iterative", "the iterative solver", {"linear_solver": "iterative", "rows": 6}, one_of="solver"),
    Feature("patches", "patches", {"patches": True}, one_of="solver"),
    Feature("restart", "saving and loading", {"restart": True}),
    Feature("MPI", "MPI", {"mpi": True}),
]
SCHEMES = tuple(feature.name for feature in FEATURES if "scheme" in feature.choices)


@dataclass(frozen=True)
class Refusal:
    feature: str
    others: tuple[str, ...]
    error: type  # after a warning, the solution must still be right
    words: str  # that the message must hold


REFUSALS = [
    Refusal("eigenvalues", ("nonlinear", "root"), hc.FormError, "This form must be bilinear"),
    Refusal("eigenvalues", SCHEMES, hc.FormError, "An eigenproblem has no Dt"),
    Refusal("gradient", (*SCHEMES, "complex"), hc.FormError, "controls need a steady problem on a real domain"),
    Refusal("gradient", ("eigenvalues",), hc.DataError, "gradient needs a form with Problem(controls=[...])"),
    Refusal("gradient", ("restart",), hc.DataError, "not a loaded or copied one"),
    Refusal("complex", ("State",), hc.FormError, "A State is real"),
    Refusal("complex", ("root",), hc.FormError, "root solves real equations"),
    Refusal("patches", SCHEMES, hc.DataError, "PatchSolver takes steady problems"),
    Refusal("patches", ("eigenvalues",), hc.DataError, "PatchSolver takes a Problem"),
    Refusal("patches", ("gradient",), hc.DataError, "a solution as Solver.solve returns it"),
    Refusal("patches", ("MPI",), hc.DataError, "Patches need a whole mesh"),
    Refusal("adaptive", ("State",), hc.HybridcWarning, "The tolerance does not control the error in the States"),
]

PAIRS = [(a, b) for a, b in combinations(FEATURES, 2) if a.one_of is None or a.one_of != b.one_of]


def refusal_of(pair):
    names = {feature.name for feature in pair}
    return next((each for each in REFUSALS if any(names == {each.feature, other} for other in each.others)), None)
