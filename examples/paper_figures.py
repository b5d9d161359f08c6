"""Reproduce the convergence figures of Manyer, Tushar and Badia's paper on hybrid polytopal methods in Gridap.

Usage: python paper_figures.py [FOLDER]. Prints Markdown tables, and writes them and the plots to the folder.
Needs matplotlib: pip install 'hybridc[plot]'.
"""

import runpy
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy
from matplotlib.figure import Figure
from sympy import cos, exp, pi, sin

import hybridc as hc

HERE = Path(__file__).parent
SIZES = (4, 8, 16, 32, 64)
x, y = sympy.symbols("x y")
POTENTIAL = sin(2 * pi * x) * cos(pi * y) + exp(x * y)
DISPLACEMENT = sympy.Matrix([POTENTIAL, cos(pi * x) * sin(2 * pi * y)])
VELOCITY = sympy.Matrix([POTENTIAL.diff(y), -POTENTIAL.diff(x)]) / pi
PRESSURE = cos(pi * x) * exp(y)  # its mean is zero
STATE, ADJOINT = sin(pi * x) * sin(pi * y) * exp(x), sin(2 * pi * x) * sin(pi * y) / 10
ALPHA, LOWER, UPPER = 0.1, -0.5, 0.6  # without bounds, the control would run from -1 to 1

mesh_of = cache(hc.meshes.voronoi_square)


def solve(form: str, k: int, n: int, data: dict[str, Any]) -> Any:
    return hc.compile(HERE / f"{form}.py", dim=2, k=k).Solver(mesh_of(n)).solve(**data)


@cache
def manufactured(form: str, *exact: Any) -> dict[str, Any]:
    return runpy.run_path(str(HERE / f"{form}.py"))["manufactured"](*exact)


def poisson(form: str, k: int, n: int) -> list[float]:
    u = solve(form, k, n, manufactured(form, POTENTIAL))["u"]
    return [u.l2_error(POTENTIAL), u.h1_error([POTENTIAL.diff(x), POTENTIAL.diff(y)])]


def elasticity(k: int, n: int) -> list[float]:
    solution = solve("elasticity_hho", k, n, manufactured("elasticity_hho", DISPLACEMENT.as_immutable()))
    return [solution["u"].l2_error(DISPLACEMENT), solution["u"].h1_error(DISPLACEMENT.jacobian([x, y]))]


def stokes(k: int, n: int) -> list[float]:
    solution = solve("stokes_hho", k, n, manufactured("stokes_hho", VELOCITY.as_immutable(), PRESSURE))
    u, p = solution["u"], solution["p"]
    return [u.l2_error(VELOCITY), u.h1_error(VELOCITY.jacobian([x, y])), p.l2_error(PRESSURE)]


def function(expression: sympy.Expr) -> Callable[[np.ndarray], np.ndarray]:
    return sympy.lambdify([(x, y)], expression)


adjoint = function(ADJOINT)
adjoint_source, state_source = (function(-each.diff(x, 2) - each.diff(y, 2)) for each in (ADJOINT, STATE))


def control(points: np.ndarray) -> np.ndarray:
    return np.clip(-adjoint(points) / ALPHA, LOWER, UPPER)


def solve_control(k: int, n: int, state: Any, f: Any) -> Any:
    data = {"f": f, "u_d": lambda p: state(p) - adjoint_source(p), "alpha": ALPHA, "z_a": LOWER, "z_b": UPPER}
    return solve("optimal_control_hho", k, n, data)


def control_errors(k: int, n: int, state: Any, f: Any) -> list[float]:
    solution = solve_control(k, n, state, f)
    return [solution[name].l2_error(exact) for name, exact in (("u", state), ("p", adjoint), ("z", control))]


def optimal_control(k: int, n: int) -> list[float]:
    """The state is smooth, because f cancels the kinks of the control."""
    return control_errors(k, n, function(STATE), lambda p: state_source(p) - control(p))


