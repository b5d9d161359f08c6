"""Poisson's equation on a periodic box, by mixed-order HHO.

Periodicity belongs to the mesh, as in mesh.periodic("left", "right"), and any form works with it. What is special here
is that no boundary is left, so a multiplier makes the mean of u zero.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets, multiplier=hc.GlobalSpace(domain))
    (uT, uF, lam), (vT, vF, mu) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f = hc.Coefficient(domain, "f")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    a = (inner(grad(R(uT, uF)), grad(R(vT, vF))) + lam * vT + uT * mu) * dx + penalty / hF * gaps * dF
    return hc.Problem(a == f * vT * dx, outputs={"u": uT})


def manufactured(u):
    """The data for an exact solution in SymPy that is periodic and has zero mean."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols)}
