"""Heterogeneous anisotropic diffusion, -div(K grad u) = f, by mixed-order HHO, with conservative facet fluxes."""

import hybridc as hc
from hybridc import dF, dot, dx, grad


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    vectors = hc.CellSpace(domain, k, shape=(dim,))
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, hF = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g = hc.Coefficient(domain, "f"), hc.Coefficient(domain, "g")
    K = hc.Coefficient(domain, "K", shape=(dim, dim), default=[[i == j for j in range(dim)] for i in range(dim)])
    penalty = hc.Constant(domain, "penalty", default=1.0)

    @hc.local_operator(vectors)
    def G(p, q, uT, uF):
        return dot(p, q) * dx == dot(grad(uT), q) * dx + (uF - uT) * dot(q, n) * dF

    tau = penalty * dot(n, dot(hc.project(K, hc.CellSpace(domain, 0)), n)) / hF
    leak = tau * (hc.project(uT, facets) - uF)
    a = dot(dot(K, G(uT, uF)), G(vT, vF)) * dx + leak * (hc.project(vT, facets) - vF) * dF

    # Testing with vT = 1 shows that this balances the source on each cell; with vF, that neighbours agree on it.
    flux = leak - dot(hc.project(dot(K, G(uT, uF)), vectors), n)
    outputs = {"u": uT, "flux": flux, "source": hc.project(f, cells) * dx}
    return hc.Problem(a == f * vT * dx, bcs=[hc.DirichletBC(uF, g)], outputs=outputs)


def manufactured(u, K=None):
    """The data for an exact solution in SymPy, as `hybridc converge` asks for it. K is the identity by default."""
    import sympy

    tensor = sympy.eye(3) if K is None else sympy.Matrix(K)
    x = sympy.symbols("x y z")[: tensor.rows]
    f = -(tensor * sympy.Matrix([u.diff(xi) for xi in x])).jacobian(x).trace()
    return {"f": f, "g": u} if K is None else {"f": f, "g": u, "K": K}
