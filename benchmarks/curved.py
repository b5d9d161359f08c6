"""What curved walls gain and cost: two reference values, and the assembly of a disk against its straight twin.

    python benchmarks/curved.py [eigenvalue] [cylinder] [assembly] [--short]

A missed target gives exit status 1.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay
from scipy.special import jn_zeros

import hybridc as hc

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
DRAG, LIFT = 5.57953523384, 0.010618948146  # Schäfer-Turek 2D-1: the reference values


def ring(radius: float, count: int) -> np.ndarray:
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def triangles(points: np.ndarray, hole: int = 0) -> hc.Mesh:
    """The Delaunay triangles of complex points, without those among the first `hole`."""
    plane = points.view(float).reshape(-1, 2)
    cells = Delaunay(plane).simplices
    return hc.Mesh.from_polygons(plane, cells[cells.max(axis=1) >= hole])


def disk(rings: int) -> hc.Mesh:
    """Of 6 rings² triangles."""
    points = np.concatenate([ring(k / rings, max(6 * k, 1)) for k in range(rings + 1)])
    return triangles(points).curved("boundary", lambda x: x[0] ** 2 + x[1] ** 2 - 1)


def eigenvalue(short: bool) -> bool:
    compiled, exact = hc.compile(EXAMPLES / "laplace_eigen_hho.py", dim=2, k=3), jn_zeros(0, 1)[0] ** 2
    mesh = disk(2 if short else 5)
    curved, straight = (abs(compiled.Solver(each).eigenpairs(1)[0][0] - exact) for each in (mesh, mesh.skeleton))
    print(f"Disk, k = 3, {mesh.num_cells} cells: first eigenvalue off by {curved:.1e}, straight by {straight:.1e}")
    return curved <= 1e-8


def channel(sides: int = 48, rows: int = 14) -> hc.Mesh:
    centre, spacing, radius, rings = 0.2 + 0.2j, 0.41 / rows, 0.05, []
    while (step := 2 * np.pi * 0.05 / sides + 0.15 * (radius - 0.05)) < spacing and radius < 0.2 - spacing:
        rings.append(centre + ring(radius, round(2 * np.pi * radius / step)))
        radius += 0.87 * step
    grid = np.add.outer(np.linspace(0, 2.2, round(2.2 / spacing)), np.linspace(0, 0.41j, rows + 1)).ravel()
    on_side = (grid.real == 0) | (abs(grid.imag - 0.205) > 0.2)
    mesh = triangles(np.concatenate([*rings, grid[on_side | (abs(grid - centre) > radius)]]), sides)
    mesh.tag_facets("inlet", lambda x: x[0] < 1e-9)
    mesh.tag_facets("outlet", lambda x: x[0] > 2.2 - 1e-9)
    mesh.tag_facets("walls", lambda x: abs(x[1] - 0.205) > 0.205 - 1e-9)
    mesh.tag_facets("obstacle", lambda x: np.hypot(*(x - 0.2)) < 0.05)
    return hc.meshes.dual(mesh).curved("obstacle", lambda x: np.hypot(*(x - 0.2)) - 0.05)


def cylinder(short: bool) -> bool:
    compiled = hc.compile(EXAMPLES / "navier_stokes_hho.py", dim=2, k=3, channel=True)
    mesh = channel(16, 6) if short else channel()
    g = {"inlet": lambda x: [1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]], ("walls", "obstacle"): 0}
    unknowns = 8 * mesh.num_facets + (30 + 10) * mesh.num_cells  # all of them, before condensation
    print(f"Schäfer-Turek 2D-1, k = 3, {mesh.num_cells} polygons, {unknowns} unknowns; relative errors:")
    for name, each in (("straight", mesh.skeleton), ("curved", mesh)):
        force = compiled.Solver(each).solve(f=0, g=g, nu=0.001)["force"]
        drag, lift = abs(2 * force / (0.2**2 * 0.1) / [DRAG, LIFT] - 1)
        print(f"  {name:9} drag {drag:.1e}, lift {lift:.1e}")
    return drag <= 1e-5 and lift <= 1e-3 and unknowns < 100_000


def assembly(short: bool) -> bool:
    mesh, met = disk(3 if short else 129), True
    print(f"Disk of {mesh.num_cells} cells, {len(mesh.curves.cells)} of them curved; a new Solver and its assembly:")
    for k in range(4):
        compiled, best = hc.compile(EXAMPLES / "poisson_hho.py", dim=2, k=k), [np.inf, np.inf]
        for which in (0, 1) * 6:
            start = time.perf_counter()
            compiled.Solver((mesh.skeleton, mesh)[which]).assemble(f=1.0, g=0.0)
            best[which] = min(best[which], time.perf_counter() - start)
        print(f"  k = {k}: straight {best[0]:.3f} s, curved {best[1]:.3f} s, ratio {best[1] / best[0]:.2f}")
        met &= best[1] <= 1.3 * best[0]
    return met


def main() -> None:
    jobs = {job.__name__: job for job in (eigenvalue, cylinder, assembly)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="by default all")
    parser.add_argument("--short", action="store_true", help="on tiny meshes, only to check that it runs")
    options = parser.parse_args()
    chosen = options.jobs or list(jobs)
    if unknown := set(chosen) - set(jobs):
        parser.error(f"there is no job {unknown.pop()!r}")
    missed = [name for name in chosen if not jobs[name](options.short)]
    sys.exit(f"missed: {', '.join(missed)}" if missed and not options.short else 0)


if __name__ == "__main__":
    main()
