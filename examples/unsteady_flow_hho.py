"""The unsteady Navier-Stokes equations in a channel, by mixed-order HHO with a skew-symmetric convective term.

The velocity is g on "inlet", "walls" and "obstacle", and the flow leaves freely through "outlet".
"""

import hybridc as hc
from hybridc import Dt, dF, dot, ds, dx, grad, inner, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1, shape=(dim,)), hc.FacetSpace(domain, k, shape=(dim,))
    pressures = {"p_rest": hc.CellSpace(domain, k, zero_mean=True), "p_mean": hc.CellSpace(domain, 0)}
    U = hc.MixedSpace(uT=cells, uF=facets, **pressures)
    (uT, uF, p_rest, p_mean), (vT, vF, q_rest, q_mean) = hc.TrialFunctions(U), hc.TestFunctions(U)
    p, q = p_mean + p_rest, q_mean + q_rest
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    g, nu = hc.Coefficient(domain, "g", shape=(dim,)), hc.Constant(domain, "nu", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim)))
    def G(H, tau, uT, uF):
        return inner(H, tau) * dx == inner(grad(uT), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    stress = nu * G(uT, uF) - p * hc.Identity(dim)
    penalty = (k + 1) ** 2 * nu / hF * (hc.project(uT, facets) - uF)
    F = (dot(Dt(uT), vT) + inner(stress, G(vT, vF)) - q * tr(G(uT, uF))) * dx
    F += dot(penalty, hc.project(vT, facets) - vF) * dF
    F += (dot(dot(grad(uT), uT), vT) - dot(dot(grad(vT), uT), uT)) / 2 * dx
    F += dot(uF, n) * (dot(uF, vT) - dot(uT, vF)) / 2 * dF + dot(uF, n) * dot(uF, vF) / 2 * ds("outlet")
    outputs = {"u": uT, "p": p, "force": (penalty - dot(stress, n)) * ds("obstacle")}
    bc = hc.DirichletBC(uF, g, ("inlet", "walls", "obstacle"))
    return hc.Problem(F == 0, bcs=[bc], outputs=outputs, keep=["p_mean"])
