"""Stokes flow in the cells tagged "fluid" beside Darcy flow in those tagged "porous", both by HHO with k >= 1.

Where they meet, the flux is continuous, the normal stress is the pore pressure, and the Beavers-Joseph-Saffman law
gives the shear. The outer boundary has the velocity g and the pore pressure g_pore.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner, sym, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain, vector = hc.Domain(dim), (dim,)
    U = hc.MixedSpace(
        uT=hc.CellSpace(domain, k + 1, shape=vector, on="fluid"),
        uF=hc.FacetSpace(domain, k, shape=vector, on="fluid"),
        p_rest=hc.CellSpace(domain, k, zero_mean=True, on="fluid"),
        p_mean=hc.CellSpace(domain, 0, on="fluid"),
        pT=hc.CellSpace(domain, k + 1, on="porous"),
        pF=hc.FacetSpace(domain, k, on="porous"),
    )
    (uT, uF, p_rest, p_mean, pT, pF), (vT, vF, q_rest, q_mean, qT, qF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, facets = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.FacetSpace(domain, k)
    nu, K, alpha = (hc.Constant(domain, name, default=1.0) for name in ("nu", "K", "alpha"))  # K is the permeability
    f, g = hc.Coefficient(domain, "f", shape=vector, default=0), hc.Coefficient(domain, "g", shape=vector)
    source, g_pore = hc.Coefficient(domain, "source", default=0), hc.Coefficient(domain, "g_pore")

    def G(uT, uF, tag):
        @hc.local_operator(hc.CellSpace(domain, k, shape=(*uT.shape, dim), on=tag))
        def gradient(H, tau):
            return inner(H, tau) * dx == inner(grad(uT), tau) * dx + inner(uF - uT, dot(tau, n)) * dF

        return gradient()

    def gaps(uT, uF, vT, vF):
        return 10 / hF * inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)

    p, q, Eu, Ev = p_mean + p_rest, q_mean + q_rest, sym(G(uT, uF, "fluid")), sym(G(vT, vF, "fluid"))
    F = (2 * nu * inner(Eu, Ev) - p * tr(Ev) - q * tr(Eu) - dot(f, vT)) * dx("fluid") + nu * gaps(uT, uF, vT, vF) * dF(
        "fluid"
    )
    flux = -K / nu * G(pT, pF, "porous")
    F += (dot(flux, G(qT, qF, "porous")) + source * qT) * dx("porous") - K / nu * gaps(pT, pF, qT, qF) * dF("porous")
    # Among the facets of the fluid, pF lives on the interface alone.
    F += (pF * dot(vF, n) + qF * dot(uF, n)) * dF("fluid")
    slip = hc.project(uF, hc.FacetSpace(domain, k, shape=vector, tangential=True, on="porous"))
    F += alpha * nu / hc.sqrt(K) * dot(slip, vF) * dF("fluid")
    bcs, outputs = [hc.DirichletBC(uF, g), hc.DirichletBC(pF, g_pore)], {"u": uT + flux, "p": p + pT}
    return hc.Problem(F == 0, bcs=bcs, outputs=outputs, keep=["p_mean"])
