"""A standing wave by explicit and by implicit steps, from one form. Then a pulse that a slow disc focuses."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import cos, exp, pi, sqrt
from sympy.abc import t, x, y

import hybridc as hc

waves = hc.compile(Path(__file__).with_name("waves_hho.py"), dim=2, k=2)

p, rates = cos(pi * x) * cos(pi * y) * cos(sqrt(2) * pi * t), {}
for name, scheme, courant in (("explicit", hc.schemes.RK, 0.08), ("implicit", hc.schemes.DIRK, 0.5)):
    errors = []
    for n in (6, 12):
        solver = waves.Solver(hc.meshes.unit_square(n, "quad"))
        (end,) = solver.steps({"pT": p}, [0, 0.5], scheme(4, dt=courant / n))
        errors.append(end["p"].l2_error(p.subs(t, 0.5)))
    rates[name] = np.log2(errors[0] / errors[1])
    print(f"{name}: {end.info.steps} steps, error {errors[1]:.2e}, rate {rates[name]:.2f}, in theory 3")

mesh = hc.meshes.voronoi_square(36)
speed = np.where(np.hypot(*(mesh.cell_centroids - [0.5, 0.5]).T) < 0.2, 0.6, 1.0)
pulse = exp(-400 * (x - 0.15) ** 2)
run = waves.Solver(mesh).steps(
    {"pT": pulse, "v": [pulse, 0]}, [0, 0.25, 0.5, 0.75], hc.schemes.DIRK(4, dt=0.02), c=speed
)
solutions = list(run)
print("Energy:", *(f"{solution['energy']:.5f}" for solution in solutions))
solutions[-1].write("waves_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    for ax, solution in zip(axes, solutions):
        solution["p"].plot(ax=ax, cmap="RdBu_r", vmin=-1.2, vmax=1.2, edges=False, colorbar=False)
        ax.add_patch(plt.Circle((0.5, 0.5), 0.2, fill=False, linewidth=0.5))
        ax.set(title=f"t = {solution.t}", xticks=[], yticks=[])
    figure.savefig("waves_hho.png")
