"""Global systems from two small forms whose data decide whether they are definite, non-symmetric or singular."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

import hybridc as hc
from hybridc import dF, div, dot, dx, grad, inner, sym
from hybridc_runtime.solvers import prepare
from hybridc_runtime.solvers.structure import Structure


@dataclass(frozen=True)
class Case:
    matrix: sp.csr_matrix
    structure: Structure

    @property
    def exact(self):
        """A smooth field with a little noise."""
        linear = self.structure.linear_functions()
        noise = np.random.default_rng(1).uniform(-0.01, 0.01, len(linear))
        return linear[:, 0] + np.sin(3 * linear[:, 1] / np.abs(linear[:, 1]).max()) + noise

    def prepare(self, method, threads=1):
        return prepare(self.matrix, self.structure, method, threads)

    def solve(self, method, threads=1, **options):
        """The largest error, and the solver's info."""
        solver, exact = self.prepare(method, threads), self.exact
        return np.abs(solver.solve(self.matrix @ exact, **options) - exact).max(), solver.info

    def with_matrix(self, matrix):
        matrix = sp.csr_matrix(matrix)
        matrix.sort_indices()
        return Case(matrix, replace(self.structure, symmetric=False))


def hybrid_spaces(domain, k, shape, **others):
    facets = hc.FacetSpace(domain, k, shape=shape)
    U = hc.MixedSpace(uT=hc.CellSpace(domain, k + 1, shape=shape), uF=facets, **others)
    trial, test = hc.TrialFunctions(U), hc.TestFunctions(U)
    jumps = [hc.project(cell, facets) - facet for cell, facet, *_ in (trial, test)]
    return trial, test, inner(*jumps) / hc.FacetDiameter(domain)


def scalar_problem(dim=2, k=1, multiplier=False):
    domain = hc.Domain(dim)
    others = {"mean": hc.GlobalSpace(domain)} if multiplier else {}
    (uT, uF, *lam), (vT, vF, *mu), penalty = hybrid_spaces(domain, k, (), **others)
    n = hc.FacetNormal(domain)
    kappa, c = hc.Constant(domain, "kappa", default=1.0), hc.Constant(domain, "c", default=0.0)
    wind = hc.Constant(domain, "wind", default=0.0)

    @hc.local_operator(hc.CellSpace(domain, k, shape=(dim,)))
    def G(g, w, uT, uF):
        return dot(g, w) * dx == dot(grad(uT), w) * dx + (uF - uT) * dot(w, n) * dF

    a = (kappa * dot(G(uT, uF), G(vT, vF)) + c * uT * vT + wind * G(uT, uF)[0] * vT) * dx + kappa * penalty * dF
    a += hc.max_value(wind * n[0], 0) * (uT - uF) * (vT - vF) * dF
    if multiplier:
        a += (lam[0] * vT + uT * mu[0]) * dx
    return hc.Problem(a == vT * dx, bcs=[hc.DirichletBC(uF, 0.0, "fixed")])


def vector_problem(pressure=False, multiplier=False):
    domain = hc.Domain(2)
    others = {"p": hc.CellSpace(domain, 0)} if pressure else {}
    others |= {"mean": hc.GlobalSpace(domain)} if multiplier else {}
    (uT, uF, *p), (vT, vF, *q), penalty = hybrid_spaces(domain, 1, (2,), **others)
    n, lam = hc.FacetNormal(domain), hc.Constant(domain, "lam", default=1.0)

    @hc.local_operator(hc.CellSpace(domain, 1, shape=(2, 2), symmetric=True))
    def G(e, tau, uT, uF):
        return inner(e, tau) * dx == inner(sym(grad(uT)), tau) * dx + dot(uF - uT, dot(tau, n)) * dF

    a = (inner(G(uT, uF), G(vT, vF)) + lam * hc.tr(G(uT, uF)) * hc.tr(G(vT, vF))) * dx + penalty * dF
    if pressure:
        a -= (p[0] * div(vT) + q[0] * div(uT)) * dx + (p[0] * dot(vF - vT, n) + q[0] * dot(uF - uT, n)) * dF
    if multiplier:
        a += (p[1] * q[0] + p[0] * q[1]) * dx
    bcs = [hc.DirichletBC(uF, hc.as_vector([0.0, 0.0]), "fixed")]
    return hc.Problem(a == vT[0] * dx, bcs=bcs, keep=["p"] if pressure else [])


@cache
def compiled(problem, **parameters):
    return hc.compile(problem, **parameters)


def assembled(package, mesh, fixed, data):
    mesh.tag_facets("fixed", mesh.facets_tagged(fixed) if isinstance(fixed, str) else np.array(fixed, int))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tag 'fixed' selects no")
        system = package.Solver(mesh).assemble(**data)
    return Case(system.matrix, system.structure)


def poisson(mesh, fixed="boundary", k=1, multiplier=False, **data):
    return assembled(compiled(scalar_problem, dim=mesh.dim, k=k, multiplier=multiplier), mesh, fixed, data)


def elasticity(mesh, fixed="boundary", **data):
    return assembled(compiled(vector_problem), mesh, fixed, data)


def stokes(mesh, fixed="boundary", multiplier=True):
    return assembled(compiled(vector_problem, pressure=True, multiplier=multiplier), mesh, fixed, {"lam": 0.0})


def stretched(mesh, width, height):
    """Scaled along the axes, then turned."""
    return mesh.transformed(lambda x: np.array([[0.8, -0.6], [0.6, 0.8]]) @ (np.array([[width], [height]]) * x))


def chequered(mesh, jump):
    return np.where(np.floor(4 * mesh.cell_centroids).sum(axis=1) % 2, jump, 1.0)
