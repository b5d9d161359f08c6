"""Local problems with pivoting or constraints reproduce polynomials whatever the units of length and stiffness."""

from functools import cache

import pytest
from properties.dense_meshes import random_mesh

import hybridc as hc
from hybridc import dF, div, dot, dx, grad, inner, outer, skew, sym

pytestmark = pytest.mark.usefixtures("quick_builds")


@cache
def reproductions():
    """Each output is the difference between a cubic and its image under an operator that should keep it."""
    domain = hc.Domain(2)
    scalars, vectors = hc.CellSpace(domain, 3), hc.CellSpace(domain, 3, shape=(2,))
    u, v = hc.TrialFunction(vectors), hc.TestFunction(vectors)
    n, h = hc.FacetNormal(domain), hc.CellDiameter(domain)
    f, k = hc.Coefficient(domain, "f", (2,)), hc.Constant(domain, "k")
    weight = 3 + hc.Coefficient(domain, "weight")

    def hessian(p, w):
        return k * inner(grad(grad(p)), grad(grad(w))) * dx

    @hc.local_operator(scalars)
    def bending(r, w, p):
        slope = grad(r) * dx == p * n * dF
        return [hessian(r, w) == hessian(p, w) + k / h**4 * w * dx, slope, r * dx == p * dx]

    @hc.local_operator(scalars)
    def weighted_bending(r, w, p):
        slope = grad(r) * dx == p * n * dF
        return [hessian(r, w) == hessian(p, w) + k / h**4 * weight * w * dx, slope, weight * r * dx == weight * p * dx]

    @hc.local_operator(vectors)
    def rigid(r, w, p):
        spin = skew(grad(r)) * dx == skew(outer(p, n)) * dF
        return [k * inner(sym(grad(r - p)), sym(grad(w))) * dx == 0, r * dF == p * dF, spin]

    @hc.local_operator(hc.CellSpace(domain, 3, shape=(3,)))
    def mixed(r, w, p):
        flux, test = r[:2], w[:2]
        first = (dot(flux, test) / k - r[2] * div(test)) * dx + p * dot(test, n) * dF
        return first + (div(flux) + k * div(grad(p))) * w[2] * dx + k / h * (r[2] - p) * w[2] * dF == 0

    outputs = {"bending": bending(u[0]) - u[0], "weighted_bending": weighted_bending(u[0]) - u[0]}
    outputs |= {"rigid": rigid(u) - u, "mixed": mixed(u[0])[2] - u[0]}
    return hc.compile(hc.Problem(inner(u, v) * dx == inner(f, v) * dx, outputs=outputs))


@pytest.mark.parametrize("stiffness", [1e-12, 1, 1e12])
@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3, 1e6])
def test_cubics_are_reproduced(scale, stiffness):
    dense = random_mesh(2, 3)
    mesh = hc.Mesh.from_polygons(scale * dense.points, [[a for a, _ in faces] for faces in dense.faces])
    solution = (
        reproductions()
        .Solver(mesh)
        .solve(f=lambda x: (1 + x / scale) ** 2 * (x[::-1] / scale - 2), weight=lambda x: x[0] / scale, k=stiffness)
    )
    errors = {name: solution[name].l2_error(0) / scale for name in ("bending", "weighted_bending", "rigid", "mixed")}
    assert max(errors.values()) < 1e-9, errors
