"""Euler's equations of gas dynamics by DG with Rusanov's flux, for a periodic mesh and an explicit scheme."""

import hybridc as hc
from hybridc import dot, dS, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    U = hc.MixedSpace(w=hc.CellSpace(domain, k, shape=(dim + 2,)))  # density, momentum and energy
    (w,), (v,) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, gamma = hc.FacetNormal(domain), hc.Constant(domain, "gamma", default=1.4)

    def flux_and_speed(w):
        u = hc.as_vector([w[1 + i] for i in range(dim)]) / w[0]
        p = (gamma - 1) * (w[dim + 1] - w[0] * dot(u, u) / 2)
        work = hc.as_matrix([0 * u, *(p * hc.Identity(dim)), p * u])
        return hc.outer(w, u) + work, hc.sqrt(dot(u, u)) + hc.sqrt(gamma * p / w[0])

    (here, speed), (there, other_speed) = flux_and_speed(w("+")), flux_and_speed(w("-"))
    rusanov = (dot(here + there, n("+")) + hc.max_value(speed, other_speed) * (w("+") - w("-"))) / 2
    F = (dot(hc.Dt(w), v) - inner(flux_and_speed(w)[0], grad(v))) * dx + dot(rusanov, v("+") - v("-")) * dS
    return hc.Problem(F == 0, outputs={"density": w[0], "totals": w * dx})
