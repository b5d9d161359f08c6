"""The vibrations of a clamped Kirchhoff plate: eigenvalues of the bilaplacian, by HHO of degree k >= 0.

Each facet carries the deflection and its normal slope. Smooth modes converge at the rate 2k + 2.
"""

import hybridc as hc
from hybridc import dF, div, dot, dx, grad, inner


def problem(k: int = 1, dim: int = 2) -> hc.Eigenproblem:
    domain = hc.Domain(dim)
    cells, slopes = hc.CellSpace(domain, k + 2), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=hc.FacetSpace(domain, k + 2), slope=slopes)
    u, v = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain) / (k + 2) ** 2

    def gaps(uT, uF, slope):
        """Between the facet and the cell, in the value and in the slope, whose unknown is along a fixed normal."""
        return uF - uT, slope * dot(hc.OrientedNormal(domain), n) - hc.project(dot(grad(uT), n), slopes)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def Hessian(H, M, uT, uF, slope):
        value, normal = gaps(uT, uF, slope)
        around = dot(grad(value) + normal * n, M * n) - value * dot(div(M), n)  # grad(value) is tangential
        return inner(H, M) * dx == inner(grad(grad(uT)), M) * dx + around * dF

    (u0, u1), (v0, v1) = gaps(*u), gaps(*v)
    a = inner(Hessian(*u), Hessian(*v)) * dx + (u0 * v0 / h**3 + u1 * v1 / h) * dF
    return hc.Eigenproblem(a, u[0] * v[0] * dx, bcs=[hc.DirichletBC(each, 0) for each in u[1:]], outputs={"u": u[0]})
