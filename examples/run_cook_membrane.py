"""Cook's membrane on polygons, in plane stress and in nearly incompressible plane strain."""

from importlib.util import find_spec
from pathlib import Path

import hybridc as hc

elasticity = hc.compile(Path(__file__).with_name("cook_membrane.py"), dim=2, k=1)

mesh = hc.meshes.voronoi_square(24).transformed(lambda x: [48 * x[0], 44 * x[0] + (44 - 28 * x[0]) * x[1]])
for _ in range(6):  # the stress is singular at the upper clamped corner
    mesh = hc.meshes.refine(mesh, ((mesh.cell_centroids - [0, 44]) ** 2).sum(axis=1) < 4 * mesh.cell_diameters**2)
solver = elasticity.Solver(mesh)

E, nu = 1, 1 / 3
cases = {
    "plane stress": ({"lam": E * nu / (1 - nu**2), "mu": E / (2 + 2 * nu)}, 23.97),
    "plane strain": ({"lam": 7500, "mu": 0.375}, 16.43),
}
deflections = {}
for name, (material, published) in cases.items():
    solution = solver.solve(traction=[0, 1 / 16], **material)
    deflections[name] = solution["u"]([48, 52])[1]
    print(f"{name}: the deflection at (48, 52) is {deflections[name]:.3f}, published {published}")
solution.write("cook_membrane.vtu")

if find_spec("matplotlib"):
    ax = solution["stress"].plot(component=(0, 0), cmap="RdBu_r", vmin=-0.2, vmax=0.2, edges=True)
    ax.figure.savefig("cook_membrane.png")
