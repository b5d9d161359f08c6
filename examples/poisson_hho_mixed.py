"""Poisson's equation by the mixed-order hybrid high-order method: cell degree k + 1, facet degree k."""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    a = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
