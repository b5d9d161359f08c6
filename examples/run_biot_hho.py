"""Terzaghi's consolidation of ten metres of clay under a sudden load, in SI units, from a second to three months."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hybridc as hc

biot = hc.compile(Path(__file__).with_name("biot_hho.py"), dim=2, k=1)

height, load = 10.0, 1e5  # m, Pa
clay = {"lam": 8e6, "mu": 4e6, "alpha": 1.0, "storage": 2e-10, "mobility": 1e-12}  # Pa, Pa, 1, 1/Pa, m^2/(Pa s)
mesh = hc.meshes.unit_square(40, "quad").transformed(lambda x: [2 * x[0], height * x[1]])
mesh = mesh.submesh(mesh.cell_centroids[:, 0] < 0.2)
mesh.tag_facets("base", lambda x: x[1] < 1e-9)
mesh.tag_facets("drain", lambda x: x[1] > height - 1e-9)
mesh.tag_facets("walls", lambda x: abs(x[0] - 0.1) > 0.1 - 1e-9)

modulus = clay["lam"] + 2 * clay["mu"]
capacity = clay["storage"] + clay["alpha"] ** 2 / modulus
undrained, diffusivity = clay["alpha"] * load / (modulus * capacity), clay["mobility"] / capacity


def terzaghi(depth, time, thickness=0.0):
    """The pressure, or its mean over a layer."""
    waves = np.pi * (np.arange(2000)[:, None] + 0.5) / height
    amplitudes = 2 / (waves * height) * np.sinc(waves * thickness / (2 * np.pi))
    return undrained * (amplitudes * np.sin(waves * depth) * np.exp(-diffusivity * waves**2 * time)).sum(axis=0)


depths, times = height - mesh.cell_centroids[:, 1], [0, 1, 1e4, 1e5, 5e5, 2e6, 8e6]
scheme, profiles, errors = hc.schemes.DIRK(2, tolerance=3e-4), {}, {}
for solution in biot.Solver(mesh).steps({}, times, scheme, load=load, **clay):
    pressure = profiles[solution.t] = solution["p"].integrate(per_cell=True) / mesh.cell_volumes
    errors[solution.t] = abs(pressure - terzaghi(depths, solution.t, height / 40)).max() / undrained
    settlement = -solution["u"]([0.1, height])[1]
    print(
        f"t = {solution.t:7.0e} s: largest pressure {pressure.max() / undrained:.6f} of the undrained one, "
        f"error {errors[solution.t]:.1e}, settlement {1e3 * settlement:.2f} mm"
    )
print(f"{solution.info.steps} steps")
solution.write("biot_hho.vtu")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    fine = np.linspace(0, height, 400)
    for time in times[2:]:
        ax.plot(terzaghi(fine, time) / 1e3, fine, "k", linewidth=0.7)
        ax.plot(profiles[time] / 1e3, depths, ".", label=f"{time:.0e} s")
    ax.set(xlabel="Pore pressure, kPa", ylabel="Depth, m", ylim=(height, 0))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig("biot_hho.png")
