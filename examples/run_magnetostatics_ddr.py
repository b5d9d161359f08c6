"""The rate of the discrete de Rham method for magnetostatics, on hexagonal prisms."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import Matrix, cos, pi, sin
from sympy.abc import x, y, z

import hybridc as hc


def curl(v):
    return Matrix([v[2].diff(y) - v[1].diff(z), v[0].diff(z) - v[2].diff(x), v[1].diff(x) - v[0].diff(y)])


(sx, sy, sz), (cx, cy, cz) = ([f(pi * t) for t in (x, y, z)] for f in (sin, cos))
A = Matrix([cx * sy * sz, -2 * sx * cy * sz, sx * sy * cz])
exact = {"H": curl(A), "curl_H": curl(curl(A)), "A": A, "div_A": 0}

k, sizes, errors = 1, (4, 8), []
magnetostatics = hc.compile(Path(__file__).with_name("magnetostatics_ddr.py"), k=k)
for n in sizes:
    mesh = hc.meshes.extrude(hc.meshes.voronoi_square(n), n)
    solution = magnetostatics.Solver(mesh).solve(J=exact["curl_H"])
    errors.append([solution[name].l2_error(value) for name, value in exact.items()])
    print(f"{mesh.num_cells} cells: error {np.linalg.norm(errors[-1]):.3e} in H, curl H, A and div A together")
rate = np.log2(np.divide(*np.linalg.norm(errors, axis=1)))
print(f"Rate {rate:.2f}, in theory {k + 1}")
solution.write("magnetostatics_ddr.vtu")

if find_spec("matplotlib"):
    solution["H"].plot().figure.savefig("magnetostatics_ddr.png")
