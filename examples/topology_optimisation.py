"""The compliance of an elastic body whose density is a control, by mixed-order HHO (k >= 1).

The stiffness is the cube of the density, which makes grey material a bad bargain. The body is clamped on "support"
and carries the traction `load` on "loaded".
"""

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad, inner, sym, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=(dim,)), uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    rho, load = hc.Constant(domain, "rho"), hc.Coefficient(domain, "load", shape=(dim,))
    lam, mu = hc.Constant(domain, "lam", default=0.33), hc.Constant(domain, "mu", default=0.385)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def G(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(sym(grad(uT)), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    stress = 2 * mu * G(uT, uF) + lam * tr(G(uT, uF)) * hc.Identity(dim)
    gaps = dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    a = (1e-4 + rho**3) * (inner(stress, G(vT, vF)) * dx + 2 * mu / hF * gaps * dF)
    outputs = {"u": uT, "density": rho, "compliance": dot(load, uF) * ds("loaded")}
    bcs = [hc.DirichletBC(uF, 0, "support")]
    return hc.Problem(a == dot(load, vF) * ds("loaded"), bcs=bcs, outputs=outputs, controls=[rho])
