"""Euler's equations in 2D by DG with Rusanov's flux, for a mesh without boundary."""

import hybridc as hc
from hybridc import dot, dS, dx, grad, inner


def problem(k: int = 2) -> hc.Problem:
    domain = hc.Domain(2)
    U = hc.MixedSpace(w=hc.CellSpace(domain, k, shape=(4,)))  # density, momentum, energy
    (w,), (v,), n = hc.TrialFunctions(U), hc.TestFunctions(U), hc.FacetNormal(domain)

    def flux_and_speed(w):
        u = hc.as_vector([w[1], w[2]]) / w[0]
        p = 0.4 * (w[3] - w[0] * dot(u, u) / 2)
        work = hc.as_matrix([[0, 0], [p, 0], [0, p], [p * u[0], p * u[1]]])
        return hc.outer(w, u) + work, hc.sqrt(dot(u, u)) + hc.sqrt(1.4 * p / w[0])

    (here, speed), (there, other_speed) = flux_and_speed(w("+")), flux_and_speed(w("-"))
    rusanov = (dot(here + there, n("+")) + hc.max_value(speed, other_speed) * (w("+") - w("-"))) / 2
    F = (dot(hc.Dt(w), v) - inner(flux_and_speed(w)[0], grad(v))) * dx + dot(rusanov, v("+") - v("-")) * dS
    return hc.Problem(F == 0)
