"""Recover a polynomial of degree k + 1 on a patch from the moments of degree k of u on its cells."""

import hybridc as hc
from hybridc import dx


def problem(dim: int = 2, k: int = 1) -> hc.Problem:
    domain = hc.Domain(dim)
    V, cells = hc.PatchSpace(domain, k + 1), hc.CellSpace(domain, k)
    r, w = hc.TrialFunction(V), hc.TestFunction(V)
    u = hc.Coefficient(domain, "u")

    misfit = hc.project(r, cells) - hc.project(u, cells)  # least squares: it is orthogonal to every w
    F = misfit * hc.project(w, cells) * dx
    return hc.Problem(hc.lhs(F) == hc.rhs(F), outputs={"recovered": r})
