"""NGSolve on what hybridc is timed on: HDG with the unknowns of mixed-order HHO, and an explicit DG stage."""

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


def euler_stage(n: int, k: int) -> float:
    """Seconds an unknown for a residual and a mass inverse of the method in examples/euler_dg.py, on one thread."""
    import ngsolve
    from ngsolve import CF, InnerProduct, dx, meshes

    ngsolve.SetNumThreads(1)
    space = ngsolve.L2(meshes.MakeStructured2DMesh(False, n, n, periodic_x=True, periodic_y=True), order=k) ** 4
    w, v = space.TnT()

    def flux_and_speed(w: Any) -> tuple[Any, Any]:
        u1, u2 = w[1] / w[0], w[2] / w[0]
        p = 0.4 * (w[3] - (w[1] * u1 + w[2] * u2) / 2)
        rows = w[1], w[2], w[1] * u1 + p, w[1] * u2, w[2] * u1, w[2] * u2 + p, (w[3] + p) * u1, (w[3] + p) * u2
        return CF(rows, dims=(4, 2)), ngsolve.sqrt(u1 * u1 + u2 * u2) + ngsolve.sqrt(1.4 * p / w[0])

    (here, speed), (there, other_speed) = flux_and_speed(w), flux_and_speed(w.Other())
    fastest = ngsolve.IfPos(speed - other_speed, speed, other_speed)
    rusanov = ((here + there) * ngsolve.specialcf.normal(2) + fastest * (w - w.Other())) / 2
    form = ngsolve.BilinearForm(space, nonassemble=True)
    form += (-InnerProduct(here, ngsolve.Grad(v))).Compile() * dx
    form += (rusanov * (v - v.Other())).Compile() * dx(skeleton=True)
    state, rho = ngsolve.GridFunction(space), 1 + ngsolve.sin(2 * ngsolve.pi * (ngsolve.x + ngsolve.y)) / 5
    state.Set(CF((rho, rho, rho / 2, 2.5 + 0.625 * rho)))
    change, inverse_mass, clock = state.vec.CreateVector(), space.Mass(1).Inverse(), [time.perf_counter()]
    with ngsolve.TaskManager():
        for _ in range(8):
            form.Apply(state.vec, change)
            state.vec.data -= 1e-5 * inverse_mass * change
            clock.append(time.perf_counter())
    return min(after - before for before, after in zip(clock, clock[1:])) / space.ndof
