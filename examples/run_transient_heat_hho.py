"""A hot spot that circles in a square: the orders of three schemes on one form, and steps that choose themselves."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import cos, exp, pi, sin
from sympy.abc import t, x, y

import hybridc as hc

heat = hc.compile(Path(__file__).with_name("transient_heat_hho.py"), dim=2, k=3)
solver = heat.Solver(hc.meshes.voronoi_square(14))

u = exp(-10 * ((x - 0.5 - cos(2 * pi * t) / 4) ** 2 + (y - 0.5 - sin(2 * pi * t) / 4) ** 2))
data = {"f": u.diff(t) - u.diff(x, 2) - u.diff(y, 2), "g": u}


def at_the_end(scheme):
    (solution,) = solver.steps({"uT": u}, [0, 0.75], scheme, **data)
    return solution


reference, orders = at_the_end(hc.schemes.DIRK(4, dt=0.75 / 64))["u"], {}
for kind, order, steps in ((hc.schemes.BDF, 2, 32), (hc.schemes.BDF, 3, 32), (hc.schemes.DIRK, 4, 8)):
    coarse, fine = (at_the_end(kind(order, dt=0.75 / n)) for n in (steps, 2 * steps))
    name, errors = f"{kind.__name__}({order})", [each["u"].l2_error(reference) for each in (coarse, fine)]
    orders[name] = np.log2(errors[0] / errors[1])
    print(f"{name}: error {errors[1]:.1e}, order {orders[name]:.2f}, {fine.info.factorisations} factorisation")

series, solutions = hc.Series("transient_heat_hho.pvd"), []
for solution in solver.steps({"uT": u}, [0, 0.25, 0.5, 0.75], hc.schemes.DIRK(3, tolerance=1e-4), **data):
    series.write(solution, solution.t)
    solutions.append(solution)
error = solution["u"].l2_error(u.subs(t, 0.75))
print(f"With a tolerance of 1e-4: {solution.info.steps} steps, error {error:.1e}")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    for ax, solution in zip(axes, solutions):
        solution["u"].plot(ax=ax, cmap="inferno", vmin=0, vmax=1, colorbar=False)
        ax.set_title(f"t = {solution.t}")
        ax.set_axis_off()
    figure.savefig("transient_heat_hho.png")
