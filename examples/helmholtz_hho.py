"""The Helmholtz equation, -div(grad u) - kappa^2 u = f, by mixed-order HHO in complex numbers.

The boundary has the impedance condition du/dn - i kappa u = dg/dn - i kappa g. With scattering=True, u = g on the
boundary instead, and `stretch` gives the complex factor of each axis in a perfectly matched layer.
"""

import math

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad, inner


def problem(dim: int = 2, k: int = 1, scattering: bool = False) -> hc.Problem:
    domain = hc.Domain(dim, dtype=complex)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g, kappa = hc.Coefficient(domain, "f", default=0), hc.Coefficient(domain, "g"), hc.Constant(domain, "kappa")
    s = list(hc.Coefficient(domain, "stretch", shape=(dim,))) if scattering else [1] * dim

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
    def G(r, w, uT, uF):
        return inner(r, w) * dx == inner(grad(uT), w) * dx + inner((uF - uT) * n, w) * dF

    Gu, Gv = G(uT, uF), G(vT, vF)
    a = math.prod(s) * (sum(inner(Gu[i], Gv[i]) / s[i] ** 2 for i in range(dim)) - kappa**2 * inner(uT, vT)) * dx
    a += 10 / hF * inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) * dF
    L = inner(f, vT) * dx
    if scattering:
        return hc.Problem(a == L, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})
    a -= 1j * kappa * inner(uF, vF) * ds
    return hc.Problem(a == L + inner(dot(grad(g), n) - 1j * kappa * g, vF) * ds, outputs={"u": uT})
