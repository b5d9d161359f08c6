"""The steady Navier-Stokes equations by mixed-order HHO, with a skew-symmetric convective term.

The velocity is g on the whole boundary, and the pressure has zero mean. With channel=True it is g on "inlet", "walls"
and "obstacle", the flow leaves freely through "outlet", and the output "force" is the force on the obstacle.
"""

import hybridc as hc
from hybridc import dF, dot, ds, dx, grad, inner, tr


def problem(dim: int = 2, k: int = 1, channel: bool = False) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1, shape=(dim,)), hc.FacetSpace(domain, k, shape=(dim,))
    pressures = {"p_rest": hc.CellSpace(domain, k, zero_mean=True), "p_mean": hc.CellSpace(domain, 0)}
    U = hc.MixedSpace(uT=cells, uF=facets, **pressures, **({} if channel else {"multiplier": hc.GlobalSpace(domain)}))
    (uT, uF, p_rest, p_mean, *lam), (vT, vF, q_rest, q_mean, *mu) = hc.TrialFunctions(U), hc.TestFunctions(U)
    p, q = p_mean + p_rest, q_mean + q_rest
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f", shape=(dim,)), hc.Coefficient(domain, "g", shape=(dim,))
    nu = hc.Constant(domain, "nu", default=1.0)
    penalty = hc.Constant(domain, "penalty", default=(k + 1) ** 2)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim)))
    def G(H, tau, uT, uF):
        return inner(H, tau) * dx == inner(grad(uT), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    stress = nu * G(uT, uF) - p * hc.Identity(dim)
    spring = penalty * nu / hF * (hc.project(uT, facets) - uF)
    F = (inner(stress, G(vT, vF)) - q * tr(G(uT, uF)) - dot(f, vT)) * dx
    F += dot(spring, hc.project(vT, facets) - vF) * dF
    F += (dot(dot(grad(uT), uT), vT) - dot(dot(grad(vT), uT), uT)) / 2 * dx
    F += dot(uF, n) * (dot(uF, vT) - dot(uT, vF)) / 2 * dF
    outputs = {"u": uT, "p": p}
    if channel:
        F += dot(uF, n) * dot(uF, vF) / 2 * ds("outlet")
        outputs["force"] = (spring - dot(stress, n)) * ds("obstacle")
    else:
        F += (lam[0] * q_mean + p_mean * mu[0]) * dx
    bc = hc.DirichletBC(uF, g, ("inlet", "walls", "obstacle") if channel else "boundary")
    return hc.Problem(F == 0, bcs=[bc], outputs=outputs, keep=["p_mean"])


def manufactured(u, p, nu=1.0):
    """The data for an exact velocity, a SymPy column without divergence, and pressure."""
    import sympy

    x = sympy.symbols("x y z")[: len(u)]
    laplacian = sum((u.diff(xi, 2) for xi in x), 0 * u)
    return {"f": u.jacobian(x) * u - nu * laplacian + sympy.Matrix([p]).jacobian(x).T, "g": u, "nu": nu}
