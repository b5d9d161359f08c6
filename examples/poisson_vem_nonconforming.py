"""Poisson's equation by non-conforming virtual elements of order k >= 1, with rates k + 1 in L2 and k in H1."""

import hybridc as hc
from hybridc import dF, div, dot, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k - 2), hc.FacetSpace(domain, k - 1)
    U = hc.MixedSpace(uT=cells, uF=facets)  # a virtual function is known by its moments alone
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")

    @hc.local_operator(hc.CellSpace(domain, k))
    def Pi(p, w, uT, uF):  # the elliptic projection
        return [
            dot(grad(p), grad(w)) * dx == -uT * div(grad(w)) * dx + uF * dot(grad(w), n) * dF,
            p * dF == uF * dF,
        ]

    Pu, Pv = Pi(uT, uF), Pi(vT, vF)
    a = (
        dot(grad(Pu), grad(Pv)) * dx
        + (uF - hc.project(Pu, facets)) * (vF - hc.project(Pv, facets)) / h * dF
        + (uT - hc.project(Pu, cells)) * (vT - hc.project(Pv, cells)) / h**2 * dx
    )
    v = vT + Pv - hc.project(Pv, cells)  # the L2 projection onto degree k, in the enhanced space
    return hc.Problem(a == f * v * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": Pu})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
