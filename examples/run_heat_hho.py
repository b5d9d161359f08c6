"""A hot spot that circles in a square: BDF2's order in time, and a series of files for ParaView."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import cos, exp, lambdify, pi, sin
from sympy.abc import t, x, y

import hybridc as hc

heat = hc.compile(Path(__file__).with_name("heat_hho.py"), dim=2, k=2)
mesh = hc.meshes.voronoi_square(24)

u = exp(-10 * ((x - 0.5 - cos(2 * pi * t) / 4) ** 2 + (y - 0.5 - sin(2 * pi * t) / 4) ** 2))
source = lambdify([(x, y), t], u.diff(t) - u.diff(x, 2) - u.diff(y, 2))
exact = lambdify([(x, y), t], u)


def at(function, time):
    return lambda points: function(points, time)


def march(steps, end=0.75):
    solver, dt = heat.Solver(mesh), end / steps
    oldT = oldF = olderT = at(exact, 0)
    for step in range(1, steps + 1):
        first = float(step == 1)
        f, g = at(source, (step - first / 3) * dt), at(exact, step * dt)
        solution = solver.solve(f=f, g=g, dt=dt, first=first, oldT=oldT, oldF=oldF, olderT=olderT)
        oldT, oldF, olderT = solution["uT"], solution["uF"], oldT
        yield step * dt, solution


coarse, fine = list(march(15)), list(march(30))
errors = [max(solution["u"].l2_error(at(exact, time)) for time, solution in run) for run in (coarse, fine)]
order = np.log2(errors[0] / errors[1])
factorisations = sum(not solution.info.reused_factors for _, solution in fine)
print(f"Largest L2 error {errors[1]:.2e}, order in time {order:.2f}")
print(f"{len(fine)} steps took {factorisations} factorisation")

series = hc.Series("heat_hho.pvd")
for time, solution in coarse:
    series.write(solution, time)

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    for ax, (time, solution) in zip(axes, coarse[4::5]):
        solution["u"].plot(ax=ax, cmap="inferno", vmin=0, vmax=1, edges=False, colorbar=False)
        ax.set_title(f"t = {time:.2f}")
        ax.set_axis_off()
    figure.savefig("heat_hho.png")
