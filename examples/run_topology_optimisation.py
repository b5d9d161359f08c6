"""The stiffest cantilever that fills 40% of a box of Voronoi cells, by the optimality criteria method."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import hybridc as hc

mesh = hc.meshes.random_voronoi(2500, 2, seed=0, lloyd=5).transformed(lambda x: [2 * x[0], x[1]])
mesh.tag_facets("support", lambda x: x[0] < 1e-9)
mesh.tag_facets("loaded", lambda x: (x[0] > 2 - 1e-9) & (abs(x[1] - 0.5) < 0.06))
solver = hc.compile(Path(__file__).with_name("topology_optimisation.py"), dim=2, k=1).Solver(mesh)

# The density is a weighted mean of the design over a small disc, which sets the width of the thinnest bars.
radius, fraction, volumes, tree = 0.06, 0.4, mesh.cell_volumes, KDTree(mesh.cell_centroids)
weights = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
weights.data = (radius - weights.data) * volumes[weights.col]
weights.data /= np.bincount(weights.row, weights.data)[weights.row]
costs = weights.T @ volumes

design, history = np.full(mesh.num_cells, fraction), []
for _ in range(40):
    solution = solver.solve(rho=weights @ design, load=[0, -1])
    gains = np.maximum(-(weights.T @ solution.gradient("compliance", "rho")), 0)
    history.append(solution["compliance"])
    low, high = 0.0, (gains / costs).max()
    while high - low > 1e-9 * high:  # find the price of material at which the budget is just spent
        price = (low + high) / 2
        trial = np.clip(design * np.sqrt(gains / costs / price), design - 0.2, design + 0.2).clip(0, 1)
        low, high = (price, high) if costs @ trial > fraction * volumes.sum() else (low, price)
    design = trial

print(f"{mesh.num_cells} cells; the compliance falls from {history[0]:.3f} to {history[-1]:.3f}")
print(f"Share of the volume: {solution['density'].integrate() / volumes.sum():.4f}")
solution.write("topology_optimisation.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    solution["density"].plot(ax=ax, cmap="Greys", vmin=0, vmax=1, edges=False, colorbar=False)
    ax.set_axis_off()
    figure.savefig("topology_optimisation.png")
