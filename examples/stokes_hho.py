"""The Stokes equations by the mixed-order hybrid high-order method, with viscosity 1."""

import hybridc as hc
from hybridc import dF, div, dot, dx, grad, inner


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1, shape=(dim,)), hc.FacetSpace(domain, k, shape=(dim,))
    means, rest = hc.CellSpace(domain, 0), hc.CellSpace(domain, k, zero_mean=True)
    U = hc.MixedSpace(uT=cells, uF=facets, p_rest=rest, p_mean=means, multiplier=hc.GlobalSpace(domain))
    (uT, uF, p_rest, p_mean, lam), (vT, vF, q_rest, q_mean, mu) = hc.TrialFunctions(U), hc.TestFunctions(U)
    p, q = p_mean + p_rest, q_mean + q_rest
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f", shape=(dim,)), hc.Coefficient(domain, "g", shape=(dim,))
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(cells)
    def R(r, w, uT, uF):
        return [
            inner(grad(r), grad(w)) * dx == inner(grad(uT), grad(w)) * dx + dot(uF - uT, dot(grad(w), n)) * dF,
            r * dx == uT * dx,
        ]

    @hc.local_operator(hc.CellSpace(domain, k))
    def D(d, w, uT, uF):
        return d * w * dx == div(uT) * w * dx + dot(uF - uT, n) * w * dF

    a = (inner(grad(R(uT, uF)), grad(R(vT, vF))) - p * D(vT, vF) - q * D(uT, uF) + lam * q_mean + p_mean * mu) * dx
    a += penalty * dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) / hF * dF
    return hc.Problem(a == dot(f, vT) * dx, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "p": p}, keep=["p_mean"])


def manufactured(u, p):
    """The data for an exact velocity, a SymPy column without divergence, and pressure."""
    import sympy

    x = sympy.symbols("x y z")[: len(u)]
    return {"f": sympy.Matrix([p]).jacobian(x).T - sum((u.diff(xi, 2) for xi in x), 0 * u), "g": u}
