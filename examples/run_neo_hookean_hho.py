"""A rubber bush whose shaft is turned by 60 degrees in four load steps, with Newton's residuals."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

rubber = hc.compile(Path(__file__).with_name("neo_hookean_hho.py"), dim=2, k=1)

rings, spokes = 12, 64
points = np.outer(np.geomspace(0.4, 1, rings + 1), np.exp(2j * np.pi * np.arange(spokes) / spokes)).ravel()
number = np.arange(len(points)).reshape(rings + 1, spokes)
ahead = np.roll(number, -1, axis=1)
loops = np.stack([number[:-1], number[1:], ahead[1:], ahead[:-1]], axis=-1).reshape(-1, 4)
mesh = hc.Mesh.from_polygons(np.column_stack([points.real, points.imag]), loops)


def shaft_turned(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return lambda x: (np.array([[c, -s], [s, c]]) @ x - x) * (np.hypot(*x) < 0.7)


solver, solution = rubber.Solver(mesh), None
for degrees in (15, 30, 45, 60):
    solution = solver.solve(solution, f=0, g=shaft_turned(degrees), lam=10, mu=1)  # starts from the last solution
    residuals = solution.info.residual_history
    print(f"{degrees} degrees: energy {solution['energy']:.4f}, residuals", *(f"{r:.1e}" for r in residuals))
solution.write("neo_hookean_hho.vtu")

if find_spec("matplotlib"):
    deformed = mesh.transformed(lambda x: x + solution["u"](x))
    deformed.plot(solution["energy"].per_cell / mesh.cell_volumes, cmap="YlOrRd").figure.savefig("neo_hookean_hho.png")
