"""One load step of small-strain J2 plasticity with nonlinear isotropic hardening, by HHO. In 2D it is plane strain.

The yield stress is sigma_y + saturation * (1 - exp(-rate * p)) + H * p, for the accumulated plastic strain p.
The facets "left" and "bottom" (in 3D "front" too) are planes of symmetry, and those tagged "loaded" bear a pressure.
"""

import hybridc as hc
from hybridc import dev, dF, dot, ds, dx, grad, inner, tr


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1, shape=(dim,)), hc.FacetSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    mu, bulk, sigma_y, pressure = (hc.Constant(domain, name) for name in ("mu", "bulk", "sigma_y", "pressure"))
    H, saturation, rate = (hc.Constant(domain, name, default=0) for name in ("H", "saturation", "rate"))
    plastic, p = hc.State(domain, "plastic", shape=(3, 3), symmetric=True), hc.State(domain, "p")

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim, dim), symmetric=True))
    def E(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(grad(uT), tau) * dx + dot(uF - uT, tau * n) * dF

    def yield_stress(p):
        return sigma_y + saturation * (1 - hc.exp(-rate * p)) + H * p

    strain = hc.as_matrix([[E(uT, uF)[i, j] if max(i, j) < dim else 0 for j in range(3)] for i in range(3)])
    trial = 2 * mu * (dev(strain) - plastic)
    mises = hc.sqrt(1.5 * inner(trial, trial))
    slip = hc.root(lambda z: mises - 3 * mu * z - yield_stress(p + z), 0)  # the radial return
    yields = mises > yield_stress(p)
    flow = hc.conditional(yields, 1.5 * slip / mises * trial, 0)
    stress = trial - 2 * mu * flow + bulk * tr(strain) * hc.Identity(3)

    F = inner(stress[:dim, :dim], E(vT, vF)) * dx + pressure * dot(n, vF) * ds("loaded")
    F += 2 * mu / hF * dot(hc.project(uT, facets) - uF, hc.project(vT, facets) - vF) * dF
    planes = ("left", "bottom") if dim == 2 else ("left", "front", "bottom")
    bcs = [hc.DirichletBC(uF, 0, tag, component=axis) for axis, tag in enumerate(planes)]
    updates = {plastic: plastic + flow, p: p + hc.conditional(yields, slip, 0)}
    return hc.Problem(F == 0, bcs=bcs, outputs={"u": uT, "stress": stress}, updates=updates)
