"""Poisson's equation by the weak Galerkin method, with rates k + 2 in L2 and k + 1 in H1."""

import hybridc as hc
from hybridc import dF, div, dot, dx


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k)
    U = hc.MixedSpace(u0=hc.CellSpace(domain, k + 1), ub=facets)
    (u0, ub), (v0, vb) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
    def weak_grad(p, q, u0, ub):
        return dot(p, q) * dx == -u0 * div(q) * dx + ub * dot(q, n) * dF

    stabiliser = penalty * (hc.project(u0, facets) - ub) * (hc.project(v0, facets) - vb) / h * dF
    a = dot(weak_grad(u0, ub), weak_grad(v0, vb)) * dx + stabiliser
    return hc.Problem(a == f * v0 * dx, bcs=[hc.DirichletBC(ub, g)], outputs={"u": u0})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
