"""L2 rates of the gallery's methods on meshes of a cube, refined until the rate shows. It takes about two minutes."""

from __future__ import annotations

import argparse
import runpy
from pathlib import Path

import numpy as np
from sympy import Matrix, cos, pi, sin
from sympy.abc import x, y, z

import hybridc as hc

EXAMPLES = Path(__file__).parents[1] / "examples"
SCALAR = sin(2 * pi * x + 1) * cos(2 * y) * cos(z + 0.3)
STREAM = sin(2 * x + y) * cos(y - z)
FLOW = Matrix([STREAM.diff(y), STREAM.diff(z) - STREAM.diff(x), -STREAM.diff(y)]), cos(pi * x) * y * z, 0.1


def prisms(n: int) -> hc.Mesh:
    return hc.meshes.extrude(hc.meshes.voronoi_square(n), n)


# The example, its k, the mesh, the sizes, the exact solution and the rate in theory.
CASES = [
    *(("poisson_vem", k, prisms, (48 // 2**k, 96 // 2**k), [SCALAR], k + 1) for k in (1, 2, 3)),
    *(("poisson_vem_nonconforming", k, prisms, (64 // 2**k, 128 // 2**k), [SCALAR], k + 1) for k in (1, 2)),
    ("poisson_dg", 2, lambda n: prisms(n).periodic("left", "right"), (12, 24), [SCALAR], 3),
    ("navier_stokes_hho", 1, lambda n: hc.meshes.unit_cube(n, "hex"), (8, 16), FLOW, 3),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="on tiny meshes, only to check that it runs")
    short = parser.parse_args().short
    print("| Example | k | Cells | Rate | Theory |\n|---|---|---|---|---|")
    for name, k, mesh_of, sizes, exact, theory in CASES:
        path = EXAMPLES / f"{name}.py"
        form, data = hc.compile(path, dim=3, k=k), runpy.run_path(str(path))["manufactured"](*exact)
        solutions = [form.Solver(mesh_of(n)).solve(**data) for n in ((2, 4) if short else sizes)]
        coarse, fine = (solution["u"].l2_error(exact[0]) for solution in solutions)
        cells = solutions[-1].mesh.num_cells
        print(f"| `{name}` | {k} | {cells:,} | {np.log2(coarse / fine):.2f} | {theory} |", flush=True)
