"""Helmholtz's equation by mixed-order HHO: complex with an impedance condition, or real with a Robin condition."""

import hybridc as hc
from hybridc import dF, ds, dx, grad, inner


def problem(dim: int = 2, k: int = 1, is_complex: bool = True) -> hc.Problem:
    domain, kappa = hc.Domain(dim, dtype=complex if is_complex else float), 12
    facets = hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1), uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, x = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.SpatialCoordinate(domain)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
    def G(r, w, uT, uF):
        return inner(r, w) * dx == inner(grad(uT), w) * dx + inner((uF - uT) * n, w) * dF

    a = (inner(G(uT, uF), G(vT, vF)) - kappa**2 * inner(uT, vT)) * dx
    a += 10 / hF * inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) * dF
    a += (-1j if is_complex else 1) * kappa * inner(uF, vF) * ds
    return hc.Problem(a == inner(hc.sin(5 * x[0]), vT) * dx, outputs={"u": uT})
