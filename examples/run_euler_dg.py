"""An isentropic vortex drifts through a periodic box of polygons: the order of DG, and what it conserves."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

SIDE, END, GAMMA = 14, 2.0, 1.4


def vortex(time):
    def conserved(x):
        offset = (x - time) % SIDE - SIDE / 2  # it drifts with the velocity (1, 1)
        swirl = 5 / (2 * np.pi) * np.exp((1 - (offset**2).sum(axis=0)) / 2)
        u = 1 + swirl * np.array([-offset[1], offset[0]])
        density = (1 - (GAMMA - 1) / (2 * GAMMA) * swirl**2) ** (1 / (GAMMA - 1))
        return [density, *(density * u), density**GAMMA / (GAMMA - 1) + density * (u**2).sum(axis=0) / 2]

    return conserved


k, errors = 1, []
euler = hc.compile(Path(__file__).with_name("euler_dg.py"), dim=2, k=k)
for n in (32, 64):
    mesh = hc.meshes.voronoi_square(n).transformed(lambda x: SIDE * x)
    mesh = mesh.periodic("left", "right").periodic("bottom", "top")
    scheme = hc.schemes.RK(3, dt=0.1 * SIDE / n / (2 * k + 1))
    first, last = euler.Solver(mesh).steps({"w": vortex(0)}, [0, 0.01, END], scheme)
    errors.append(last["w"].l2_error(vortex(END)))
rate, drift = np.log2(errors[0] / errors[1]), np.abs(last["totals"] / first["totals"] - 1).max()
print(f"L2 error {errors[1]:.2e} after {last.info.steps} steps, rate {rate:.2f}, in theory {k + 1}")
print(f"Mass, momentum and energy: {last['totals']}, with a relative change of {drift:.0e}")
last.write("euler_dg.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for ax, solution in zip(axes, (first, last)):
        solution["density"].plot(ax=ax, edges=False, vmin=0.5, vmax=1)
        ax.set_title(f"Density at t = {solution.t:g}")
    figure.savefig("euler_dg.png")
