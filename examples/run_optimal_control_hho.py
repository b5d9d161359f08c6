"""Steer the solution of Poisson's equation towards a target, with a source that must stay between two bounds."""

from pathlib import Path

import numpy as np

import hybridc as hc

LOWER, UPPER = -20.0, 30.0


def target(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def main() -> None:
    form = hc.compile(Path(__file__).with_name("optimal_control_hho.py"), dim=2, k=1)
    mesh = hc.meshes.voronoi_square(32)
    solution = form.Solver(mesh).solve(f=0, u_d=target, alpha=1e-4, z_a=LOWER, z_b=UPPER)

    control = solution["z"](mesh.cell_centroids.T)
    lower, upper = (mesh.cell_volumes[control == bound].sum() for bound in (LOWER, UPPER))
    print(f"Newton's method took {solution.info.newton_iterations} steps.")
    print(f"The state is {solution['u'].l2_error(target):.4f} from the target in L2.")
    print(f"The control is at its lower bound on {lower:.0%} of the square, and at its upper bound on {upper:.0%}.")
    solution.write("optimal_control_hho.vtu", subdivisions=2)
    print("Wrote optimal_control_hho.vtu, which ParaView opens.")


if __name__ == "__main__":
    main()
