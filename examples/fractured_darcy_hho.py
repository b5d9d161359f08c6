"""Darcy flow in rock and along the facets tagged "fractures", by mixed-order HHO in both.

The rock's pressure may jump across a fracture. Fractures that cross share the pressure on their common edges, which
balances their fluxes there. The pressure is g on the facets tagged `walls`, and elsewhere nothing flows out.
"""

import hybridc as hc
from hybridc import avg, dF, dot, dS, dx, grad, jump


def problem(dim: int = 2, k: int = 1, walls: str | tuple[str, ...] = "boundary") -> hc.Problem:
    domain, fractures = hc.Domain(dim), dS("fractures")
    U = hc.MixedSpace(
        pT=hc.CellSpace(domain, k + 1),
        pF=hc.FacetSpace(domain, k, split="fractures"),
        cF=hc.FacetSpace(domain, k + 1, on="fractures"),
        cE=hc.EntitySpace(domain, dim - 2, k, on="fractures"),
    )
    (pT, pF, cF, cE), (qT, qF, wF, wE) = hc.TrialFunctions(U), hc.TestFunctions(U)
    K, along, across, aperture = (
        hc.Constant(domain, name, default=1.0) for name in ("K", "along", "across", "aperture")
    )
    f, f_fracture = hc.Coefficient(domain, "f", default=0), hc.Coefficient(domain, "f_fracture", default=0)
    g, g_fracture = hc.Coefficient(domain, "g"), hc.Coefficient(domain, "g_fracture")

    def diffusion(d, local, measure, weight, trial, test):
        """The same method on entities of any dimension d."""

        @hc.local_operator(hc.EntitySpace(domain, d, k + 1))
        def R(r, w, inside, around):
            flux = (around - inside) * dot(grad(w), hc.Conormal(domain)) * local.boundary
            return [dot(grad(r - inside), grad(w)) * local == flux, r * local == inside * local]

        u, v = (hc.project(inside, hc.EntitySpace(domain, d - 1, k)) - around for inside, around in (trial, test))
        penalty = 10 / hc.FacetDiameter(domain) * u * v
        return weight * dot(grad(R(*trial)), grad(R(*test))) * measure + weight * penalty * measure.boundary

    a = diffusion(dim, dx, dx, K, (pT, pF), (qT, qF)) + diffusion(
        dim - 1, dF, fractures, along * aperture, (cF, cE), (wF, wE)
    )
    # The exchange through a fracture's walls, where the pressure across it is a parabola.
    mean_gap, test_gap = (hc.project(c, hc.FacetSpace(domain, k)) - avg(p) for c, p in ((cF, pF), (wF, qF)))
    a += across / aperture * (jump(pF) * jump(qF) + 12 * mean_gap * test_gap) * fractures
    bcs = [hc.DirichletBC(pF, g, walls), hc.DirichletBC(cE, g_fracture, walls)]
    return hc.Problem(a == f * qT * dx + f_fracture * wF * fractures, bcs=bcs, outputs={"p": pT, "p_fracture": cF})
