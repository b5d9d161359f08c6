"""Biot's poroelasticity: mixed-order HHO for the displacement (k >= 1), and hybrid finite volumes for the pressure.

The pair is stable without storage and for any step. On rectangles the flow is the two-point scheme, so the pressure
does not overshoot at a drained boundary. The solid is fixed on "base", slides along "walls", which are normal to x,
and carries `load` on "drain", where the pressure is zero.
"""

import hybridc as hc
from hybridc import Dt, dF, dot, ds, dx, grad, inner, sym, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k, shape=(dim,))
    pressures = {"pT": hc.CellSpace(domain, 0), "pF": hc.FacetSpace(domain, 0)}
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=(dim,)), uF=facets, **pressures)
    (uT, uF, pT, pF), (vT, vF, qT, qF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, arm = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.FacetCentroid(domain) - hc.CellCentroid(domain)
    lam, mu, alpha, storage, mobility = (hc.Constant(domain, c) for c in ("lam", "mu", "alpha", "storage", "mobility"))
    load = hc.Coefficient(domain, "load")

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def strain(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(sym(grad(uT)), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    @hc.local_operator(hc.CellSpace(domain, 0, shape=(dim,)))
    def G(g, w, pF):
        return dot(g, w) * dx == pF * dot(w, n) * dF

    stress = 2 * mu * strain(uT, uF) + (lam * tr(strain(uT, uF)) - alpha * pT) * hc.Identity(dim)
    gaps = dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    solid = inner(stress, strain(vT, vF)) * dx + 2 * mu / hF * gaps * dF + load * dot(vF, n) * ds("drain")
    defects = (pF - pT - dot(G(pF), arm)) * (qF - qT - dot(G(qF), arm))
    fluid = storage * Dt(pT) * qT * dx + alpha * dot(Dt(uF), n) * qT * dF
    fluid += mobility * (dot(G(pF), G(qF)) * dx + defects / dot(arm, n) * dF)
    bcs = [hc.DirichletBC(uF[0], 0, "walls"), hc.DirichletBC(uF, 0, "base"), hc.DirichletBC(pF, 0, "drain")]
    return hc.Problem(solid + fluid == 0, bcs=bcs, outputs={"u": uT, "p": pT})
