"""A rotating flow at Péclet number 1e6: the rate for a smooth solution, then a band carried round from the inflow."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import exp, sin
from sympy.abc import x, y

import hybridc as hc

transport = hc.compile(Path(__file__).with_name("advection_diffusion_hho.py"), dim=2, k=1)
b, kappa = [-y, x], 1e-6

u = exp(x) * sin(4 * y + x)
f = b[0] * u.diff(x) + b[1] * u.diff(y) - kappa * (u.diff(x, 2) + u.diff(y, 2))
solvers = [transport.Solver(hc.meshes.voronoi_square(n)) for n in (32, 64)]
coarse, fine = (solver.solve(f=f, g=u, b=b, kappa=kappa)["u"].l2_error(u) for solver in solvers)
rate = np.log2(coarse / fine)
print(f"L2 error {fine:.2e}, rate {rate:.2f}, in theory at least 1.5")

# The band meets the value 0 where it leaves, in a layer far thinner than any cell.
band = solvers[-1].solve(f=0, g=lambda p: 1.0 * (abs(p[0] - 0.55) < 0.2) * (p[1] < 0.5), b=b, kappa=kappa)
means = band["u"].integrate(per_cell=True) / band.mesh.cell_volumes
print(f"The band's cell means lie between {means.min():.3f} and {means.max():.3f}; the exact bounds are 0 and 1")
band.write("advection_diffusion_hho.vtu")

if find_spec("matplotlib"):
    band["u"].plot(edges=False).figure.savefig("advection_diffusion_hho.png")
