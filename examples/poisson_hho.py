"""Poisson's equation by the hybrid high-order method."""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, k + 1))
    def R(r, w, uT, uF):  # the result, its test function, then the operator's own arguments
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,  # an equation without w is a constraint; it may be tensor-valued
        ]

    def defect(uT, uF):
        r = R(uT, uF)
        return hc.project(r - uF, facets) - hc.project(r - uT, cells)

    a = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty * defect(uT, uF) * defect(vT, vF) / h * dF
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": R(uT, uF)})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
