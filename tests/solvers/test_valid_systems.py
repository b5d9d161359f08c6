"""Every route solves every valid system, to an accuracy that only its condition limits."""

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import chequered, elasticity, poisson, stokes, stretched

from hybridc import meshes

pytestmark = pytest.mark.filterwarnings("error")
square, voronoi = meshes.unit_square, meshes.voronoi_square

CASES = {
    "triangles": (lambda: poisson(square(12)), 1e-11),
    "k=0": (lambda: poisson(voronoi(12), k=0), 1e-11),
    "k=3": (lambda: poisson(voronoi(12), k=3), 1e-11),
    "tetrahedra": (lambda: poisson(meshes.unit_cube(3)), 1e-11),
    "hexahedra": (lambda: poisson(meshes.unit_cube(7, cell="hex")), 1e-11),
    "one free facet": (lambda: poisson(square(1)), 1e-13),
    "one fixed facet": (lambda: poisson(square(12), fixed=[0]), 1e-10),
    "neumann with multiplier": (lambda: poisson(voronoi(20), fixed=[], multiplier=True), 1e-10),
    "neumann with weak reaction": (lambda: poisson(voronoi(12), fixed=[], c=1e-6), 1e-5),
    "strong reaction": (lambda: poisson(square(16), c=1e9), 1e-11),
    "indefinite": (lambda: poisson(square(12), c=-200.0), 1e-10),
    "mild advection": (lambda: poisson(voronoi(12), wind=5.0), 1e-11),
    "strong advection": (lambda: poisson(voronoi(12), wind=1e6), 1e-9),
    "jump": (lambda: poisson(square(12), kappa=chequered(square(12), 1e6)), 1e-6),
    "tiny coefficient": (lambda: poisson(square(8), kappa=1e-30), 1e-11),
    "thin cells": (lambda: poisson(stretched(square(8), 1, 1e-4)), 1e-9),
    "nanometres": (lambda: elasticity(stretched(voronoi(8), 1e-9, 1e-9)), 1e-11),
    "cantilever": (lambda: elasticity(voronoi(12), fixed="left"), 1e-10),
    "nearly incompressible": (lambda: elasticity(voronoi(4), lam=1e6), 1e-6),
    "stokes": (lambda: stokes(voronoi(12)), 1e-9),
    "stokes with outflow": (lambda: stokes(square(8), fixed="left", multiplier=False), 1e-9),
}


@pytest.mark.parametrize("name", CASES)
def test_solves(name, method):
    make, tolerance = CASES[name]
    case = make()
    before = case.matrix.copy()
    error, info = case.solve(method)
    assert error < tolerance
    assert info["linear_solver"].startswith(method) and info["residual"] < 1e-9
    assert np.array_equal(before.data, case.matrix.data) and np.array_equal(before.indices, case.matrix.indices)


@pytest.mark.parametrize(
    "make", [lambda: elasticity(square(8), lam=1e9), lambda: stokes(stretched(square(8), 1, 1e-4))]
)
def test_automatic_route_solves_extreme_systems(make):
    assert make().solve("auto")[1]["residual"] < 1e-12


def test_negative_definite_and_unproved_symmetry_use_cg():
    case = poisson(square(12))
    error, info = case.with_matrix(-case.matrix).solve("iterative")
    assert error < 1e-11 and info["linear_solver"] == "iterative (CG, multilevel)"


@pytest.mark.parametrize("factors", [(1e-20, 1, 1), (1, -1e12, 1), (-1, 1e-9, 1e9)])
def test_each_equation_may_have_any_sign_and_size(factors, method):
    case = stokes(voronoi(6))
    rows = np.array([1, *factors])[case.structure.unknowns().field]
    assert case.with_matrix(sp.diags(rows) @ case.matrix).solve(method)[0] < 1e-9


@pytest.mark.parametrize("noise", [1e-17, 1e-32])
def test_round_off_in_a_zero_block_is_not_a_diagonal(noise, method):
    case = stokes(square(4, cell="quad"))
    field, random = case.structure.unknowns().field, np.random.default_rng(0)
    diagonal = noise * random.normal(size=len(field)) * (field > 1) * (random.random(len(field)) < 0.8)
    assert case.with_matrix(case.matrix + sp.diags(diagonal)).solve(method)[0] < 1e-10


def test_wide_indices(method):
    case = poisson(square(12))
    case.matrix.indices, case.matrix.indptr = case.matrix.indices.astype(np.int64), case.matrix.indptr.astype(np.int64)
    assert case.solve(method)[0] < 1e-11


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200])
def test_loads_of_any_size(size, method):
    case = poisson(square(6))
    x = case.prepare(method).solve(size * (case.matrix @ case.exact))
    assert np.abs(x - size * case.exact).max() <= 1e-11 * size


def test_pivots_when_the_diagonal_is_useless():
    case = poisson(square(6))
    shifted = case.with_matrix(case.matrix[np.roll(np.arange(case.matrix.shape[0]), 77)])
    assert shifted.solve("direct")[0] < 1e-11
