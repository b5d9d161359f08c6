"""Iterations of the multilevel solver as meshes grow, at the default tolerance.

    python benchmarks/iterations.py [--threads 2] [--only WORD] [--large] [--short]

Each series grows about a hundredfold in unknowns. Exit status 1 means that one with a target grew by more than 1.5x.
Where GMRES calls conjugate gradients, their steps follow in brackets.
--large instead solves Stokes and lam = 1e8 in 3D with three million unknowns, which must fit in 12 GB.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.solvers import prepare
from hybridc_runtime.solvers.multigrid import Descent

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
MOST_GROWTH, MOST_GIGABYTES = 1.5, 12


def kershaw(n: int) -> hc.Mesh:
    """Quadrilaterals whose middle row follows a zigzag. n is a multiple of 6."""

    def zigzag(x: np.ndarray) -> list[np.ndarray]:
        middle = np.interp(6 * x[0], [0, 1, 2, 4, 5, 6], [0.15, 0.15, 0.85, 0.15, 0.85, 0.85])
        return [x[0], np.where(x[1] < 0.5, 2 * x[1] * middle, 1 - 2 * (1 - x[1]) * (1 - middle))]

    return meshes.unit_square(n, cell="quad").transformed(zigzag)


def chequered(mesh: hc.Mesh) -> dict[str, np.ndarray]:
    """A conductivity of 1 or 1e6 on a board with four squares a side."""
    stiff = np.floor(4 * mesh.cell_centroids).sum(axis=1) % 2
    return {"K": np.where(stiff, 1e6, 1.0)[:, None, None] * np.eye(mesh.dim)}


@dataclass(frozen=True)
class Series:
    name: str
    form: str
    mesh: Callable[[int], hc.Mesh]
    sizes: tuple[int, ...]
    k: int = 1
    has_target: bool = True
    lams: tuple[float, ...] = ()  # one for each size
    data: Callable[[hc.Mesh], dict[str, np.ndarray]] = lambda mesh: {}


def polyhedra(cells: int) -> hc.Mesh:
    return meshes.random_voronoi(cells, 3, seed=0, lloyd=2)


POISSON, ELASTICITY, STOKES, JUMP = "poisson_hho_mixed", "elasticity_hho", "stokes_hho", "anisotropic_diffusion_hho"
LAMS = (1, 5, 1e2, 1e4, 1e8)
SERIES = (
    Series("Poisson, triangles", POISSON, meshes.unit_square, (24, 80, 240)),
    Series("Poisson, hexagons", POISSON, meshes.voronoi_square, (19, 64, 200)),
    Series("Poisson, hexagons, k = 3", POISSON, meshes.voronoi_square, (12, 40, 130), k=3),
    Series("Poisson, tetrahedra", POISSON, meshes.unit_cube, (4, 9, 20)),
    Series("Poisson, 3D Voronoi", POISSON, polyhedra, (80, 800, 8000)),
    Series("Elasticity, triangles", ELASTICITY, meshes.unit_square, (16, 50, 160)),
    Series("Elasticity, hexagons", ELASTICITY, meshes.voronoi_square, (14, 48, 150)),
    Series("Elasticity, tetrahedra", ELASTICITY, meshes.unit_cube, (3, 7, 14)),
    Series("Poisson, Kershaw", POISSON, kershaw, (24, 72, 240), has_target=False),
    Series("Jump of 1e6, triangles", JUMP, meshes.unit_square, (24, 80, 240), has_target=False, data=chequered),
    Series("Jump of 1e6, tetrahedra", JUMP, meshes.unit_cube, (4, 12, 20), has_target=False, data=chequered),
    Series("Stokes, triangles", STOKES, meshes.unit_square, (27, 85, 270)),
    Series("Stokes, hexagons", STOKES, meshes.voronoi_square, (28, 88, 278)),
    Series("Stokes, tetrahedra", STOKES, meshes.unit_cube, (5, 10, 21)),
    Series("Stokes, 3D Voronoi", STOKES, polyhedra, (40, 400, 4000)),
    Series("lam = 1e6, triangles", ELASTICITY, meshes.unit_square, (29, 92, 290), lams=(1e6,) * 3),
    Series("lam = 1e6, hexagons", ELASTICITY, meshes.voronoi_square, (29, 92, 290), lams=(1e6,) * 3),
    Series("lam = 1e6, tetrahedra", ELASTICITY, meshes.unit_cube, (5, 10, 22), lams=(1e6,) * 3),
    Series("lam = 1, 5, 1e2, 1e4, 1e8, triangles", ELASTICITY, meshes.unit_square, (64,) * 5, lams=LAMS),
    Series("lam = 1, 5, 1e2, 1e4, 1e8, hexagons", ELASTICITY, meshes.voronoi_square, (64,) * 5, lams=LAMS),
    Series("lam = 1, 5, 1e2, 1e4, 1e8, tetrahedra", ELASTICITY, meshes.unit_cube, (8,) * 5, lams=LAMS),
)


def problem_on(mesh: hc.Mesh, form: str, k: int, threads: int) -> tuple[hc.Solver, dict[str, object]]:
    solver = hc.compile(EXAMPLES / f"{form}.py", dim=mesh.dim, k=k).Solver(
        mesh, linear_solver="iterative", threads=threads
    )
    if form in (POISSON, JUMP):
        return solver, {"f": lambda x: np.sin(3 * x[0]), "g": 0.0}
    return solver, {"f": lambda x: np.sin(3 * x[::-1]), "g": np.zeros(mesh.dim)}


def count_iterations(series: Series, index: int, threads: int) -> tuple[int, int, str]:
    """The unknowns, the iterations, and those as text."""
    solver, data = problem_on(mesh := series.mesh(series.sizes[index]), series.form, series.k, threads)
    system = solver.assemble(**data, **series.data(mesh), **({"lam": series.lams[index]} if series.lams else {}))
    linear = prepare(system.matrix, system.structure, "iterative", threads)
    linear.solve(system.rhs)
    with mock.patch.object(Descent, "step", autospec=True, side_effect=Descent.step) as step:
        linear.solve(system.rhs)  # the first solve also makes checks that cost steps
    count, inner = linear.info["iterations"], f" ({step.call_count})" * ("GMRES" in linear.info["linear_solver"])
    return len(system.rhs), count, f"{count}{inner}"


def solve_large(form: str, threads: int, short: bool) -> tuple[str, float]:
    """A row of the table, and the process's peak memory."""
    size = 30 if form == STOKES else 31
    solver, data = problem_on(meshes.unit_cube(3 if short else size), form, 1, threads)
    start = time.perf_counter()
    info = solver.solve(**data, **({} if form == STOKES else {"lam": 1e8})).info
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    return f"| {form} | {info['unknowns']:,} | {info['iterations']} | {seconds:.0f} | {gigabytes:.1f} |", gigabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", default="", metavar="WORD", help="run the series whose names hold this word")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--short", action="store_true", help="on the smallest meshes, only to check that it runs")
    options = parser.parse_args()
    missed = False
    if options.large:
        print("| Form | Unknowns | Iterations | Seconds | Peak GB |\n|---|---|---|---|---|")
        for form in (form for form in (STOKES, ELASTICITY) if options.only.lower() in form):
            with ProcessPoolExecutor(1) as process:
                row, gigabytes = process.submit(solve_large, form, options.threads, options.short).result()
            missed |= gigabytes > MOST_GIGABYTES
            print(row, flush=True)
        return int(missed)
    print("| Problem | Unknowns | Iterations | Growth |\n|---|---|---|---|")
    for series in (series for series in SERIES if options.only.lower() in series.name.lower()):
        if options.short:
            series = replace(series, sizes=series.sizes[:1])
        sizes, counts, texts = zip(*(count_iterations(series, i, options.threads) for i in range(len(series.sizes))))
        growth, unknowns = max(counts) / counts[0], " / ".join(f"{size:,}" for size in dict.fromkeys(sizes))
        missed |= series.has_target and growth > MOST_GROWTH
        print(f"| {series.name} | {unknowns} | {' / '.join(texts)} | {growth:.2f} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
