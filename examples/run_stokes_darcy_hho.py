"""Rates for a flow that enters and leaves a porous bed, which fills the lower half of a square."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import Matrix, Rational, cos, exp, sin
from sympy.abc import x, y

import hybridc as hc

# With nu = K = alpha = 1, these meet all three conditions at y = 1/2.
height = y - Rational(1, 2)
stream, pore = sin(3 * x) * (1 + height - 4 * height**2), cos(3 * x) * exp(3 * height)
u, p = Matrix([stream.diff(y), -stream.diff(x)]), cos(3 * x) * (-5 + height)
f = Matrix([p]).jacobian([x, y]).T - u.diff(x, 2) - u.diff(y, 2)
exact = {"u": {"fluid": u, "porous": [-pore.diff(x), -pore.diff(y)]}, "p": {"fluid": p, "porous": pore}}

coupled, errors = hc.compile(Path(__file__).with_name("stokes_darcy_hho.py"), dim=2, k=1), []
for n in (16, 32):
    triangles = hc.meshes.unit_square(n)
    triangles.tag_cells("fluid", lambda point: point[1] > 0.5)
    triangles.tag_cells("porous", lambda point: point[1] < 0.5)
    solution = coupled.Solver(hc.meshes.dual(triangles)).solve(f=f, g=u, g_pore=pore)
    errors.append([solution[name].l2_error(value) for name, value in exact.items()])
rates = np.log2(np.divide(*errors))
for name, error, rate in zip(("Velocity", "Pressure"), errors[-1], rates):
    print(f"{name}: error {error:.2e}, rate {rate:.2f}, in theory 2")
print(f"{solution.info.unknowns} unknowns on {solution.mesh.num_cells} cells")
solution.write("stokes_darcy_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    solution["u"].plot(ax=left, edges=False)
    solution["p"].plot(ax=right, cmap="coolwarm", edges=True)
    figure.savefig("stokes_darcy_hho.png")
