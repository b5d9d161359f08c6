"""The check_*.py files run on every rank, under the mpiexec that test_ranks.py starts."""

import tempfile
from pathlib import Path

import pytest

import hybridc as hc
from hybridc import avg, dE, dF, dot, dS, ds, dV, dx, grad, inner, jump


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """One folder for all ranks."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(comm.bcast(name))
        comm.barrier()


@pytest.fixture
def mesh():
    mesh = hc.meshes.voronoi_square(6)
    mesh.tag_cells("corner", lambda x: x[0] + x[1] < 0.35)  # most ranks have none of it
    mesh.tag_cells("rest", lambda x: x[0] + x[1] >= 0.35)
    return mesh


@pytest.fixture(scope="session")
def diffusion():
    """HHO with every kind of data, tagged conditions, and outputs of every kind."""
    domain = hc.Domain(2)
    cells, facets = hc.CellSpace(domain, 2), hc.FacetSpace(domain, 1)
    U = hc.MixedSpace(uT=cells, uF=facets)
    (uT, uF), (vT, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    n, h = hc.FacetNormal(domain), hc.FacetDiameter(domain)
    f, g, w = (hc.Coefficient(domain, name, default=1.0) for name in "fgw")
    kappa = hc.Constant(domain, "kappa", default=1.0)

    @hc.local_operator(cells)
    def R(r, t, uT, uF):
        return [
            inner(grad(r), grad(t)) * dx == inner(grad(uT), grad(t)) * dx + (uF - uT) * dot(grad(t), n) * dF,
            r * dx == uT * dx,
        ]

    u = R(uT, uF)
    a = kappa * inner(grad(u), grad(R(vT, vF))) * dx
    a += kappa * (hc.project(uT, facets) - uF) * (hc.project(vT, facets) - vF) / h * dF
    load = f * vT * dx + vF * ds("top") + (w("+") - 3 * w("-")) * avg(vF) * dS + avg(w) * vT("-") * dS
    outputs = {
        "u": u,
        "flux": -kappa * dot(grad(u), n),
        "clipped": hc.min_value(uT, g),
        "jumps": jump(u) ** 2 * dS + u * ds,
        "moment": grad(u) * dx("corner"),
    }
    return hc.compile(hc.Problem(a == load, bcs=[hc.DirichletBC(uF, g, ("left", "bottom"))], outputs=outputs))


@pytest.fixture(scope="session")
def wireframe():
    """A weighted projection onto the edges and vertices of a 3D mesh."""
    domain = hc.Domain(3)
    U = hc.MixedSpace(e=hc.EntitySpace(domain, 1, 1), p=hc.EntitySpace(domain, 0), c=hc.CellSpace(domain, 0))
    (e, p, c), (de, dp, dc) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f = hc.Coefficient(domain, "f")
    a = (e - c) * (de - dc) * dE + e * de * dE + (p - c) * (dp - dc) * dV
    return hc.compile(hc.Problem(a == f * de * dE, bcs=[hc.DirichletBC(p, f, "left"), hc.DirichletBC(e, 2, "top")]))
