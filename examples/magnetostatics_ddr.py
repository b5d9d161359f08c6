"""Magnetostatics in 3D by the discrete de Rham method of degree k >= 0, with order k + 1 in the energy norm.

The field H and the vector potential A have mu H = curl A, curl H = J and div A = 0, with A x n = 0 on the walls.
"""

from maxwell_eigen_ddr import DeRham

import hybridc as hc
from hybridc import dF, dot, dx, grad


def divergence(ddr, wF, wT):
    """Of a function of the H(div) space, its divergence and its potential in each cell."""
    outflow = wF * dot(hc.OrientedNormal(ddr.domain), ddr.n)

    def by_parts(D, w, q):
        return (D * q + dot(w, grad(q))) * dx - outflow * q * dF

    D = ddr.solve("D", ddr.scalars(3, ddr.k), lambda D, q: by_parts(D, wT, q))
    scalars = hc.CellSpace(ddr.domain, ddr.k + 1, zero_mean=True)
    r = ddr.solve("r", scalars, lambda r, q: by_parts(D, grad(r), q))
    return D, ddr.joined(3, grad(r), hc.Span(scalars, grad), wT, ddr.swirls(ddr.k))


def problem(k: int = 1) -> hc.Problem:
    domain = hc.Domain(3)
    ddr = DeRham(domain, k)
    X_div = {"AF": ddr.scalars(2, k), "AT": ddr.vectors(3, k - 1) + ddr.swirls(k)}
    U = hc.MixedSpace(**dict(zip(("HE", "HF", "HT"), ddr.X_curl)), **X_div)
    (*H, AF, AT), (*Z, vF, vT) = hc.TrialFunctions(U), hc.TestFunctions(U)
    J, mu = hc.Coefficient(domain, "J", shape=(3,)), hc.Constant(domain, "mu", default=1.0)

    (CH, PH), (CZ, PZ) = ddr.curls(H), ddr.curls(Z)
    (DA, PA), (Dv, Pv) = divergence(ddr, AF, AT), divergence(ddr, vF, vT)
    a = (
        ddr.div_product([AF, PA], CZ)
        + ddr.div_product(CH, [vF, Pv])
        + DA * Dv / mu * dx
        - mu * ddr.curl_product(PH, PZ)
    )
    return hc.Problem(a == dot(J, Pv) * dx, outputs={"H": PH[-1], "curl_H": CH[-1], "A": PA, "div_A": DA})
