"""The forms of the race: mixed-order HHO with a reconstructed gradient."""

from __future__ import annotations

import hybridc as hc
from hybridc import dF, dot, dx, grad, inner, sym, tr


def problem(equation: str = "poisson", dim: int = 2, k: int = 1, with_dt: bool = False) -> hc.Problem | hc.Eigenproblem:
    domain = hc.Domain(dim)
    shape = () if equation in ("poisson", "heat", "eigen", "design") else (dim,)
    solid, fluid = equation == "elasticity", equation.endswith("stokes")
    facets = hc.FacetSpace(domain, k, shape=shape)
    spaces = {"uT": hc.CellSpace(domain, k + 1, shape=shape), "uF": facets}
    if fluid:
        spaces |= {"p_rest": hc.CellSpace(domain, k, zero_mean=True), "p_mean": hc.CellSpace(domain, 0)}
        spaces |= {"multiplier": hc.GlobalSpace(domain)}
    U = hc.MixedSpace(**spaces)
    (uT, uF, *pressures), (vT, vF, *pressure_tests) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f", shape=shape), hc.Coefficient(domain, "g", shape=shape)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(*shape, dim), symmetric=solid))
    def G(H, tau, uT, uF):
        inside = sym(grad(uT)) if solid else grad(uT)
        return inner(H, tau) * dx == inner(inside, tau) * dx + inner(uF - uT, dot(tau, n)) * dF

    Gu, Gv = G(uT, uF), G(vT, vF)
    gaps = inner(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF)
    a = inner(Gu, Gv) * dx + hc.Constant(domain, "penalty", default=10.0) / hF * gaps * dF
    L, rest = inner(f, vT) * dx, {"bcs": [hc.DirichletBC(uF, g)], "outputs": {"u": uT}}
    if equation == "design":  # the compliance as a function of a conductivity for each cell
        rho = hc.Constant(domain, "rho")
        a = rho * inner(Gu, Gv) * dx + 10 * rho / hF * gaps * dF
        return hc.Problem(a == L, bcs=rest["bcs"], outputs={"compliance": f * uT * dx}, controls=[rho])
    if equation == "eigen":
        return hc.Eigenproblem(a, uT * vT * dx, bcs=[hc.DirichletBC(uF, 0)], outputs={"u": uT})
    if with_dt:
        return hc.Problem(hc.Dt(uT) * vT * dx + a - L == 0, **rest)
    if equation == "heat":
        old, older, dt = hc.Coefficient(domain, "old"), hc.Coefficient(domain, "older"), hc.Constant(domain, "dt")
        a, L = a + 1.5 / dt * uT * vT * dx, L + (2 * old - 0.5 * older) / dt * vT * dx
    if solid:
        a = 2 * a + hc.Constant(domain, "lam") * tr(Gu) * tr(Gv) * dx
    if fluid:
        (p_rest, p_mean, lam), (q_rest, q_mean, mu) = pressures, pressure_tests
        a = hc.Constant(domain, "nu") * a - ((p_mean + p_rest) * tr(Gv) + (q_mean + q_rest) * tr(Gu)) * dx
        a += (lam * q_mean + p_mean * mu) * dx
        rest["keep"] = ["p_mean"]
    if equation == "navier_stokes":
        a += (dot(dot(grad(uT), uT), vT) - dot(dot(grad(vT), uT), uT)) / 2 * dx
        a += dot(uF, n) * (dot(uF, vT) - dot(uT, vF)) / 2 * dF
        return hc.Problem(a - L == 0, **rest)
    return hc.Problem(a == L, **rest)
