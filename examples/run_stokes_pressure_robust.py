"""At viscosity 1e-6, the velocity's error under ever larger pressures, beside that of the standard method."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from stokes_pressure_robust import manufactured
from sympy import Matrix, exp, sin
from sympy.abc import x, y

import hybridc as hc

stream = sin(4 * x) * sin(3 * y) * exp(y) / 8
u, nu = Matrix([stream.diff(y), -stream.diff(x)]), 1e-6
robust = hc.compile(Path(__file__).with_name("stokes_pressure_robust.py"), dim=2, k=1)
standard = hc.compile(
    Path(__file__).with_name("stokes_hho.py"), dim=2, k=1
)  # its viscosity is 1, so f is divided by nu

mesh, errors = hc.meshes.unit_square(16), []
for size in (0, 1, 100):
    data = manufactured(u, size * sin(3 * x + y), nu)
    solutions = robust.Solver(mesh).solve(**data), standard.Solver(mesh).solve(f=data["f"] / nu, g=u)
    errors.append([solution["u"].l2_error(u) for solution in solutions])
    print(
        f"Pressure of size {size}: velocity error {errors[-1][0]:.6e}, and {errors[-1][1]:.1e} by the standard method"
    )
rate = np.log2(errors[-1][0] / robust.Solver(hc.meshes.unit_square(32)).solve(**data)["u"].l2_error(u))
print(f"Rate {rate:.2f}, in theory 3")
solutions[0].write("stokes_pressure_robust.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for ax, solution, title in zip(axes, solutions, ("Pressure-robust", "Standard")):
        solution["u"].plot(ax=ax, edges=False)
        ax.set_title(title)
    figure.savefig("stokes_pressure_robust.png")
