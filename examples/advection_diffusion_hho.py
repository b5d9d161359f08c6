"""Advection and diffusion, div(b u - kappa grad u) = f, by HHO with upwinding.

It is stable at any Péclet number. The L2 rate is k + 2 where diffusion dominates, and at least k + 1/2 elsewhere.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    b, kappa = hc.Coefficient(domain, "b", shape=(dim,), default=1.0), hc.Constant(domain, "kappa", default=1e-6)
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + (uF - uT) * dot(grad(w), n) * dF,
            r * dx == uT * dx,
        ]

    gaps = (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF)
    diffusion = inner(grad(R(uT, uF)), grad(R(vT, vF))) * dx + penalty / hF * gaps * dF
    upwind_flux = hc.max_value(dot(b, n), 0) * uT + hc.min_value(dot(b, n), 0) * uF
    advection = -uT * dot(b, grad(vT)) * dx + upwind_flux * (vT - vF) * dF
    return hc.Problem(kappa * diffusion + advection == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT})


def manufactured(u, b=None, kappa=1e-6):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it. b is all ones by default."""
    import sympy

    velocity = (1, 1, 1) if b is None else b
    f = sum((bi * u - kappa * u.diff(xi)).diff(xi) for bi, xi in zip(velocity, sympy.symbols("x y z")))
    return {"f": f, "g": u, "kappa": kappa} | ({} if b is None else {"b": b})
