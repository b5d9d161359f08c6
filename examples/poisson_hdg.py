"""Poisson's equation by the hybridisable discontinuous Galerkin method, with projected jumps."""

import hybridc as hc
from hybridc import dF, div, dot, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k)
    U = hc.MixedSpace(p=hc.CellSpace(domain, k, shape=(dim,)), uT=hc.CellSpace(domain, k + 1), uF=facets)
    (p, uT, uF), (q, vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, tau = hc.FacetNormal(domain), hc.Constant(domain, "penalty", default=1.0) / hc.CellDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")

    normal_flux = dot(p, n) + tau * (hc.project(uT, facets) - uF)
    a = (
        (dot(p, q) - uT * div(q)) * dx + uF * dot(q, n) * dF  # p = -grad(u)
        - dot(p, grad(vT)) * dx + normal_flux * vT * dF  # div(p) = f
        - normal_flux * vF * dF  # the flux is continuous
    )  # fmt: skip
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "flux": p})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
