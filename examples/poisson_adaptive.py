"""Poisson's equation by mixed-order HHO, with a residual error estimator for adaptive refinement."""

import hybridc as hc
from hybridc import dF, div, dot, dS, ds, dx, grad, inner, jump


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h, hF = hc.FacetNormal(domain), hc.CellDiameter(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    u = R(uT, uF)
    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    a = inner(grad(u), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF

    # A form without test functions is a functional. Its `per_cell` holds the squares of the error indicators.
    estimate = (
        (h / (k + 1)) ** 2 * (f + div(grad(u))) ** 2 * dx
        + (hF / (k + 1) * jump(grad(u), n) ** 2 + (k + 1) / hF * jump(u) ** 2) * dS
        + (k + 1) / hF * (u - g) ** 2 * ds
    )
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": u, "squared_estimate": estimate})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
