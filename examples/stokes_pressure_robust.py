"""Stokes flow by HHO on simplices, with a velocity that does not feel the pressure, however small the viscosity.

Forces are tested with a Raviart-Thomas reconstruction, which is free of divergence when the test function is discretely
so; gradients then do no work. With convection=True these are the Navier-Stokes equations.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner, tr


def problem(dim: int = 2, k: int = 1, convection: bool = False) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1, shape=(dim,)), hc.FacetSpace(domain, k, shape=(dim,))
    pressures = {"p_rest": hc.CellSpace(domain, k, zero_mean=True), "p_mean": hc.CellSpace(domain, 0)}
    U = hc.MixedSpace(uT=cells, uF=facets, **pressures, multiplier=hc.GlobalSpace(domain))
    (uT, uF, p_rest, p_mean, lam), (vT, vF, q_rest, q_mean, mu) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF, x = hc.FacetNormal(domain), hc.FacetDiameter(domain), hc.SpatialCoordinate(domain) - hc.CellCentroid(domain)
    f, g = hc.Coefficient(domain, "f", shape=(dim,)), hc.Coefficient(domain, "g", shape=(dim,))
    nu, penalty = hc.Constant(domain, "nu", default=1.0), hc.Constant(domain, "penalty", default=10.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim)))
    def G(H, tau, uT, uF):
        return inner(H, tau) * dx == inner(grad(uT), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)) + hc.Span(hc.CellSpace(domain, k), lambda q: x * q))
    def RT(r, w, uT, uF):  # the fluxes of uF, and the moments of uT up to degree k - 1
        return dot(hc.project(r - uT, hc.CellSpace(domain, k - 1)), w) * dx + hF * dot(r - uF, n) * dot(w, n) * dF == 0

    p, q = p_mean + p_rest, q_mean + q_rest
    F = (nu * inner(G(uT, uF), G(vT, vF)) - p * tr(G(vT, vF)) - q * tr(G(uT, uF)) + lam * q_mean + p_mean * mu) * dx
    F += nu * penalty / hF * dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) * dF
    F -= dot(f, RT(vT, vF)) * dx(degree=2 * k + 8)  # a gradient does no work only as far as the rule is exact
    if convection:
        F += dot(dot(G(uT, uF), uT), RT(vT, vF)) * dx
    return hc.Problem(F == 0, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "p": p}, keep=["p_mean"])


def manufactured(u, p, nu=1.0, convection=False):
    """The data for an exact velocity, a SymPy column without divergence, and pressure."""
    import sympy

    x = sympy.symbols("x y z")[: len(u)]
    f = sympy.Matrix([p]).jacobian(x).T - nu * sum((u.diff(xi, 2) for xi in x), 0 * u)
    return {"f": f + u.jacobian(x) * u if convection else f, "g": u, "nu": nu}
