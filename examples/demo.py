"""Compile poisson_hho.py, solve on finer and finer Voronoi meshes, print the errors and write the last solution.

Usage: python demo.py [OUTPUT.vtu]
"""

import sys
from pathlib import Path

import numpy as np

import hybridc as hc

DEGREE = 2


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


def exact_gradient(x: np.ndarray) -> np.ndarray:
    sines, cosines = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return 2 * np.pi * cosines * sines[::-1]


def main(output: Path) -> None:
    poisson = hc.compile(Path(__file__).with_name("poisson_hho.py"), dim=2, k=DEGREE)
    print(f"Poisson's equation by HHO of degree {DEGREE}; theory gives the rates {DEGREE + 2} and {DEGREE + 1}.")
    print(f"{'cells':>7}{'L2 error':>12}{'rate':>6}{'H1 error':>12}{'rate':>6}")
    previous = None
    for n in (8, 16, 32, 64):
        mesh = hc.meshes.voronoi_square(n)
        solution = poisson.Solver(mesh).solve(f=lambda x: 8 * np.pi**2 * exact(x), g=exact)
        errors = np.array([solution["u"].l2_error(exact), solution["u"].h1_error(exact_gradient)])
        rates = ["", ""] if previous is None else [f"{rate:.2f}" for rate in np.log2(previous / errors)]
        print(f"{mesh.num_cells:>7}{errors[0]:>12.3e}{rates[0]:>6}{errors[1]:>12.3e}{rates[1]:>6}")
        previous = errors
    output.parent.mkdir(parents=True, exist_ok=True)
    solution.write(output)
    print(f"Wrote {output}, which ParaView opens. The generated C is in {poisson.source_dir}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo.vtu"))
