"""Mixed-order HHO for Poisson's equation, with a product of sines written in the form as its load."""

import math

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f = dim * math.pi**2 * math.prod(hc.sin(math.pi * axis) for axis in hc.SpatialCoordinate(domain))

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    a = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + 10 / hF * gaps * dF
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, 0)], outputs={"u": uT})
