"""Forms with Dt. Their exact solutions are polynomials in x that the spaces hold, so all error is that in time."""

from functools import cache

import numpy as np
from sympy import Matrix, cos, exp, sin
from sympy.abc import t, x, y

import hybridc as hc
from hybridc import Dt, dF, dot, dx, grad, inner

PLANE = hc.Domain(2)
MESH = hc.meshes.voronoi_square(4)


def viscous(uT, uF, vT, vF):
    n, h = hc.FacetNormal(PLANE), hc.FacetDiameter(PLANE)
    consistency = inner(dot(grad(uT), n), vF - vT) + inner(dot(grad(vT), n), uF - uT)
    return inner(grad(uT), grad(vT)) * dx + (consistency + 30 / h * inner(uT - uF, vT - vF)) * dF


@cache
def heat(nonlinear=False):
    """With a drift that is explicit. The nonlinear one stores u + u^3 and has an explicit sink."""
    U = hc.MixedSpace(uT=hc.CellSpace(PLANE, 2), uF=hc.FacetSpace(PLANE, 2))
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g, nu = hc.Coefficient(PLANE, "f"), hc.Coefficient(PLANE, "g"), hc.Constant(PLANE, "nu", default=1)
    rule = dx(degree=8)
    F = Dt(uT + uT**3 if nonlinear else uT) * vT * rule + nu * viscous(uT, uF, vT, vF) - f * vT * rule
    F += hc.explicit((uT**2 if nonlinear else hc.Constant(PLANE, "b", default=1) * grad(uT)[0]) * vT * rule)
    return hc.compile(hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "total": uT * dx}))


def heat_case(nonlinear=False, nu=1.0):
    u = sin(3 * t + 1) * x**2 + exp(-t) * y + cos(2 * t) * x * y
    f = (u + u**3).diff(t) + u**2 if nonlinear else u.diff(t) + u.diff(x)
    return u, {"f": f - nu * u.diff(x, 2), "g": u, "nu": nu}


@cache
def flow():
    """Stokes, with convection as an explicit term."""
    spaces = {"uT": hc.CellSpace(PLANE, 1, shape=(2,)), "uF": hc.FacetSpace(PLANE, 1, shape=(2,))}
    U = hc.MixedSpace(**spaces, p=hc.CellSpace(PLANE, 0), mean=hc.GlobalSpace(PLANE))
    (uT, uF, p, mean), (vT, vF, q, other) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g, n = hc.Coefficient(PLANE, "f", shape=(2,)), hc.Coefficient(PLANE, "g", shape=(2,)), hc.FacetNormal(PLANE)
    F = dot(Dt(uT) - f, vT) * dx + viscous(uT, uF, vT, vF) - (p * dot(vF, n) + q * dot(uF, n)) * dF
    F += (mean * q + p * other) * dx + hc.explicit(dot(dot(grad(uT), uT), vT) * dx)
    return hc.compile(hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, g)], keep=["p"]))


def flow_case():
    u = Matrix([sin(3 * t + 1) * x + cos(2 * t) * y, exp(-t) - sin(3 * t + 1) * y])
    return u, {"f": u.diff(t) + u.jacobian([x, y]) * u, "g": u}


@cache
def cells():
    """An ordinary differential equation in each cell: u' = a u + b u^2 + f, and w' = c w + u."""
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0), w=hc.CellSpace(PLANE, 0))
    (u, w), (v, z) = hc.TrialFunctions(U), hc.TestFunctions(U)
    a, b, c, d, f = (hc.Constant(PLANE, name, default=0) for name in "abcdf")
    F = (Dt(u) - f) * v * dx + (Dt(w) - c * w - d * hc.Time(PLANE)) * z * dx - hc.explicit((a * u + b * u**2) * v * dx)
    return hc.compile(hc.Problem(F == 0))


def last(solutions):
    return list(solutions)[-1]


def rate(errors):
    return np.log2(errors[0] / errors[1])
