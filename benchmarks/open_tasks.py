"""The tasks of the open race. A problem and an accuracy are given, and each side picks its method, order and mesh size.

Netgen cuts the unit square or cube, or the channel of the Schäfer-Turek benchmark, into unstructured simplices.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Matrix, cos, exp, pi, sin
from sympy.abc import t, x, y, z

WAVENUMBERS = {2: 150.0, 3: 20.0}
DIFFUSION = 1e-3  # of Allen-Cahn's equation, and the viscosity in the channel
SAMPLES = 300  # of the sweep, in which the conductivity 1 + s x y goes from s = 0.5 to s = 0
DRAG, LIFT = 2.950921575, 0.47795  # the largest of each (John, 2004)
ENDS = {"heat": 1.0, "allen_cahn": 1.0, "waves": 2.0, "cylinder": 8.0}


class Setting(NamedTuple):
    """The fastest that was found for one side."""

    order: int  # the degree of the solution
    size: float  # cells across the unit length
    steps: int = 0  # in time; for heat and Allen-Cahn the task fixes them, with a scheme of second order
    iterative: bool = False  # the peer's choice; ours is "auto"
    threads: int = 2
    penalty: float = 50  # of our stabilisation


@dataclass(frozen=True)
class Task:
    """`error` is relative, in L2. For the cylinder it is the larger of the drag's over 0.2% and the lift's over 2%."""

    equation: str
    dim: int
    error: float
    peer: Setting
    own: Setting


TASKS = {
    "poisson-3d": Task("poisson", 3, 1.1e-4, Setting(6, 10, iterative=True), Setting(6, 8.5)),
    "elasticity-3d": Task("elasticity", 3, 5.5e-4, Setting(4, 8, iterative=True), Setting(6, 5)),
    "stokes-3d": Task("stokes", 3, 1e-3, Setting(5, 4), Setting(5, 4.2)),
    "helmholtz-2d": Task("helmholtz", 2, 7.5e-5, Setting(8, 24.5), Setting(8, 24.5)),
    "helmholtz-3d": Task("helmholtz", 3, 9e-4, Setting(6, 5), Setting(6, 4.5)),
    "maxwell-3d": Task("maxwell", 3, 1.7e-4, Setting(5, 6.8, iterative=True), Setting(8, 3.6)),
    "hyperelastic-3d": Task("hyperelastic", 3, 5e-4, Setting(4, 4), Setting(4, 4, penalty=150)),
    "heat-3d": Task("heat", 3, 5e-4, Setting(7, 3.6, 200), Setting(7, 3.6, 200)),
    "allen-cahn-2d": Task("allen_cahn", 2, 1.2e-4, Setting(8, 7.5, 200), Setting(8, 7, 200)),
    "waves-3d": Task("waves", 3, 5.5e-4, Setting(6, 3.2, 330), Setting(6, 3.2, 330)),
    "sweep-2d": Task("sweep", 2, 7e-5, Setting(7, 3.2, threads=1), Setting(7, 3.2, threads=1)),
    "cylinder": Task("cylinder", 2, 1.0, Setting(4, 15, 8000), Setting(6, 12, 1000)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of both sides' scripts."""
    parser.add_argument("task", choices=TASKS)
    for name, kind in (("order", int), ("size", float), ("steps", int), ("threads", int)):
        parser.add_argument(f"--{name}", type=kind, help="in place of the task's setting")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest counts")


def chosen(setting: Setting, arguments: argparse.Namespace) -> Setting:
    """The setting, with what the command line replaces."""
    return setting._replace(**{name: value for name in Setting._fields if (value := vars(arguments).get(name))})


def _sines(*halves: int) -> sympy.Expr:
    """With that many half waves along each axis."""
    return sympy.Mul(*(sin(count * pi * axis) for count, axis in zip(halves, (x, y, z))))


