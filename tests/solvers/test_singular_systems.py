"""A singular system is refused on every route, whatever its load."""

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import chequered, elasticity, poisson, stokes, stretched

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning
from hybridc_runtime.solvers import singularity

square, voronoi = meshes.unit_square, meshes.voronoi_square


def with_a_loose_piece():
    mesh = square(6)
    loops = mesh.faces(2, 0).values.reshape(-1, 3)
    points = np.vstack([mesh.points, mesh.points + 2])
    both = hc.Mesh.from_polygons(points, np.vstack([loops, loops + len(mesh.points)]))
    both.tag_facets("near", lambda x: x[0] < 1e-9)
    return poisson(both, fixed="near")


def free_to_turn():
    """Held by the mean over one facet only."""
    case = elasticity(voronoi(6), fixed=[])
    unknowns = case.structure.unknowns()
    spring = (unknowns.degree == 0) & (np.arange(len(unknowns.degree)) < unknowns.node_starts[1])
    return case.with_matrix(case.matrix + sp.diags(1.0 * spring))


CASES = {
    "neumann": lambda: poisson(voronoi(10), fixed=[]),
    "neumann, k=3": lambda: poisson(square(6), fixed=[], k=3),
    "neumann, 3D": lambda: poisson(meshes.unit_cube(3), fixed=[]),
    "neumann, advection": lambda: poisson(voronoi(8), fixed=[], wind=3.0),
    "neumann, jump": lambda: poisson(square(8), fixed=[], kappa=chequered(square(8), 1e6)),
    "neumann, thin cells": lambda: poisson(stretched(voronoi(8), 1, 1e-4), fixed=[]),
    "loose piece": with_a_loose_piece,
    "rigid body": lambda: elasticity(stretched(voronoi(8), 1e-6, 1e-6), fixed=[], lam=1e6),
    "rotation": free_to_turn,
    "pressure": lambda: stokes(voronoi(8), multiplier=False),
}


@pytest.mark.parametrize("load", ["zero", "compatible", "incompatible"])
@pytest.mark.parametrize("name", CASES)
def test_is_refused(name, load, method, monkeypatch):
    monkeypatch.setattr(singularity, "PROBED_ENTRIES", 0)  # as for a large system
    case = CASES[name]()
    rhs = {"zero": 0 * case.exact, "compatible": case.matrix @ case.exact, "incompatible": case.exact}[load]
    with pytest.raises(hc.SolveError, match="singular.*DirichletBC.*GlobalSpace"):
        case.prepare(method).solve(rhs)


@pytest.mark.parametrize("name", CASES)
def test_is_refused_before_a_callable_sees_it(name):
    with pytest.raises(hc.SolveError, match="singular"):
        CASES[name]().prepare(lambda matrix, rhs: pytest.fail("called"))


def test_names_the_undetermined_field(method):
    with pytest.raises(hc.SolveError, match="do not determine 'p',"):
        CASES["pressure"]().solve(method)


@pytest.mark.parametrize("kind", ["mechanism", "empty row", "zero"])
def test_null_vectors_outside_the_near_null_space(kind, method):
    case = elasticity(square(6)) if kind == "mechanism" else poisson(square(6))
    size = case.matrix.shape[0]
    keep = sp.diags((np.arange(size) != 7) * float(kind != "zero")).tolil()
    keep[7, 8] = float(kind == "mechanism")
    with pytest.raises(hc.SolveError, match="singular"):
        case.with_matrix(keep.T @ case.matrix @ keep).solve(method)


def test_a_multiplier_with_nothing_to_fix_beside_a_loose_constant(method):
    case = poisson(voronoi(10), fixed=[], multiplier=True)
    rows = sp.diags(1.0 * (case.structure.unknowns().field != 2))
    with pytest.raises(hc.SolveError, match="singular"):
        case.with_matrix(rows @ case.matrix).solve(method)


def test_nearly_singular_systems_warn():
    with pytest.warns(HybridcWarning, match="nearly singular"):
        elasticity(square(8), lam=1e13).solve("direct")
