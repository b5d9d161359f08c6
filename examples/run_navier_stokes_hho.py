"""Rates on Kovasznay's flow, then the Schäfer-Turek benchmark 2D-1: flow past a cylinder at Reynolds number 20."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay
from sympy import Matrix, cos, exp, integrate, pi, sin
from sympy.abc import x, y

import hybridc as hc

form_file = Path(__file__).with_name("navier_stokes_hho.py")

reynolds = 40
decay = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)
u = Matrix([1 - exp(decay * x) * cos(2 * pi * y), decay / (2 * pi) * exp(decay * x) * sin(2 * pi * y)])
p = (1 - exp(2 * decay * x)) / 2
p -= integrate(p, (x, -0.5, 1.5)) / 2

enclosed, guess, errors = hc.compile(form_file, dim=2, k=1), [1, 0], []
for n in (16, 32):
    box = hc.meshes.voronoi_square(n).transformed(lambda point: 2 * point - 0.5)
    solution = enclosed.Solver(box).solve({"uT": guess, "uF": guess}, f=0, g=u, nu=1 / reynolds)
    guess = solution["u"]  # Newton's method starts from the coarser mesh's velocity
    errors.append([solution["u"].l2_error(u), solution["u"].h1_error(u.jacobian([x, y])), solution["p"].l2_error(p)])
rates = np.log2(np.divide(*errors))
for name, error, rate, theory in zip(("velocity", "its gradient", "pressure"), errors[-1], rates, (3, 2, 2)):
    print(f"Kovasznay, {name}: error {error:.2e}, rate {rate:.2f}, in theory {theory}")


def channel_mesh(sides=160, rows=16):
    """Polygons around the points of a grid and of rings that close in on the cylinder."""
    centre, spacing, radius, rings = 0.2 + 0.2j, 0.41 / rows, 0.05, []
    while (step := 2 * np.pi * 0.05 / sides + 0.25 * (radius - 0.05)) < spacing:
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


solver = hc.compile(form_file, dim=2, k=1, channel=True).Solver(channel_mesh())
flow = solver.solve(f=0, g={"inlet": [1.2 * y * (0.41 - y) / 0.41**2, 0], ("walls", "obstacle"): 0}, nu=0.001)
drag, lift = 2 * flow["force"] / (0.2**2 * 0.1)  # the mean inflow is 0.2 and the diameter 0.1
pressure_difference = flow["p"]([0.15, 0.2]) - flow["p"]([0.25, 0.2])
print(f"Cylinder: {flow.mesh.num_cells} cells, {flow.info.newton_iterations} Newton steps")
print(f"Drag {drag:.4f}, accepted 5.57 to 5.59")
print(f"Lift {lift:.5f}, accepted 0.0104 to 0.0110")
print(f"Pressure difference {pressure_difference:.5f}, accepted 0.1172 to 0.1176")
flow.write("navier_stokes_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, (upper, lower) = plt.subplots(2, figsize=(9, 3.8), layout="constrained")
    flow["u"].plot(ax=upper, edges=False)
    flow["p"].plot(ax=lower, cmap="coolwarm", edges=True)
    figure.savefig("navier_stokes_hho.png")
