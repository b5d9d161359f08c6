"""The lowest resonances of an L-shaped cavity on polygons, and of a cube on Voronoi polyhedra."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

form_file = Path(__file__).with_name("maxwell_eigen_ddr.py")

square = hc.meshes.unit_square(16, "quad").transformed(lambda x: 2 * x - 1)
mesh = square.submesh((square.cell_centroids < 0).any(axis=1))
for _ in range(12):  # the first mode is unbounded at the corner
    mesh = hc.meshes.refine(mesh, np.linalg.norm(mesh.cell_centroids, axis=1) < 2 * mesh.cell_diameters)
values, modes = hc.compile(form_file, dim=2, k=1).Solver(mesh).eigenpairs(5)
published = np.array([1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979])
for value, exact in zip(values, published):
    print(f"L-shape: {value:.6f}, published {exact:.6f}")
modes[0].write("maxwell_eigen_ddr.vtu")

cube = hc.compile(form_file, dim=3, k=1).Solver(hc.meshes.random_voronoi(40, 3, lloyd=5))
multiples = cube.eigenpairs(6)[0] / np.pi**2
print("Cube, in units of pi^2:", multiples.round(4), "exact 2, 2, 2, 3, 3, 5")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    for ax, index in zip(axes, (0, 1, 4)):
        modes[index]["u"].plot(ax=ax, vmin=0, vmax=1.5, edges=index == 0, colorbar=False)
        ax.set_title(f"$\\lambda_{index + 1}$ = {values[index]:.5f}")
        ax.set_axis_off()
    figure.savefig("maxwell_eigen_ddr.png")
