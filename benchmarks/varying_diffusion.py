"""Mixed-order HHO with a coefficient that varies by point, inside the reconstruction too."""

import hybridc as hc
from hybridc import dF, dot, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g, kappa = (hc.Coefficient(domain, name) for name in ("f", "g", "kappa"))

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        flux = kappa * grad(w)
        return [dot(grad(r), flux) * dx == dot(grad(uT), flux) * dx + (uF - uT) * dot(flux, n) * dF, r * dx == uT * dx]

    penalty = kappa * (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF) / hF * dF
    a = kappa * dot(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})
