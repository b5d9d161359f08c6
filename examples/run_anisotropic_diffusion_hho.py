"""Two anisotropic materials on Kershaw meshes: rates, and the balance of fluxes on each cell."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sympy import Matrix, pi, sin
from sympy.abc import x, y

import hybridc as hc


def kershaw(n):
    """n x n quadrilaterals, whose middle row follows a zigzag. n is a multiple of 6."""

    def zigzag(p):
        middle = np.interp(6 * p[0], [0, 1, 2, 4, 5, 6], [0.15, 0.15, 0.85, 0.15, 0.85, 0.85])
        return [p[0], np.where(p[1] < 0.5, 2 * p[1] * middle, 1 - 2 * (1 - p[1]) * (1 - middle))]

    mesh = hc.meshes.unit_square(n, "quad").transformed(zigzag)
    mesh.tag_cells("clay", lambda p: p[0] < 0.5)
    mesh.tag_cells("sand", lambda p: p[0] > 0.5)
    return mesh


# The eigenvalues of each tensor are 100 times apart. The solution has a kink, and a continuous flux, at x = 1/2.
K = {"clay": Matrix([[1, 0.98], [0.98, 1]]), "sand": Matrix([[10, 0], [0, 1000]])}
u = {tag: sin(2 * pi * x) * sin(pi * y) / K[tag][0, 0] for tag in K}
gradient = {tag: Matrix([u[tag].diff(x), u[tag].diff(y)]) for tag in K}
f = {tag: -(K[tag] * gradient[tag]).jacobian([x, y]).trace() for tag in K}

diffusion = hc.compile(Path(__file__).with_name("anisotropic_diffusion_hho.py"), dim=2, k=1)
solutions = [diffusion.Solver(kershaw(n)).solve(K=K, f=f, g=0) for n in (24, 48, 96)]
errors = np.array([[s["u"].l2_error(u), s["u"].h1_error(gradient)] for s in solutions])
rates = np.log2(errors[-2] / errors[-1])
for norm, error, rate, theory in zip(("L2", "H1"), errors[-1], rates, (3, 2)):
    print(f"{norm} error {error:.2e}, rate {rate:.2f}, in theory {theory}")

outflow, source = solutions[0]["flux"].integrate(per_cell=True), solutions[0]["source"].per_cell
imbalance = abs(outflow - source).max() / abs(source).max()
print(f"Outflow and source differ by at most {imbalance:.1e} of the largest source")
solutions[0].write("anisotropic_diffusion_hho.vtu")

if find_spec("matplotlib"):
    solutions[0]["u"].plot(cmap="RdBu_r", vmin=-1, vmax=1, edges=True).figure.savefig("anisotropic_diffusion_hho.png")
