"""A short run through the kernels and the solvers' C, against exact solutions.

It suits a slow processor, such as an emulated one.   Usage: python tools/known_answers.py [LANES]
"""

from __future__ import annotations

import platform
import sys
from pathlib import Path

import numpy as np

import hybridc as hc

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def check(label: str, error: float) -> None:
    print(f"{label}: error {error:.1e}", flush=True)
    if not error < 1e-7:
        sys.exit(f"{label} is wrong.")


def quadratic(x: np.ndarray) -> np.ndarray:
    return x[0] ** 2 + x[0] * x[-1]


def flow(x: np.ndarray) -> np.ndarray:
    return np.array([x[1] ** 2, x[0] ** 2])


def main() -> None:
    """The methods reproduce quadratics. The meshes are large enough for coarse levels and for two threads."""
    polygons, polyhedra = hc.meshes.voronoi_square(24), hc.meshes.random_voronoi(60, 3, seed=0)
    for name, mesh, k, exact, f in (
        ("poisson_hho", polyhedra, 1, quadratic, -2.0),
        ("poisson_dg", polygons, 2, quadratic, -2.0),
        ("stokes_hho", polygons, 1, flow, [-2.0, -2.0]),
    ):
        compiled = hc.compile(EXAMPLES / f"{name}.py", dim=mesh.dim, k=k)
        lanes = compiled.Solver._compiled.lanes
        if sys.argv[1:] not in ([], [str(lanes)]):
            sys.exit(f"The kernels have {lanes} lanes, not {sys.argv[1]}.")
        for method in ("direct", "iterative"):
            solution = compiled.Solver(mesh, linear_solver=method, threads=2).solve(f=f, g=exact)
            check(f"{platform.machine()}, {lanes} lanes, {name}, {method}", solution["u"].l2_error(exact))
    x, y = hc.SpatialCoordinate(hc.Domain(2))
    integrand = hc.sin(x) * hc.exp(y) + hc.cos(y) + hc.ln(1 + x) + hc.sqrt(1 + y) + (1 + x) ** 1.5
    exact = (1 - np.cos(1)) * (np.e - 1) + np.sin(1) + np.log(4) - 1 + (2**1.5 - 1) / 1.5 + (2**2.5 - 1) / 2.5
    check("elementary functions", abs(hc.integrate(integrand * hc.dx, polygons) - exact))


if __name__ == "__main__":
    main()
