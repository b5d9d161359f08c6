"""A thick steel cylinder under inner pressure: loading and unloading with hardening, then the limit without it."""

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

inner, outer = 0.1, 0.2  # metres and pascals
bore = [inner + 0.002, 0.001]
steel = {"mu": 80e9, "bulk": 175e9, "sigma_y": 240e6}
limit = 2 * steel["sigma_y"] * np.log(outer / inner) / np.sqrt(3)

square = hc.meshes.voronoi_square(12)
ring = square.transformed(
    lambda x: (inner + (outer - inner) * x[0]) * np.array([np.cos(np.pi / 2 * x[1]), np.sin(np.pi / 2 * x[1])])
)
tags = {"loaded": "left", "left": "top", "bottom": "bottom"}
ends = {name: ring.facet_vertices.take(ring.facets_tagged(old)).tolist() for name, old in tags.items()}
mesh = hc.Mesh.from_polygons(ring.points, ring.faces(2, 0).tolist(), facet_tags=ends)
solver = hc.compile(Path(__file__).with_name("plasticity_hho.py"), dim=2, k=1).Solver(mesh, newton_iterations=15)


def step(last, pressure, **hardening):
    """The next solution starts from the last one, and takes over its states."""
    states = {name: last[name] for name in ("plastic", "p")} if last else {}
    return solver.solve(last, pressure=pressure, **steel, **hardening, **states)


path, solutions = limit * np.array([0.5, 0.7, 0.85, 0.95, 1.03, 1.1, 0.5, 0]), [None]
for pressure in path:
    solutions.append(step(solutions[-1], pressure, saturation=100e6, rate=200, H=1e9))
loaded, unloaded = solutions[6], solutions[-1]
print("Newton's residuals at the peak:", " ".join(f"{each:.0e}" for each in loaded.info.residual_history))
hoop = unloaded["stress"](bore)[1, 1]
print(f"After unloading, a hoop stress of {hoop / 1e6:.0f} MPa is left at the bore")
unloaded.write("plasticity_hho.vtu")

last, carried, failed = None, 0.0, 1.3 * limit
for _ in range(8):  # bisection: past the limit, the wall gives way or there is no equilibrium
    pressure = (carried + failed) / 2
    with suppress(hc.SolveError):
        trial = step(last, pressure)
        if trial["u"](bore)[0] < 0.02 * inner:
            last, carried = trial, pressure
    failed = failed if carried == pressure else pressure
print(f"Without hardening it carries {carried / 1e6:.1f} MPa; the limit is {limit / 1e6:.1f} MPa")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    left.plot([0, *(1e3 * each["u"](bore)[0] for each in solutions[1:])], [0, *path / 1e6], "o-")
    left.set(xlabel="Displacement of the bore, mm", ylabel="Pressure, MPa")
    unloaded["p"].plot(ax=right, edges=True)
    figure.savefig("plasticity_hho.png")
