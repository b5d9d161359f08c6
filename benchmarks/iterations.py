"""Iterations of the multilevel solver as meshes grow, at the default tolerance.

    python benchmarks/iterations.py [--threads 2] [--only WORD]

Each series grows at least a hundredfold in cells. Exit status 1 means that one with a target grew by more than 1.5x.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hybridc as hc
from hybridc import meshes

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
MOST_GROWTH = 1.5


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
    data: Callable[[hc.Mesh], dict[str, np.ndarray]] = lambda mesh: {}


POISSON, ELASTICITY, JUMP = "poisson_hho_mixed", "elasticity_hho", "anisotropic_diffusion_hho"
SERIES = (
    Series("Poisson, triangles", POISSON, meshes.unit_square, (24, 80, 240)),
    Series("Poisson, hexagons", POISSON, meshes.voronoi_square, (19, 64, 200)),
    Series("Poisson, hexagons, k = 3", POISSON, meshes.voronoi_square, (12, 40, 130), k=3),
    Series("Poisson, tetrahedra", POISSON, meshes.unit_cube, (4, 9, 20)),
    Series("Poisson, 3D Voronoi", POISSON, lambda n: meshes.random_voronoi(n, 3, seed=0, lloyd=2), (80, 800, 8000)),
    Series("Elasticity, triangles", ELASTICITY, meshes.unit_square, (16, 50, 160)),
    Series("Elasticity, hexagons", ELASTICITY, meshes.voronoi_square, (14, 48, 150)),
    Series("Elasticity, tetrahedra", ELASTICITY, meshes.unit_cube, (3, 7, 14)),
    Series("Poisson, Kershaw", POISSON, kershaw, (24, 72, 240), has_target=False),
    Series("Jump of 1e6, triangles", JUMP, meshes.unit_square, (24, 80, 240), has_target=False, data=chequered),
    Series("Jump of 1e6, tetrahedra", JUMP, meshes.unit_cube, (4, 12, 20), has_target=False, data=chequered),
    Series("Stokes, hexagons", "stokes_hho", meshes.voronoi_square, (10, 32, 110), has_target=False),
)


def count_iterations(series: Series, mesh: hc.Mesh, threads: int) -> int:
    package = hc.compile(EXAMPLES / f"{series.form}.py", dim=mesh.dim, k=series.k)
    if series.form in (POISSON, JUMP):
        data = {"f": lambda x: np.sin(3 * x[0]), "g": 0.0}
    else:
        data = {"f": lambda x: np.sin(3 * x[::-1]), "g": np.zeros(mesh.dim)}
    solver = package.Solver(mesh, linear_solver="iterative", threads=threads)
    return solver.solve(**data, **series.data(mesh)).info["iterations"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", default="", metavar="WORD", help="run the series whose names hold this word")
    options = parser.parse_args()
    missed = False
    print("| Problem | Cells | Iterations | Growth |\n|---|---|---|---|")
    for series in (series for series in SERIES if options.only.lower() in series.name.lower()):
        cells, counts = [], []
        for mesh in map(series.mesh, series.sizes):
            cells.append(f"{mesh.num_cells:,}")
            counts.append(count_iterations(series, mesh, options.threads))
        growth = max(counts) / counts[0]
        missed |= series.has_target and growth > MOST_GROWTH
        print(f"| {series.name} | {' / '.join(cells)} | {' / '.join(map(str, counts))} | {growth:.2f} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
