"""NGSolve on the problem that hybridc is timed on: HDG Poisson with the unknowns of mixed-order HHO."""

from __future__ import annotations

import time
from typing import Any


def run(dim: int, n: int, k: int, solve: bool = False) -> dict[str, Any]:
    """The seconds for assembly and condensation on one thread, and with `solve` the L2 error."""
    import ngsolve
    from ngsolve import dx, grad, meshes

    ngsolve.SetNumThreads(1)
    mesh = (meshes.MakeStructured2DMesh if dim == 2 else meshes.MakeStructured3DMesh)(False, *[n] * dim)
    solution = ngsolve.CF(1)
    for axis in (ngsolve.x, ngsolve.y, ngsolve.z)[:dim]:
        solution = solution * ngsolve.sin(ngsolve.pi * axis)
    with ngsolve.TaskManager():
        start = time.perf_counter()
        # Hiding the top facet degree inside each cell is NGSolve's way to project the jumps.
        projected = {"highest_order_dc": True, "hide_highest_order_dc": True}
        skeleton = ngsolve.Compress(ngsolve.FacetFESpace(mesh, order=k + 1, dirichlet=".*", **projected))
        hybrid = ngsolve.L2(mesh, order=k + 1) * skeleton
        (uT, uF), (vT, vF) = hybrid.TnT()
        outward, penalty = ngsolve.specialcf.normal(dim), 4 * (k + 2) ** 2 / ngsolve.specialcf.mesh_size
        form = ngsolve.BilinearForm(hybrid, condense=True)
        form += grad(uT) * grad(vT) * dx
        form += ((penalty * (uT - uF) - grad(uT) * outward) * (vT - vF) - (uT - uF) * grad(vT) * outward) * dx(
            element_boundary=True
        )
        form.Assemble()
        rhs = ngsolve.LinearForm(dim * ngsolve.pi**2 * solution * vT * dx).Assemble().vec
        timing = {"cells": mesh.ne, "assemble": time.perf_counter() - start}
        if not solve:
            return timing
        inverse = form.mat.Inverse(hybrid.FreeDofs(True), inverse="sparsecholesky")
        result = ngsolve.GridFunction(hybrid)
        rhs.data += form.harmonic_extension_trans * rhs
        result.vec.data = inverse * rhs
        result.vec.data += form.harmonic_extension * result.vec
        result.vec.data += form.inner_solve * rhs
        error = ngsolve.Integrate((result.components[0] - solution) ** 2, mesh, order=2 * k + 6) ** 0.5
    return timing | {"l2": error}
