"""Distributed optimal control of Poisson's equation with bounds on the control, by mixed-order HHO."""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets, pT=cells, pF=facets)
    (uT, uF, pT, pF), (vT, vF, qT, qF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, u_d = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "u_d")
    alpha, z_a, z_b = (hc.Constant(domain, name) for name in ("alpha", "z_a", "z_b"))
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    def a(uT, uF, vT, vF):
        gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
        return inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF

    z = hc.min_value(z_b, hc.max_value(z_a, -pT / alpha))
    state = a(uT, uF, vT, vF) - (f + z) * vT * dx
    adjoint = a(qT, qF, pT, pF) - (uT - u_d) * qT * dx
    bcs = [hc.DirichletBC(uF, 0), hc.DirichletBC(pF, 0)]
    return hc.Problem(state + adjoint == 0, bcs=bcs, outputs={"u": uT, "p": pT, "z": z})
