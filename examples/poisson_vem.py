"""Poisson's equation by conforming virtual elements of order k >= 1, with rates k + 1 in L2 and k in H1."""

import hybridc as hc
from hybridc import dE, dF, div, dot, dV, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    edges, faces, cells = (hc.EntitySpace(domain, d, k - 2) for d in (1, dim - 1, dim))  # moments; none at k = 1
    U = hc.MixedSpace(uV=hc.EntitySpace(domain, 0), uE=edges, **{"uF": faces} if dim == 3 else {}, uT=cells)
    (uV, uE, *uF, uT), (vV, vE, *vF, vT) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")

    def projections(d, measure, moments, trace):
        """On each entity of dimension d, the elliptic projection and the L2 projection in the enhanced space."""

        @hc.local_operator(hc.EntitySpace(domain, d, k))
        def Pi(p, w):
            flux = trace * dot(grad(w), hc.Conormal(domain)) * measure.boundary
            stiffness = dot(grad(p), grad(w)) * measure == flux - moments * div(grad(w)) * measure
            return [stiffness, p * measure.boundary == trace * measure.boundary]

        return Pi(), moments + Pi() - hc.project(Pi(), hc.EntitySpace(domain, d, k - 2))

    def on_cells(uV, uE, uF, uT):
        trace = hc.continuous_trace(hc.EntitySpace(domain, 1, k), uV, uE)
        return projections(dim, dx, uT, projections(2, dF, *uF, trace)[1] if uF else trace)

    (Pu, _), (Pv, v) = on_cells(uV, uE, uF, uT), on_cells(vV, vE, vF, vT)
    h = hc.CellDiameter(domain) ** (dim - 2)
    a = dot(grad(Pu), grad(Pv)) * dx + h * (uV - Pu) * (vV - Pv) * dV
    moments = [(uE, vE, edges, hc.EdgeLength, dE), (uT, vT, cells, hc.CellVolume, dx)]
    for um, vm, space, size, measure in moments + [(*uF, *vF, faces, hc.FacetArea, dF)] * (dim - 2):
        a += h / size(domain) * (um - hc.project(Pu, space)) * (vm - hc.project(Pv, space)) * measure
    return hc.Problem(a == f * v * dx, bcs=[hc.DirichletBC(u, g) for u in (uV, uE, *uF)], outputs={"u": Pu})


def manufactured(u):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it."""
    return {"f": -sum(u.diff(x, 2) for x in u.free_symbols), "g": u}
