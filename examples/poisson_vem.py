"""Poisson's equation by conforming virtual elements of order k >= 1 in 2D, with rates k + 1 in L2 and k in H1."""

import hybridc as hc
from hybridc import dF, div, dot, dV, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, edges = hc.CellSpace(domain, k - 2), hc.FacetSpace(domain, k - 2)  # empty at k = 1
    U = hc.MixedSpace(uV=hc.EntitySpace(domain, 0), uE=edges, uT=cells)  # vertex values, edge and cell moments
    (uV, uE, uT), (vV, vE, vT) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hE, area = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.CellVolume(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")

    @hc.local_operator(hc.CellSpace(domain, k))
    def Pi(p, w, uV, uE, uT):  # the elliptic projection
        trace = hc.continuous_trace(hc.FacetSpace(domain, k), uV, uE)
        return [
            dot(grad(p), grad(w)) * dx == -uT * div(grad(w)) * dx + trace * dot(grad(w), n) * dF,
            p * dF == trace * dF,
        ]

    Pu, Pv = Pi(uV, uE, uT), Pi(vV, vE, vT)
    a = (
        dot(grad(Pu), grad(Pv)) * dx
        + (uV - Pu) * (vV - Pv) * dV
        + (uE - hc.project(Pu, edges)) * (vE - hc.project(Pv, edges)) / hE * dF
        + (uT - hc.project(Pu, cells)) * (vT - hc.project(Pv, cells)) / area * dx
    )
    v = vT + Pv - hc.project(Pv, cells)  # the L2 projection onto degree k, in the enhanced space
    return hc.Problem(a == f * v * dx, bcs=[hc.DirichletBC(uV, g), hc.DirichletBC(uE, g)], outputs={"u": Pu})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
