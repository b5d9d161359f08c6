"""The rate for a plane wave with an impedance condition, then scattering by a disk inside a perfectly matched layer."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import sympy
from scipy.special import hankel1, jv

import hybridc as hc

form_file, kappa = Path(__file__).with_name("helmholtz_hho.py"), 20.0

wave = sympy.exp(sympy.I * kappa * (0.6 * sympy.Symbol("x") + 0.8 * sympy.Symbol("y")))
impedance = hc.compile(form_file, dim=2, k=2)
solutions = (impedance.Solver(hc.meshes.voronoi_square(n)).solve(g=wave, kappa=kappa) for n in (16, 32))
errors = [solution["u"].l2_error(wave) for solution in solutions]
rate = np.log2(errors[0] / errors[1])
print(f"Plane wave: error {errors[1]:.2e}, rate {rate:.2f}, in theory 4")

# Rings from a circle of radius 0.2 to the square [-1, 1]^2, whose outer 0.3 is the layer.
radius, sides, rings = 0.2, 160, 24
circle = np.exp(2j * np.pi * np.arange(sides) / sides)
square, share = circle / np.maximum(abs(circle.real), abs(circle.imag)), np.linspace(0, 1, rings + 1)[:, None]
points = ((1 - share) * radius * circle + share * square).view(float).reshape(-1, 2)
corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
cells = [[(i + a) * sides + (j + b) % sides for a, b in corners] for i in range(rings) for j in range(sides)]
mesh = hc.Mesh.from_polygons(points, cells)


def stretch(x):
    return 1 + 3j * (np.maximum(abs(x) - 0.7, 0) / 0.3) ** 2


def on_walls(x):  # the scattered wave cancels the incoming one on the disk
    return -np.exp(1j * kappa * x[0]) * (np.hypot(*x) < 0.5)


scattered = (
    hc.compile(form_file, dim=2, k=2, scattering=True).Solver(mesh).solve(g=on_walls, kappa=kappa, stretch=stretch)
)
m, angles = np.arange(-30, 31)[:, None], np.linspace(0, 2 * np.pi, 50)
series = -(
    1j**m * jv(m, kappa * radius) / hankel1(m, kappa * radius) * hankel1(m, kappa * 0.6) * np.exp(1j * m * angles)
)
difference = abs(scattered["u"](0.6 * np.array([np.cos(angles), np.sin(angles)])) - series.sum(axis=0)).max()
print(f"Disk: the scattered wave differs from Mie's series by at most {difference:.1e} on a circle around it")
scattered.write("helmholtz_hho.vtu", subdivisions=2)

if find_spec("matplotlib"):
    scattered["u"].real.plot(cmap="RdBu_r", edges=False).figure.savefig("helmholtz_hho.png")
