"""Errors and rates of conforming virtual elements on random Voronoi cells."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import cos, sin
from sympy.abc import x, y

import hybridc as hc

u = sin(5 * x + 1) * cos(4 * y)
meshes = [hc.meshes.random_voronoi(n**2, 2, lloyd=2) for n in (8, 24, 48)]

rates = {}
for k in (1, 2, 3):
    poisson = hc.compile(Path(__file__).with_name("poisson_vem.py"), dim=2, k=k)
    solutions = [poisson.Solver(mesh).solve(f=41 * u, g=u) for mesh in meshes]
    errors = np.array([[s["u"].l2_error(u), s["u"].h1_error([u.diff(x), u.diff(y)])] for s in solutions])
    rates[k] = np.log2(errors[-2] / errors[-1])
    for norm, error, rate, theory in zip(("L2", "H1"), errors[-1], rates[k], (k + 1, k)):
        print(f"k = {k}: {norm} error {error:.2e}, rate {rate:.2f}, in theory {theory}")
solutions[0].write("poisson_vem.vtu", subdivisions=3)

if find_spec("matplotlib"):
    solutions[0]["u"].plot(cmap="RdBu_r", edges=True).figure.savefig("poisson_vem.png")
