"""The resonances of a cavity with conducting walls, by the discrete de Rham (DDR) method of degree k >= 0.

A multiplier keeps the field free of divergence, so that the kernel of the curl gives no eigenvalues.
"""

import hybridc as hc
from hybridc import Span, cross, curl, dE, dF, div, dot, dx, grad, project


class DeRham:
    """The spaces and operators of the complex. A discrete function is a list: its part on each dimension, upwards."""

    def __init__(self, domain, k):
        self.domain, self.k, self.dim = domain, k, domain.dim
        self.n, self.conormal = hc.FacetNormal(domain), hc.Conormal(domain)
        centroids = {2: hc.FacetCentroid(domain), self.dim: hc.CellCentroid(domain)}
        self.x = {d: hc.SpatialCoordinate(domain) - centroid for d, centroid in centroids.items()}
        self.measure = {2: dF, self.dim: dx}
        self.X_grad = [self.scalars(d, k - 1) if d else self.scalars(0, 0) for d in range(self.dim + 1)]
        self.X_curl = [self.vectors(1, k), *(self.vectors(d, k - 1) + self.radial(d) for d in self.x)]

    def scalars(self, d, degree):
        return hc.EntitySpace(self.domain, d, degree)

    def vectors(self, d, degree):
        return hc.EntitySpace(self.domain, d, degree, shape=(self.dim,), tangential=d < self.dim)

    def radial(self, d):
        return Span(self.scalars(d, self.k - 1), lambda q: self.x[d] * q)

    def swirls(self, degree):
        return Span(self.vectors(3, degree - 1), lambda w: cross(self.x[3], w))

    def turned(self, v):
        """By a right angle, clockwise in the face."""
        return cross(v, hc.OrientedNormal(self.domain)) if self.dim == 3 else hc.as_vector([v[1], -v[0]])

    def solve(self, name, space, residual):
        """The r in `space` with residual(r, w) == 0 for all w."""

        def equation(r, w):
            return residual(r, w) == 0

        equation.__name__ = name
        return hc.local_operator(space)(equation)()

    def joined(self, d, a, A, b, B):
        """The vector of degree k whose projection on A is that of a, and on the complement B that of b."""
        gaps = lambda r, w: dot(project(r - a, A) + project(r - b, B), w) * self.measure[d]  # noqa: E731
        return self.solve("potential", self.vectors(d, self.k), gaps)

    def gradients(self, q):
        """The full gradient on the edges, the faces and, in 3D, the cells."""
        trace = hc.continuous_trace(self.scalars(1, self.k + 1), q[0], q[1])
        result = [grad(trace)]
        for d, m in self.measure.items():

            def by_parts(G, w, inside=q[d], m=m, trace=trace):
                return (dot(G, w) + inside * div(w)) * m - trace * dot(w, self.conormal) * m.boundary

            result.append(self.solve("G", self.vectors(d, self.k), by_parts))
            if d < self.dim:
                trace = self.solve(
                    "trace", self.scalars(d, self.k + 1), lambda r, w: by_parts(result[1], self.x[2] * w, r)
                )
        return result

    def curls(self, v):
        """The curl on the faces and, in 3D, the cells; and the vector potential on each dimension."""
        m = self.measure[2]

        def on_face(C, vF, w):
            return (C * w - dot(vF, self.turned(grad(w)))) * m + dot(v[0], self.turned(self.conormal)) * w * m.boundary

        CF = self.solve("CF", self.scalars(2, self.k), lambda C, w: on_face(C, v[1], w))
        streams = hc.EntitySpace(self.domain, 2, self.k + 1, zero_mean=True)
        stream = self.solve("stream", streams, lambda s, w: on_face(CF, self.turned(grad(s)), w))
        rotations = Span(streams, lambda s: self.turned(grad(s)))
        PF = self.joined(2, self.turned(grad(stream)), rotations, v[1], self.radial(2))
        if self.dim == 2:
            return [CF], [v[0], PF]

        def on_cell(C, vT, w):
            return (dot(C, w) - dot(vT, curl(w))) * dx - dot(PF, cross(w, self.n)) * dF

        CT = self.solve("CT", self.vectors(3, self.k), lambda C, w: on_cell(C, v[2], w))
        swirl = self.solve("swirl", self.swirls(self.k + 1), lambda s, w: on_cell(CT, curl(s), w))
        PT = self.joined(3, curl(swirl), Span(self.swirls(self.k + 1), curl), v[2], self.radial(3))
        return [CF, CT], [v[0], PF, PT]

    def curl_product(self, u, v):
        """The L2 product of two lists of potentials: that of the cell's, stabilised by its gaps to the others."""
        product, h = dot(u[-1], v[-1]) * dx, hc.CellDiameter(self.domain)
        for d, size, m in [(1, hc.EdgeLength, dE), (2, hc.FacetArea, dF)][: self.dim - 1]:
            a, b = (project(w[-1], self.vectors(d, self.k)) - w[d - 1] for w in (u, v))
            product += 0.1 * h * size(self.domain) ** (self.dim - 1 - d) * dot(a, b) * m
        return product

    def div_product(self, u, v):
        """The same for the normal component on the faces and the potential in the cell."""
        if self.dim == 2:
            return u[0] * v[0] * dx
        a, b = (dot(w[1], hc.OrientedNormal(self.domain)) - w[0] for w in (u, v))
        return dot(u[1], v[1]) * dx + hc.FacetDiameter(self.domain) * a * b * dF


def problem(dim: int = 2, k: int = 1) -> hc.Eigenproblem:
    ddr, places = DeRham(hc.Domain(dim), k), "VEFT" if dim == 3 else "VET"
    fields = {f"u{place}": space for place, space in zip(places[1:], ddr.X_curl)}
    U = hc.MixedSpace(**fields, **{f"p{place}": space for place, space in zip(places, ddr.X_grad)})
    (u, p), (v, q) = ((each[:dim], each[dim:]) for each in (hc.TrialFunctions(U), hc.TestFunctions(U)))
    (Cu, Pu), (Cv, Pv) = ddr.curls(u), ddr.curls(v)
    a = ddr.div_product(Cu, Cv) + ddr.curl_product(ddr.gradients(p), Pv) + ddr.curl_product(Pu, ddr.gradients(q))
    walls = [hc.DirichletBC(field, 0) for field in (*u[:-1], *p[:-1])]
    return hc.Eigenproblem(a, ddr.curl_product(Pu, Pv), bcs=walls, outputs={"u": Pu[-1], "curl": Cu[-1]})
