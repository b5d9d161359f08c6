"""A user's function is called only where the form asks for its values."""

from functools import cache

import numpy as np
import pytest
from properties.comparison import as_hybridc_mesh
from properties.dense_meshes import random_mesh

import hybridc as hc
from hybridc import dF, dS, ds, dx

pytestmark = pytest.mark.usefixtures("quick_builds")


def winding(dense, cell, x):
    """1 inside the cell and 0 outside, by the angles or solid angles of its faces."""
    total = 0
    for facet, normal in cell.normals.items():
        for simplex, measure in zip(facet.simplices, facet.measures):
            arms = simplex[:, :, None] - x
            lengths = np.linalg.norm(arms, axis=1)
            dots = [(arms[i - 1] * arms[i - 2]).sum(axis=0) for i in range(dense.dim)]
            volume = (normal @ arms[0]) * measure * (dense.dim - 1)
            if dense.dim == 2:
                total += np.arctan2(volume, dots[0]) / (2 * np.pi)
            else:
                total += np.arctan2(volume, lengths.prod(axis=0) + (lengths * dots).sum(axis=0)) / (2 * np.pi)
    return total


def on_facet(facet, x):
    """Whether signed simplices around the point add up to one; facets may be non-convex."""
    count = 0
    for simplex, measure in zip(facet.simplices, facet.measures):
        sides, arms = (simplex[1:] - simplex[0]).T, x - simplex[0][:, None]
        t = np.linalg.lstsq(sides, arms, rcond=None)[0]
        is_near = np.abs(sides @ t - arms).max(axis=0) < 1e-8
        margin = 1e-9 * np.sign(measure)
        count += np.sign(measure) * (is_near & (t.min(axis=0) > -margin) & (t.sum(axis=0) < 1 + margin))
    return count > 0


class Recorder:
    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(np.array(x))
        return 2 + x[0]

    @property
    def points(self):
        return np.hstack(self.calls)


@cache
def recorded(dim):
    """The points at which one solve called each function."""
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, 1), hc.FacetSpace(domain, 1)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    names = ["pieces", "trace", *CELL_DATA, *FACET_DATA]
    c = {name: hc.Coefficient(domain, name) for name in names}

    @hc.local_operator(cells)
    def R(r, w, source):
        return c["pieces"] * r * w * dx == source * w * dx + c["inside_operator"] * w * ds("near")

    a = R(uT) * vT * dx + c["matrix"] * uT * vT * dx("odd") + (uT - uF) * (vT - vF) * dF
    L = c["load"] * vT * dx("odd") + c["neumann"] * vF * ds("near") + c["seam"] * vF * dS("wall")
    L += hc.project(c["facet_projection"], facets) * vF * ds("near") + c["trace"] * vT * dF
    L += (hc.project(c["projection"], cells) + R(c["argument"])) * vT * dx("odd")
    outputs = {"functional": c["functional"] * uT * dx("odd")}
    problem = hc.Problem(a == L, bcs=[hc.DirichletBC(uF, c["dirichlet"], "far")], outputs=outputs)
    dense = random_mesh(dim, 2)
    recorders = {name: Recorder() for name in [*names, "other_pieces", "other_trace"]}
    data = {name: recorders[name] for name in names}
    data |= {name: {"odd": recorders[name], "even": recorders[f"other_{name}"]} for name in ("pieces", "trace")}
    hc.compile(problem).Solver(as_hybridc_mesh(dense, np.random.default_rng(0))).solve(**data)
    return dense, recorders


CELL_DATA = ["matrix", "load", "functional", "projection", "argument"]
FACET_DATA = {
    "neumann": "near",
    "inside_operator": "near",
    "facet_projection": "near",
    "dirichlet": "far",
    "seam": "wall",
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", [*CELL_DATA, "pieces", "other_pieces"])
def test_cell_data_is_called_strictly_inside_its_cells(name, dim):
    dense, recorders = recorded(dim)
    tag = "even" if name == "other_pieces" else "odd"
    inside = sum(winding(dense, cell, recorders[name].points) for cell in dense.cells if tag in cell.tags)
    assert np.allclose(inside, 1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", [*FACET_DATA, "trace", "other_trace"])
def test_facet_data_is_called_on_its_facets(name, dim):
    dense, recorders = recorded(dim)
    if name in FACET_DATA:
        facets = [f for f in dense.facets if FACET_DATA[name] in f.tags and len(f.cells) == 1 + (name == "seam")]
    else:
        facets = [f for f in dense.facets if any(("odd" if name == "trace" else "even") in c.tags for c in f.cells)]
    assert np.any([on_facet(facet, recorders[name].points) for facet in facets], axis=0).all()
