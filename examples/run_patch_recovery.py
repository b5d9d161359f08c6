"""Gain an order over the cell unknowns of HHO by fitting one polynomial to each cell and its neighbours."""

from pathlib import Path

import numpy as np

import hybridc as hc


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x).prod(axis=0)


def errors(mesh: hc.Mesh, k: int) -> np.ndarray:
    """The L2 errors of the cell unknowns and of their recovery."""
    poisson = hc.compile(Path(__file__).with_name("poisson_hho.py"), dim=mesh.dim, k=k)
    recovery = hc.compile(Path(__file__).with_name("patch_recovery.py"), dim=mesh.dim, k=k)
    uT = poisson.Solver(mesh).solve(f=lambda x: mesh.dim * np.pi**2 * exact(x), g=exact)["uT"]

    patches = hc.Patches.cells(mesh).grown()
    recovered = hc.PatchSolver(recovery, patches).solve(u=uT).field("recovered", combine="own")
    return np.array([uT.l2_error(exact), recovered.l2_error(exact)])


def main(k: int = 1) -> None:
    print(f"{'cells':>7}{'L2 error':>12}{'rate':>6}{'recovered':>12}{'rate':>6}")
    previous = None
    for n in (8, 16, 32, 64):
        mesh = hc.meshes.voronoi_square(n)
        found = errors(mesh, k)
        rates = ["", ""] if previous is None else [f"{rate:.2f}" for rate in np.log2(previous / found)]
        print(f"{mesh.num_cells:>7}{found[0]:>12.3e}{rates[0]:>6}{found[1]:>12.3e}{rates[1]:>6}")
        previous = found


if __name__ == "__main__":
    main()