def _curl(u: Matrix) -> Matrix:
    slopes = u.jacobian([x, y, z])
    return Matrix([slopes[j, i] - slopes[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])


def solution(task: Task) -> Any:
    """It also gives the initial and boundary values. For the waves it is the pressure, for the cylinder the inflow."""
    heading = 0.6 * x + 0.8 * y if task.dim == 2 else 0.48 * x + 0.64 * y + 0.6 * z
    return {
        "poisson": lambda: _sines(6, 5, 4),
        "sweep": lambda: _sines(3, 2),
        "heat": lambda: (1 + t) * _sines(4, 3, 2),
        "allen_cahn": lambda: (1 + t) * _sines(9, 8) / 2,
        "waves": lambda: cos(sympy.sqrt(17) * pi * t) * cos(3 * pi * x) * cos(2 * pi * y) * cos(2 * pi * z),
        "helmholtz": lambda: exp(sympy.I * WAVENUMBERS[task.dim] * heading),
        "maxwell": lambda: Matrix([_sines(3, 3, 2).diff(x) / (3 * pi), _sines(3, 2, 3), _sines(2, 3, 3)]),
        "elasticity": lambda: Matrix([_sines(4, 3, 2), _sines(2, 4, 3), _sines(3, 2, 4)]),
        "stokes": lambda: _curl(x * y * z * Matrix([_sines(2, 3, 1), _sines(1, 2, 3), _sines(3, 1, 2)])),
        "hyperelastic": lambda: Matrix([_sines(2, 1, 1), _sines(1, 2, 1), _sines(1, 1, 2)]) / 64,
        "cylinder": lambda: Matrix([6 * y * (0.41 - y) / 0.41**2 * sin(pi * t / 8), 0]),
    }[task.equation]()


def load(task: Task) -> Any:
    """The right-hand side that gives that solution. Lamé's constants and the viscosity of Stokes' equations are 1."""
    u, axes = solution(task), [x, y, z][: task.dim]
    if task.equation in ("waves", "helmholtz", "cylinder"):
        return 0 * u
    if task.equation == "maxwell":
        return _curl(_curl(u)) + u
    if task.equation == "hyperelastic":  # neo-Hookean, as in the example
        F = sympy.eye(3) + u.jacobian(axes)
        J = F.det(method="berkowitz")
        piola = F + F.adjugate().T * (sympy.log(J) - 1) / J
        return Matrix([-sum(piola[i, j].diff(axes[j]) for j in range(3)) for i in range(3)])
    diffusion = -sum((u.diff(axis, 2) for axis in axes[1:]), u.diff(x, 2))
    if task.equation == "allen_cahn":
        return u.diff(t) + DIFFUSION * diffusion + u**3 - u
    if task.equation in ("elasticity", "stokes"):
        pressure = -2 * u.jacobian(axes).trace() if task.equation == "elasticity" else cos(pi * x) * cos(pi * y)
        return diffusion + Matrix([pressure.diff(axis) for axis in axes])
    return u.diff(t) + diffusion


def force_error(forces: Any) -> float:
    """Of the coefficients of drag and lift at each step. A run that has blown up has an infinite error."""
    drag, lift = np.max(forces, axis=0)
    error = max(abs(drag / DRAG - 1) / 0.002, abs(lift / LIFT - 1) / 0.02)
    return float(error) if np.isfinite(forces).all() else np.inf


def netgen_mesh(task: Task, size: float) -> Any:
    """At the cylinder, cells are 0.4 times as large as elsewhere."""
    from netgen import occ

    if task.equation != "cylinder":
        body = occ.Box((0, 0, 0), (1, 1, 1)) if task.dim == 3 else occ.Rectangle(1, 1).Face()
        return occ.OCCGeometry(body, dim=task.dim).GenerateMesh(maxh=1 / size)
    channel = occ.Rectangle(2.2, 0.41).Circle(0.2, 0.2, 0.05).Reverse().Face()
    edges = channel.edges
    edges.name = "obstacle"
    ends = edges.Min(occ.X), edges.Max(occ.X), edges.Min(occ.Y), edges.Max(occ.Y)
    for edge, name in zip(ends, ("inlet", "outlet", "walls", "walls")):
        edge.name = name
    edges["obstacle"].maxh = 0.4 / size
    return occ.OCCGeometry(channel, dim=2).GenerateMesh(maxh=1 / size)


def simplices(task: Task, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of that mesh."""
    mesh = netgen_mesh(task, size)
    elements = mesh.Elements3D() if task.dim == 3 else mesh.Elements2D()
    return mesh.Coordinates().copy(), elements.NumPy()["nodes"][:, : task.dim + 1] - 1
