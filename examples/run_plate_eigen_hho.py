"""The first modes of the clamped unit square, on hexagons."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

published, errors = np.array([1294.93397959, 5386.65658, 5386.65658]), []
plate = hc.compile(Path(__file__).with_name("plate_eigen_hho.py"), k=1)
for n in (16, 32):
    values, modes = plate.Solver(hc.meshes.voronoi_square(n)).eigenpairs(6)
    errors.append(abs(values[:3] - published))
rates = np.log2(np.divide(*errors))
for value, exact, rate in zip(values, published, rates):
    print(f"{value:.3f}, published {exact:.3f}; rate {rate:.2f}, in theory 4")
modes[0].write("plate_eigen_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
    for ax, index in zip(axes, (0, 1, 3, 5)):
        modes[index]["u"].plot(ax=ax, cmap="RdBu_r", vmin=-2.6, vmax=2.6, edges=False, colorbar=False)
        ax.set_title(f"$\\lambda_{index + 1}$ = {values[index]:.1f}")
        ax.set_axis_off()
    figure.savefig("plate_eigen_hho.png")
