"""Rates with a fracture across a square and a cube, then flow through crossing channels and past a barrier."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import Piecewise, cos, exp, sin
from sympy.abc import x, y, z

import hybridc as hc

form_file = Path(__file__).with_name("fractured_darcy_hho.py")

# The jump of this profile at x = 1/2 is its mean slope, as the law of the fracture there asks.
profile = Piecewise((exp(x - 0.5) - 1, x < 0.5), (2 * sin(x - 0.5) + 1.5, True))
rates = {}
for dim, sizes in ((2, (16, 32)), (3, (4, 8))):
    wave = cos(2 * y - 1) * (cos(z) if dim == 3 else 1)
    p, laplacian = profile * wave, sum(wave.diff(t, 2) for t in (y, z))
    in_fracture = (1.5 / 2 - 1 / 12) * wave
    data = {"f": -profile.diff(x, 2) * wave - profile * laplacian, "g": p, "g_fracture": in_fracture}
    data["f_fracture"] = -(1.5 / 2 - 1 / 12) * laplacian - wave
    darcy, errors = hc.compile(form_file, dim=dim, k=1), []
    for n in sizes:
        mesh = hc.meshes.unit_square(n)
        mesh.tag_facets("fractures", lambda point: abs(point[0] - 0.5) < 1e-9)
        mesh = hc.meshes.dual(mesh) if dim == 2 else hc.meshes.extrude(hc.meshes.dual(mesh), n)
        errors.append(darcy.Solver(mesh).solve(**data)["p"].l2_error(p))
    rates[dim] = np.log2(errors[0] / errors[1])
    print(f"{dim}D: error {errors[1]:.2e}, rate {rates[dim]:.2f}, in theory 3")


def segment(axis, at, start, end):
    return lambda point: (abs(point[axis] - at) < 1e-9) & (start < point[1 - axis]) & (point[1 - axis] < end)


mesh = hc.meshes.unit_square(32)
channels, barrier = [segment(1, 0.5, 0, 0.75), segment(0, 0.25, 0.125, 0.875)], segment(0, 0.875, 0.25, 1)
mesh.tag_facets("channels", lambda point: channels[0](point) | channels[1](point))
mesh.tag_facets("barrier", barrier)
mesh.tag_facets("fractures", np.union1d(mesh.facets_tagged("channels"), mesh.facets_tagged("barrier")))
permeability = {"channels": 1e4, "barrier": 1e-4}
network = hc.compile(form_file, dim=2, k=1, walls=("left", "right")).Solver(hc.meshes.dual(mesh))
flow = network.solve(g=1 - x, g_fracture=1 - x, aperture=1e-3, along=permeability, across=permeability)
drops = {"along the channel": ([0.05, 0.49], [0.7, 0.49]), "across the barrier": ([0.87, 0.8], [0.88, 0.8])}
drops = {name: flow["p"](a) - flow["p"](b) for name, (a, b) in drops.items()}
print("The pressure falls by", " and by ".join(f"{drop:.3f} {name}" for name, drop in drops.items()))
flow.write("fractured_darcy_hho.vtu")

if find_spec("matplotlib"):
    flow["p"].plot(edges=True).figure.savefig("fractured_darcy_hho.png")
