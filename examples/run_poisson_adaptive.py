"""Solve, estimate, mark and refine, for the corner singularity of the L-shape."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import atan2, pi, sin
from sympy.abc import x, y

import hybridc as hc

angle = atan2(y - x, x + y) + 3 * pi / 4  # from 0 to 3 pi / 2 across the domain
u = (x**2 + y**2) ** (1 / 3) * sin(2 * angle / 3)

square = hc.meshes.unit_square(6).transformed(lambda p: 2 * p - 1)
first_mesh = hc.meshes.dual(square.submesh((square.cell_centroids > 0).any(axis=1)))

histories, rates = {}, {}
for k in (1, 2):
    poisson = hc.compile(Path(__file__).with_name("poisson_adaptive.py"), dim=2, k=k)
    mesh, history = first_mesh, []
    while mesh.num_cells < 2500:
        solution = poisson.Solver(mesh).solve(f=0, g=u)
        squared = solution["squared_estimate"]
        history.append([solution.info.unknowns, solution["u"].h1_error([u.diff(x), u.diff(y)]), np.sqrt(squared)])
        mesh = hc.meshes.refine(mesh, hc.meshes.mark(squared.per_cell, 0.6))
    unknowns, errors, estimates = histories[k] = np.transpose(history)
    rates[k] = -np.polyfit(np.log(unknowns[-5:]), np.log(errors[-5:]), 1)[0]
    print(f"k = {k}: H1 error {errors[-1]:.2e}, estimate {estimates[-1]:.2e}, with {unknowns[-1]:.0f} unknowns")
    print(f"       rate in unknowns {rates[k]:.2f}; optimal {(k + 1) / 2}, with uniform refinement 1/3")
solution.write("poisson_adaptive.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    solution.mesh.plot(ax=left)
    for k, (unknowns, errors, estimates) in histories.items():
        right.loglog(unknowns, errors, f"C{k}.-", label=f"error, k = {k}: rate {rates[k]:.2f}")
        right.loglog(unknowns, estimates, f"C{k}:", label=f"estimate, k = {k}")
    right.set_xlabel("unknowns")
    right.legend()
    figure.savefig("poisson_adaptive.png")
