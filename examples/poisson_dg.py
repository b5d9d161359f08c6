"""Poisson's equation by the symmetric interior penalty discontinuous Galerkin method (k >= 1)."""

import hybridc as hc
from hybridc import avg, dot, dS, ds, dx, grad, jump


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    V = hc.CellSpace(domain, k)
    u, v = hc.TrialFunction(V), hc.TestFunction(V)
    n = hc.FacetNormal(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    gamma = hc.Constant(domain, "penalty", default=10 * (k + 1) ** 2) / hc.FacetDiameter(domain)

    a = (
        dot(grad(u), grad(v)) * dx
        + gamma * dot(jump(u, n), jump(v, n)) * dS
        - (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
        + (gamma * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    )
    L = f * v * dx + g * (gamma * v - dot(grad(v), n)) * ds
    return hc.Problem(a == L, outputs={"u": u})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
