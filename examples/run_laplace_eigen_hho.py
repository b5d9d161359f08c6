"""The first eigenvalues of the L-shaped membrane, on a mesh graded towards its corner."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

laplace = hc.compile(Path(__file__).with_name("laplace_eigen_hho.py"), dim=2, k=1)

square = hc.meshes.unit_square(48, "quad").transformed(lambda x: 2 * x - 1)
mesh = square.submesh((square.cell_centroids < 0).any(axis=1))
for _ in range(10):  # the first eigenfunction is singular at the origin
    mesh = hc.meshes.refine(mesh, np.linalg.norm(mesh.cell_centroids, axis=1) < 3 * mesh.cell_diameters)

values, modes = laplace.Solver(mesh).eigenpairs(20)
print(f"First eigenvalue {values[0]:.6f}, published 9.639724")
print(f"Third eigenvalue {values[2]:.6f}, exact {2 * np.pi**2:.6f}")
print(f"{(values < 100).sum()} eigenvalues lie below 100, published 19")
modes[0].write("laplace_eigen_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
    for ax, index in zip(axes, (0, 1, 2, 18)):
        modes[index]["u"].plot(ax=ax, cmap="RdBu_r", vmin=-1.4, vmax=1.4, edges=False, colorbar=False)
        ax.set_title(f"$\\lambda_{{{index + 1}}}$ = {values[index]:.4f}")
        ax.set_axis_off()
    figure.savefig("laplace_eigen_hho.png")
