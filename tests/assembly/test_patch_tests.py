"""Polynomials of degree k + 1 are reproduced to round-off."""

import csv
import warnings

import numpy as np
import pytest
from exact_solutions import example
from shared_files import MESHES, needs_shared

import hybridc as hc


def patch_error(mesh, k, name="poisson_hho", **options):
    corner, size, p = mesh.points.min(axis=0)[:, None], np.ptp(mesh.points, axis=0).max(), k + 1
    slopes = np.array([[0.7, 0.4, -0.5], [-0.3, 0.8, 0.4]])[:, : mesh.dim] / size

    def u(x):
        return ((slopes @ (x - corner) + 0.1) ** p).sum(axis=0)

    def f(x):
        return -p * k * (slopes**2).sum(axis=1) @ (slopes @ (x - corner) + 0.1) ** max(p - 2, 0)

    field = example(name, dim=mesh.dim, k=k).Solver(mesh, **options).solve(f=f, g=u)["u"]
    return field.l2_error(u) / field.l2_error(0)


@pytest.mark.parametrize("k", [0, 1, 2, 3, 8])
def test_in_2d(k):
    for mesh in (hc.meshes.voronoi_square(3), hc.meshes.unit_square(2), hc.meshes.unit_square(1, "quad")):
        assert patch_error(mesh, k) < 1e-11


@pytest.mark.parametrize("k", [0, 1, 2, 4])
def test_in_3d(k):
    for mesh in (hc.meshes.unit_cube(1), hc.meshes.random_voronoi(6, 3, seed=1, lloyd=2)):
        assert patch_error(mesh, k) < 1e-11


@pytest.mark.parametrize("angle", [0, 1e-4, 0.3, np.pi / 4, np.pi / 2 - 1e-4, np.pi / 2])
@pytest.mark.parametrize("name", ["poisson_hho", "poisson_hho_mixed"])
def test_with_aspect_ratio_1e4(name, angle):
    squeeze = np.array([[np.cos(angle), -1e-4 * np.sin(angle)], [np.sin(angle), 1e-4 * np.cos(angle)]])
    for mesh in (hc.meshes.voronoi_square(3), hc.meshes.unit_square(2)):
        assert patch_error(mesh.transformed(lambda x: squeeze @ x), 3, name) < 1e-7


def disc(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    return hc.Mesh.from_polygons(np.column_stack([np.cos(angles), np.sin(angles)]), [range(sides)])


def test_cells_with_200_facets():
    assert patch_error(disc(200), 2) < 1e-11
    assert patch_error(hc.meshes.extrude(disc(200), 2), 1) < 1e-11


def test_too_many_facets_are_refused():
    with pytest.raises(hc.DataError, match="Cell 0 has 4100 facets; the limit is 4096"):
        patch_error(disc(4100), 0)


def test_non_convex_cells():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HybridcWarning)
        meshes = [hc.meshes.agglomerate(m, 5) for m in (hc.meshes.voronoi_square(6), hc.meshes.unit_cube(3, "hex"))]
    for mesh in meshes:
        assert patch_error(mesh, 2) < 1e-11


@needs_shared
@pytest.mark.filterwarnings("ignore::hybridc.HybridcWarning")
def test_every_sample_mesh():
    with open(MESHES / "expected.csv") as table:
        errors = {row["file"]: patch_error(hc.read_mesh(MESHES / row["file"]), 1) for row in csv.DictReader(table)}
    assert {name: error for name, error in errors.items() if not error < 1e-7} == {}
