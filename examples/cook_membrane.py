"""Linear elasticity with the side "left" clamped and a traction on "right", by mixed-order HHO (k >= 1)."""

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad, inner, sym, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=(dim,)), uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    traction = hc.Coefficient(domain, "traction", shape=(dim,))
    lam, mu = hc.Constant(domain, "lam"), hc.Constant(domain, "mu")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def G(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(sym(grad(uT)), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    stress = 2 * mu * G(uT, uF) + lam * tr(G(uT, uF)) * hc.Identity(dim)
    gaps = dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    a = inner(stress, G(vT, vF)) * dx + 2 * mu * penalty / hF * gaps * dF
    L = dot(traction, vF) * ds("right")
    return hc.Problem(a == L, bcs=[hc.DirichletBC(uF, 0, "left")], outputs={"u": uT, "stress": stress})
