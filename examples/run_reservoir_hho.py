"""Flow between two wells, on either side of a fault in a corner-point grid that this script writes first."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

MILLIDARCY, BAR, DAY = 9.869e-16, 1e5, 86400
NX, NY, NZ, WIDTH = 24, 16, 6, 50.0


def write_grid(path):
    """A dome of sand with a layer of shale that pinches out. The throw of the fault changes sign along it."""
    x, y = np.meshgrid(WIDTH * np.arange(NX + 1), WIDTH * np.arange(NY + 1))
    coord = np.stack([x, y, 0 * x + 1900, x + 40, y, 0 * x + 2200], axis=-1)  # the pillars lean
    i, j = ((np.arange(2 * count) + 1) // 2 for count in (NX, NY))  # the pillar of each corner of each cell
    x, y = np.meshgrid(i / NX, j / NY)
    top = 2050 - 40 * np.sin(np.pi * x) * np.sin(np.pi * y) + (np.arange(2 * NX) >= NX) * 50 * (y - 0.3)
    thickness = [np.maximum(12 * (0.7 - x), 0) if layer == 2 else 10 + 0 * x for layer in range(NZ)]
    levels = np.cumsum([top, *thickness], axis=0)
    permx = np.exp(np.random.default_rng(0).normal(np.log(200), 0.5, (NZ, NY, NX)))
    permx[2] = 0.1
    with open(path, "w") as file:
        file.write(f"SPECGRID\n{NX} {NY} {NZ} 1 F /\n")
        for keyword, values in (("COORD", coord), ("ZCORN", levels.repeat(2, axis=0)[1:-1]), ("PERMX", permx)):
            np.savetxt(file, values.reshape(-1, 6), "%.3f", header=keyword, footer="/", comments="")
        file.write("COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n")


write_grid("reservoir.grdecl")
mesh = hc.read_mesh("reservoir.grdecl")
print(f"{mesh.num_cells} cells with up to {mesh.cell_facets.counts.max()} facets; {'; '.join(mesh.repairs)}")

data = mesh.cell_data
permeability = MILLIDARCY * np.column_stack([data["PERMX"], data["PERMY"], data["PERMZ"]])
injector, producer = ((data["I"] == i) & (data["J"] == j) for i, j in ((3, 3), (NX - 2, NY - 2)))
# Peaceman's index for a well of radius 0.1 m
index = 2 * np.pi * permeability[:, 0] * mesh.cell_volumes / WIDTH**2 / np.log(0.2 * WIDTH / 0.1)

darcy = hc.compile(Path(__file__).with_name("reservoir_hho.py"), dim=3, k=0)
solution = darcy.Solver(mesh).solve(
    permeability=permeability,
    viscosity=1e-3,
    well_index=index * (injector | producer),
    well_pressure=np.where(injector, 220 * BAR, 180 * BAR),
)
inflow, outflow = solution["inflow"].per_cell, solution["flux"].integrate(per_cell=True)
injected, produced = DAY * inflow[injector].sum(), -DAY * inflow[producer].sum()
imbalance = abs(outflow - inflow).max() * DAY / injected
print(f"Injected {injected:.1f} and produced {produced:.1f} cubic metres a day")
print(f"On each cell, outflow and inflow differ by at most {imbalance:.1e} of that")
solution.write("reservoir_hho.vtu")

if find_spec("matplotlib"):
    pressure = solution["p"].integrate(per_cell=True) / mesh.cell_volumes / BAR
    axes = mesh.plot(pressure, cmap="coolwarm", linewidth=0.15)
    axes.set_box_aspect((3, 2, 1), zoom=0.9)
    axes.invert_zaxis()  # z is depth
    axes.figure.savefig("reservoir_hho.png")
