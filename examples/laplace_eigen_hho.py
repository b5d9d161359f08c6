"""Eigenvalues of the Dirichlet Laplacian by the hybrid high-order method.

Where the eigenfunction is smooth, the eigenvalue converges at the rate 2k + 2.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Eigenproblem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    penalty = hc.Constant(domain, "penalty", default=k + 1)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    a = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF
    return hc.Eigenproblem(a, uT * vT * dx, bcs=[hc.DirichletBC(uF, 0)], outputs={"u": uT})
