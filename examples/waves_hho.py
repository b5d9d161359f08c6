"""Acoustic waves as a first-order system, by the hybrid high-order method, between rigid walls.

The pressure has cell and facet unknowns, and the velocity lives in the cells. The facet equations couple no two
facets, so an explicit stage is cheap. The penalty does not grow as h shrinks, which keeps the explicit step in
proportion to h.
"""

import hybridc as hc
from hybridc import Dt, dF, dot, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    vectors = hc.CellSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(v=vectors, pT=hc.CellSpace(domain, k), pF=hc.FacetSpace(domain, k))
    (v, pT, pF), (w, qT, qF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n = hc.FacetNormal(domain)
    rho, c = hc.Constant(domain, "rho", default=1.0), hc.Constant(domain, "c", default=1.0)

    def gradient(pT, pF, w):
        """The reconstructed gradient, tested with w."""
        return dot(grad(pT), w) * dx + (pF - pT) * dot(w, n) * dF

    F = rho * dot(Dt(v), w) * dx + gradient(pT, pF, w)
    F += Dt(pT) * qT / (rho * c**2) * dx - gradient(qT, qF, v) + (pT - pF) * (qT - qF) / (rho * c) * dF
    energy = (rho * dot(v, v) + pT**2 / (rho * c**2)) / 2 * dx
    return hc.Problem(F == 0, outputs={"p": pT, "energy": energy})
