"""Linear elasticity by the mixed-order hybrid high-order method.

Use k >= 1: k = 0 has no discrete Korn inequality, and does not converge on triangles.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner, sym, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=(dim,)), uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f", shape=(dim,)), hc.Coefficient(domain, "g", shape=(dim,))
    lam, mu = hc.Constant(domain, "lam", default=1.0), hc.Constant(domain, "mu", default=1.0)
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def G(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(sym(grad(uT)), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    stress = 2 * mu * G(uT, uF) + lam * tr(G(uT, uF)) * hc.Identity(dim)
    gaps = dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    a = inner(stress, G(vT, vF)) * dx + 2 * mu * penalty / hF * gaps * dF
    return hc.Problem(a == dot(f, vT) * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "strain": G(uT, uF)})


def manufactured(u, lam=1.0, mu=1.0):
    """The data for an exact solution, a SymPy column, as `hybridc converge` asks for it."""
    import sympy

    x = sympy.symbols("x y z")[: len(u)]
    laplacian = sum((u.diff(xi, 2) for xi in x), 0 * u)
    grad_div = sympy.Matrix([u.jacobian(x).trace()]).jacobian(x).T
    return {"f": -mu * laplacian - (lam + mu) * grad_div, "g": u, "lam": lam, "mu": mu}
