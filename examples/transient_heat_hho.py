"""The heat equation by the hybrid high-order method: Poisson's form, and a time derivative."""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    penalty = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF) / hF * dF
    a = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty
    F = hc.Dt(uT) * vT * dx + a - f * vT * dx
    return hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})
