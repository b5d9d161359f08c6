"""Single-phase Darcy flow between wells, by mixed-order HHO, with conservative facet fluxes.

No fluid crosses the boundary. A well feeds each of its cells in proportion to the fall in pressure from well to cell.
"""

import hybridc as hc
from hybridc import dF, dot, dx, grad


def problem(dim: int = 3, k: int = 0) -> hc.Problem:
    domain = hc.Domain(dim)
    cells, facets = hc.CellSpace(domain, k + 1), hc.FacetSpace(domain, k)
    U = hc.MixedSpace(pT=cells, pF=facets)
    (pT, pF), (qT, qF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n = hc.FacetNormal(domain)
    permeability = hc.Constant(domain, "permeability", shape=(dim,))  # along each axis
    viscosity = hc.Constant(domain, "viscosity", default=1.0)
    well_index = hc.Constant(domain, "well_index", default=0.0)  # of the whole cell; zero away from the wells
    well_pressure = hc.Constant(domain, "well_pressure", default=0.0)
    K = hc.as_matrix([[permeability[i] / viscosity * (i == j) for j in range(dim)] for i in range(dim)])

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
    def G(g, w, pT, pF):
        return dot(g, w) * dx == dot(grad(pT), w) * dx + (pF - pT) * dot(w, n) * dF

    # Area over volume is the inverse of the cell's width across the facet, which suits flat cells.
    tau = dot(n, dot(K, n)) * hc.FacetArea(domain) / hc.CellVolume(domain)
    leak = (k + 1) ** 2 * tau * (hc.project(pT, facets) - pF)
    a = dot(dot(K, G(pT, pF)), G(qT, qF)) * dx + leak * (hc.project(qT, facets) - qF) * dF
    rate = well_index / (viscosity * hc.CellVolume(domain))
    outputs = {"p": pT, "flux": leak - dot(dot(K, G(pT, pF)), n), "inflow": rate * (well_pressure - pT) * dx}
    return hc.Problem(a + rate * pT * qT * dx == rate * well_pressure * qT * dx, outputs=outputs)