@cache
def driven_state(intervals: int = 2048) -> Callable[[np.ndarray], np.ndarray]:
    """The solution of -laplace(u) = control, by a sine series."""
    from scipy import fft, ndimage

    waves = np.arange(1, intervals)
    series = fft.dstn(control(np.array(np.meshgrid(waves, waves, indexing="ij")) / intervals), type=1)
    values = fft.idstn(series / (np.pi**2 * (waves[:, None] ** 2 + waves**2)), type=1)
    margin = 32  # the odd extension keeps the spline accurate up to the boundary
    spline = ndimage.spline_filter(np.pad(np.pad(values, 1), margin, "reflect", reflect_type="odd"))
    return lambda points: ndimage.map_coordinates(spline, points * intervals + margin, prefilter=False)


def kinks(k: int, n: int) -> list[float]:
    """With f = 0 the kinks reach the state, whose third derivatives jump."""
    return control_errors(k, n, driven_state(), 0)


class Study(NamedTuple):
    title: str
    errors: Callable[[int, int], list[float]]  # for a degree k on voronoi_square(n)
    degrees: range
    orders: dict[str, Callable[[int], float]]  # for each error, the rate in theory


def k_plus(offset: int) -> Callable[[int], float]:
    return lambda k: k + offset


HYBRID = {"L2": k_plus(2), "H1": k_plus(1)}
CONTROL = dict.fromkeys(("state L2", "adjoint L2", "control L2"), k_plus(2))
STUDIES = {
    "dg": Study("Poisson, DG", partial(poisson, "poisson_dg"), range(1, 4), {"L2": k_plus(1), "H1": k_plus(0)}),
    "hdg": Study("Poisson, HDG", partial(poisson, "poisson_hdg"), range(4), HYBRID),
    "hho": Study("Poisson, HHO", partial(poisson, "poisson_hho"), range(4), HYBRID),
    "elasticity": Study("Elasticity", elasticity, range(4), HYBRID),
    "stokes": Study("Stokes", stokes, range(4), {**HYBRID, "pressure L2": k_plus(1)}),
    "control": Study("Optimal control", optimal_control, range(2), CONTROL),
    "kinks": Study("Optimal control with f = 0", kinks, range(3), {**CONTROL, "state L2": lambda k: min(k + 2, 3.5)}),
}


def table(study: Study, errors: np.ndarray) -> str:
    """`errors` has the axes degree, mesh, norm."""
    lines = ["| k | n | " + " | ".join(f"{name} | rate" for name in study.orders) + " |"]
    lines.append("|---" * (2 + 2 * len(study.orders)) + "|")
    for k, rows in zip(study.degrees, errors):
        for i, n in enumerate(SIZES):
            rates = [f"{rate:.2f}" if i else "" for rate in np.log2(rows[i - 1] / rows[i])]
            lines.append(f"| {k} | {n} | " + " | ".join(f"{e:.2e} | {r}" for e, r in zip(rows[i], rates)) + " |")
    return f"## {study.title}\n\n" + "\n".join(lines) + "\n"


def plot(study: Study, errors: np.ndarray, path: Path) -> None:
    figure, h = Figure(figsize=(3.3 * len(study.orders), 3.4), layout="constrained"), 1 / np.array(SIZES)
    figure.suptitle(study.title)
    for axes, (name, order), curves in zip(figure.subplots(1, len(study.orders)), study.orders.items(), errors.T):
        for k, curve in zip(study.degrees, curves.T):
            axes.loglog(h, curve, "o-", color=f"C{k}", markersize=4, label=f"k = {k}, dashed $h^{{{order(k):g}}}$")
            axes.loglog(h, curve[-1] / 2 * (h / h[-1]) ** order(k), "--", color=f"C{k}", linewidth=0.8)
        axes.set(xlabel="h = 1/n", title=name)
        axes.set_xticks(h, [f"1/{n}" for n in SIZES])
        axes.set_xticks([], minor=True)
        axes.legend(fontsize=7, loc="lower right")
    figure.savefig(path, dpi=80)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tables = []
    for name, study in STUDIES.items():
        errors = np.array([[study.errors(k, n) for n in SIZES] for k in study.degrees])
        tables.append(table(study, errors))
        print(tables[-1], flush=True)
        plot(study, errors, folder / f"convergence-{name}.png")
    (folder / "convergence.md").write_text("\n".join(tables), encoding="utf-8")
    print(f"Wrote the plots and convergence.md to {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
