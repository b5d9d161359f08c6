"""Poisson's equation on a periodic square and a periodic cube: errors and rates."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import cos, pi, sin
from sympy.abc import x, y, z

import hybridc as hc


def periodic_box(n, dim):
    square = hc.meshes.voronoi_square(n)
    box = square if dim == 2 else hc.meshes.extrude(square, n).periodic("front", "back")
    return box.periodic("left", "right").periodic("bottom", "top")


wave = sin(2 * pi * (x + y) + 1) + cos(2 * pi * x - 2) * sin(2 * pi * y + 1)
solutions, rates = {}, {}
for dim, u, sizes in ((2, wave, (16, 32)), (3, wave * cos(2 * pi * z + 1), (5, 10))):
    poisson = hc.compile(Path(__file__).with_name("poisson_periodic.py"), dim=dim, k=1)
    solutions[dim] = [poisson.Solver(periodic_box(n, dim)).solve(f=4 * dim * pi**2 * u) for n in sizes]
    coarse, fine = (solution["u"].l2_error(u) for solution in solutions[dim])
    rates[dim] = np.log2(coarse / fine)
    print(f"{dim}D: L2 error {fine:.2e}, rate {rates[dim]:.2f}, in theory 3")
solutions[3][-1].write("poisson_periodic.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(8, 3.6), layout="constrained")
    solutions[2][0]["u"].plot(ax=figure.add_subplot(121), cmap="RdBu_r")
    solutions[3][0]["u"].plot(ax=figure.add_subplot(122, projection="3d"), cmap="RdBu_r", colorbar=False)
    figure.savefig("poisson_periodic.png")
