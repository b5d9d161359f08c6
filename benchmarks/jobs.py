"""The jobs of the race: problems on simplices of the unit square or cube, with exact solutions in SymPy."""

from __future__ import annotations

import resource
import sys
from dataclasses import dataclass

import sympy
from sympy import Matrix, cos, exp, pi, sin

TOLERANCE = 1e-10  # of both sides' iterative solvers
FIRST_GUESS = 0.8  # times the exact velocity, for Newton's method
TIME_STEPS, TIME_STEP = 200, 1e-3  # BDF2 from a steady solution, so that the error is that in space
EIGENVALUES, LAST_EIGENVALUE = 20, 32 * float(pi**2)


@dataclass(frozen=True)
class Job:
    """`order` is the degree of the solution. The sizes are intervals a side; ours gives at most the peer's error."""

    equation: str
    dim: int
    order: int
    peer_size: int
    own_size: int
    lam: float = 1.0
    viscosity: float = 1.0
    pressure_robust: bool = False  # then our form is the example of that name

    @property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        return tuple(sympy.symbols("x y z")[: self.dim])

    @property
    def is_scalar(self) -> bool:
        return self.equation in ("poisson", "heat", "eigen")

    def solution(self) -> sympy.Expr | Matrix:
        """A product of sines; for vectors, the curl of one, so that the load does not grow with lam."""
        x, y, z = sympy.symbols("x y z")
        sines = sin(3 * pi * x) * sin(2 * pi * y) * (sin(2 * pi * z) if self.dim == 3 else 1)
        if self.is_scalar:
            return sines
        psi = exp(x) * sines / 10
        if self.dim == 2:
            return Matrix([psi.diff(y), -psi.diff(x)])
        return Matrix([psi.diff(y), psi.diff(z) - psi.diff(x), -psi.diff(y)])

    def load(self) -> sympy.Expr | Matrix:
        u, xs = self.solution(), self.coordinates
        diffusion = -sum((u.diff(axis, 2) for axis in xs[1:]), u.diff(xs[0], 2))
        if self.is_scalar:
            return diffusion
        if self.equation == "elasticity":
            return sympy.expand(diffusion)
        pressure = cos(pi * xs[0]) * cos(pi * xs[1])
        stokes = self.viscosity * diffusion + Matrix([pressure.diff(axis) for axis in xs])
        return stokes + u.jacobian(xs) * u if self.equation == "navier_stokes" else stokes


JOBS = {
    "poisson-2d": Job("poisson", 2, 2, 300, 256),
    "poisson-2d-high": Job("poisson", 2, 4, 96, 86),
    "poisson-3d": Job("poisson", 3, 2, 20, 16),
    "poisson-3d-high": Job("poisson", 3, 3, 14, 13),
    "elasticity-3d": Job("elasticity", 3, 2, 14, 13),
    "incompressible-2d": Job("elasticity", 2, 2, 128, 161, lam=1e6),
    "incompressible-3d": Job("elasticity", 3, 2, 10, 9, lam=1e6),
    "stokes-2d": Job("stokes", 2, 2, 128, 110),
    "stokes-3d": Job("stokes", 3, 2, 10, 9),
    "navier-stokes-2d": Job("navier_stokes", 2, 2, 64, 64, viscosity=0.01),  # on the same mesh, not at equal error
    "heat-2d": Job("heat", 2, 3, 64, 58),
    "eigen-2d": Job("eigen", 2, 3, 64, 41),
}
THE_TWELVE = tuple(JOBS)  # whose geometric mean is reported
JOBS["navier-stokes-robust"] = Job("navier_stokes", 2, 2, 64, 65, viscosity=0.01, pressure_robust=True)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
