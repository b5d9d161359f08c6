"""The forms of the open race that neither job_forms.py nor an example has."""

from __future__ import annotations

from open_tasks import DIFFUSION, WAVENUMBERS

import hybridc as hc
from hybridc import Dt, cross, curl, dF, dot, dS, ds, dx, grad, inner


def diffusion(equation: str, dim: int, order: int) -> hc.Problem:
    """Mixed-order HHO for "helmholtz", with impedance walls, or "heat", "allen_cahn" or "sweep", with u = 0 there."""
    domain = hc.Domain(dim, dtype=complex if equation == "helmholtz" else float)
    cells, facets = hc.CellSpace(domain, order), hc.FacetSpace(domain, order - 1)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, f = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.Coefficient(domain, "f")

    @hc.local_operator(hc.CellSpace(domain, order - 1, shape=(dim,)))
    def G(r, w, uT, uF):
        return inner(r, w) * dx == inner(grad(uT), w) * dx + inner((uF - uT) * n, w) * dF

    energy = inner(G(uT, uF), G(vT, vF))
    gaps = inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    penalty = hc.Constant(domain, "penalty") / hF * gaps * dF
    if equation == "helmholtz":
        kappa, g = WAVENUMBERS[dim], hc.Coefficient(domain, "g")
        a = (energy - kappa**2 * inner(uT, vT)) * dx + penalty - 1j * kappa * inner(uF, vF) * ds
        return hc.Problem(a == inner(dot(grad(g), n) - 1j * kappa * g, vF) * ds, outputs={"u": uT})
    rest = {"bcs": [hc.DirichletBC(uF, 0)], "outputs": {"u": uT}}
    if equation == "sweep":
        x, y = hc.SpatialCoordinate(domain)
        return hc.Problem((1 + hc.Constant(domain, "s") * x * y) * energy * dx + penalty == f * vT * dx, **rest)
    if equation == "heat":
        return hc.Problem((Dt(uT) * vT + energy) * dx + penalty - f * vT * dx(degree=2 * order) == 0, **rest)
    sources = (uT**3 - uT - f) * vT * dx(degree=2 * order)  # the peer's rule; the default is exact, and far dearer
    return hc.Problem(Dt(uT) * vT * dx + DIFFUSION * (energy * dx + penalty) + sources == 0, **rest)


def maxwell(order: int) -> hc.Problem:
    """curl curl u + u = f with no tangential part on the walls, by HHO with a reconstructed curl."""
    domain = hc.Domain(3)
    facets = hc.FacetSpace(domain, order, shape=(3,), tangential=True)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, order, shape=(3,)), uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, f = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.Coefficient(domain, "f", shape=(3,))

    @hc.local_operator(hc.CellSpace(domain, order - 1, shape=(3,)))
    def C(r, w, uT, uF):
        return dot(r, w) * dx == dot(curl(uT), w) * dx + dot(cross(n, uF - uT), w) * dF

    a = (dot(C(uT, uF), C(vT, vF)) + dot(uT, vT)) * dx
    a += hc.Constant(domain, "penalty") / hF * inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) * dF
    return hc.Problem(a == dot(f, vT) * dx, bcs=[hc.DirichletBC(uF, 0)], outputs={"u": uT})


def waves(order: int) -> hc.Problem:
    """p' + div v = 0 and v' + grad p = 0 between rigid walls, by DG with central fluxes."""
    domain = hc.Domain(3)
    U = hc.MixedSpace(p=hc.CellSpace(domain, order), v=hc.CellSpace(domain, order, shape=(3,)))
    (p, v), (q, w) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n = hc.FacetNormal(domain)

    def gradient(p, w):
        return dot(grad(p), w) * dx - (p("+") - p("-")) * dot(w("+") + w("-"), n("+")) / 2 * dS

    return hc.Problem((Dt(p) * q + dot(Dt(v), w)) * dx + gradient(p, w) - gradient(q, v) == 0, outputs={"u": p})
