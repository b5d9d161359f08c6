"""One BDF2 step of the heat equation, du/dt - div(grad u) = f, by mixed-order HHO.

The first step has one earlier level only. With first=1, that level given twice and f taken at 2/3 of the step, the
form is the theta scheme with theta = 2/3. That has BDF2's matrix and keeps its second order, so one
factorisation serves every step.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    oldT, oldF, olderT = (hc.Coefficient(domain, name) for name in ("oldT", "oldF", "olderT"))
    dt, first = hc.Constant(domain, "dt"), hc.Constant(domain, "first", default=0.0)
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    def steady(uT, uF):
        gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
        return inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF - f * vT * dx

    F = (3 * uT - 4 * oldT + olderT) / (2 * dt) * vT * dx + steady(uT, uF)
    F += first / 2 * steady(hc.project(oldT, cells), oldF)  # projected, so that the initial value may be any function
    return hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})
