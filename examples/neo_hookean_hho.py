"""Finite-strain neo-Hookean elasticity by mixed-order HHO (k >= 1), written as an energy."""

import hybridc as hc
from hybridc import det, dF, dot, dx, grad, inner, ln


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    facets = hc.FacetSpace(domain, k, shape=(dim,))
    uT, uF = hc.TrialFunctions(hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=(dim,)), uF=facets))
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f", shape=(dim,)), hc.Coefficient(domain, "g", shape=(dim,))
    lam, mu = hc.Constant(domain, "lam", default=1.0), hc.Constant(domain, "mu", default=1.0)
    penalty = hc.Constant(domain, "penalty", default=5.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim)))
    def G(H, tau, uT, uF):
        return inner(H, tau) * dx == inner(grad(uT), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    F = hc.Identity(dim) + G(uT, uF)
    J = det(F)
    density = mu / 2 * (inner(F, F) - dim) - mu * ln(J) + lam / 2 * ln(J) ** 2
    gap = hc.project(uT, facets) - uF
    energy = (density - dot(f, uT)) * dx + penalty * mu / hF * dot(gap, gap) * dF

    residual = hc.derivative(energy, (uT, uF))  # Newton's method differentiates it once more
    return hc.Problem(residual == 0, bcs=[hc.DirichletBC(uF, g)], outputs={"u": uT, "J": J, "energy": energy})


def manufactured(u, lam=1.0, mu=1.0):
    """The data for an exact displacement, a SymPy column, as `hybridc converge` asks for it."""
    import sympy

    x = sympy.symbols("x y z")[: len(u)]
    F = sympy.eye(len(u)) + u.jacobian(x)
    J = F.det(method="berkowitz")
    stress = mu * F + (lam * sympy.log(J) - mu) * F.adjugate().T / J
    return {"f": -sum((stress[:, i].diff(xi) for i, xi in enumerate(x)), 0 * u), "g": u, "lam": lam, "mu": mu}
