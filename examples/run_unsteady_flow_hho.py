"""The Schäfer-Turek benchmark 2D-3: the flow past a cylinder swells to Reynolds number 100, sheds vortices and dies.

This is a coarse run. benchmarks/cylinder.py calls `simulate` with a finer mesh and step.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay
from sympy import pi, sin
from sympy.abc import t, y

import hybridc as hc


def channel_mesh(sides, rows):
    """Polygons around the points of a grid and of rings that close in on the cylinder."""
    centre, spacing, radius, rings = 0.2 + 0.2j, 0.41 / rows, 0.05, []
    while (step := 2 * np.pi * 0.05 / sides + 0.3 * (radius - 0.05)) < spacing and radius < 0.2 - spacing / 2:
        count = round(2 * np.pi * radius / step)
        rings.append(centre + radius * np.exp(2j * np.pi * np.arange(count) / count))
        radius += step
    grid = np.add.outer(np.linspace(0, 2.2, round(2.2 / spacing)), np.linspace(0, 0.41j, rows + 1)).ravel()
    points = np.concatenate([*rings, grid[abs(grid - centre) > radius - spacing / 3]]).view(float).reshape(-1, 2)
    triangles = Delaunay(points).simplices
    mesh = hc.Mesh.from_polygons(points, triangles[triangles.max(axis=1) >= sides])  # the rest fill the cylinder
    mesh.tag_facets("inlet", lambda point: point[0] < 1e-9)
    mesh.tag_facets("outlet", lambda point: point[0] > 2.2 - 1e-9)
    mesh.tag_facets("walls", lambda point: abs(point[1] - 0.205) > 0.205 - 1e-9)
    mesh.tag_facets("obstacle", lambda point: np.hypot(*(point - 0.2)) < 0.05)
    return hc.meshes.dual(mesh)


def simulate(k, sides, rows, dt, end=8.0):
    """The times, the coefficients of drag and lift at each, and the flow at t = 6."""
    form = hc.compile(Path(__file__).with_name("unsteady_flow_hho.py"), dim=2, k=k)
    solver = form.Solver(channel_mesh(sides, rows), newton_tolerance=1e-5)
    g = {"inlet": [6 * sin(pi * t / 8) * y * (0.41 - y) / 0.41**2, 0], ("walls", "obstacle"): 0}
    times, forces, shown = np.linspace(0, end, round(end / dt) + 1), [], None
    for flow in solver.steps({}, times, hc.schemes.BDF(3, dt=dt), g=g, nu=0.001):
        forces.append(20 * flow["force"])  # the mean inflow reaches 1, and the diameter is 0.1
        shown = flow if flow.t <= 6 else shown
    print(f"{flow.info.unknowns} unknowns, {flow.info.steps} steps, {flow.info.factorisations} factorisations")
    return times[1:], *np.transpose(forces), shown


def report(times, drag, lift, flow):
    print(f"Largest drag {drag.max():.4f} at t = {times[drag.argmax()]:.3f}; published 2.9509 at 3.936")
    print(f"Largest lift {lift.max():.4f} at t = {times[lift.argmax()]:.3f}; published 0.4780 at 5.693")
    flow.write("unsteady_flow_hho.vtu")
    if find_spec("matplotlib"):
        import matplotlib.pyplot as plt

        figure, axes = plt.subplot_mosaic("uu;dl", figsize=(9, 4), layout="constrained")
        flow["u"].plot(ax=axes["u"], edges=False)
        for ax, values, name in ((axes["d"], drag, "Drag"), (axes["l"], lift, "Lift")):
            ax.plot(times, values)
            ax.set(xlabel="t", ylabel=name)
        figure.savefig("unsteady_flow_hho.png")


if __name__ == "__main__":
    times, drag, lift, flow = simulate(k=2, sides=24, rows=7, dt=0.025, end=6)
    report(times, drag, lift, flow)
