"""Time NGSolve on one task of the open race, from a mesh object to the solution, and print a line of JSON.

    OPENBLAS_NUM_THREADS=1 python benchmarks/open_ngsolve.py TASK [--order 6] [--size 4] [--steps 200]

It takes conforming elements with condensed cell unknowns, and central DG for the waves. It uses whatever a task allows:
a matrix that is affine in the swept parameter, a load that is a polynomial in time, and explicit convection.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jobs
import ngsolve
import numpy as np
import open_tasks
import sympy
from job_ngsolve import Inverse, condensed_inverse, translated
from ngsolve import BilinearForm, Grad, GridFunction, InnerProduct, LinearForm, Sym, curl, div, ds, dx, grad
from open_tasks import DIFFUSION, ENDS, Setting, Task
from sympy.abc import t


class Case(NamedTuple):
    """Formulas are translated before the clock starts."""

    task: Task
    setting: Setting
    mesh: Any
    exact: Callable[[float], Any]  # at a time
    loads: list[Any]  # the factor of each power of t

    def lagrange(self, is_vector: bool = False, **flags: Any) -> Any:
        space = ngsolve.VectorH1 if is_vector else ngsolve.H1
        return space(self.mesh, order=self.setting.order, wb_withedges=False, **{"dirichlet": ".*", **flags})

    def inverse(self, integrals: Any, space: Any) -> Any:
        return Inverse(integrals, space, self.setting.iterative, self.task.error / 100).operator

    def solved(self, integrals: Any, space: Any, load: Any = None) -> Any:
        result = GridFunction(space)
        rhs = LinearForm(self.loads[0] * space.TestFunction() * dx if load is None else load).Assemble().vec
        result.vec.data = self.inverse(integrals, space) * rhs
        return result


def poisson(case: Case) -> Any:
    u, v = (space := case.lagrange()).TnT()
    return case.solved(grad(u) * grad(v) * dx, space)


def elasticity(case: Case) -> Any:
    u, v = (space := case.lagrange(is_vector=True)).TnT()
    return case.solved((2 * InnerProduct(Sym(Grad(u)), Sym(Grad(v))) + div(u) * div(v)) * dx, space)


def maxwell(case: Case) -> Any:
    u, v = (space := ngsolve.HCurl(case.mesh, order=case.setting.order, dirichlet=".*")).TnT()
    return case.solved((curl(u) * curl(v) + u * v) * dx, space)


def helmholtz(case: Case) -> Any:
    u, v = (space := case.lagrange(complex=True, dirichlet="")).TnT()
    kappa, wave, n = open_tasks.WAVENUMBERS[case.task.dim], case.exact(0), ngsolve.specialcf.normal(case.task.dim)
    slope = ngsolve.CF(tuple(wave.Diff(axis) for axis in (ngsolve.x, ngsolve.y, ngsolve.z)[: case.task.dim]))
    integrals = (grad(u) * grad(v) - kappa**2 * u * v) * dx - 1j * kappa * u * v * ds
    return case.solved(integrals, space, (slope * n - 1j * kappa * wave) * v * ds)


def taylor_hood(case: Case, walls: str, viscosity: float, compliance: float) -> tuple[Any, Any]:
    """The space and Stokes' integrand. A trace of compressibility lets Cholesky's method run without pivoting."""
    order = case.setting.order
    space = ngsolve.VectorH1(case.mesh, order=order, dirichlet=walls) * ngsolve.H1(case.mesh, order=order - 1)
    (u, p), (v, q) = space.TnT()
    return space, viscosity * InnerProduct(Grad(u), Grad(v)) - div(u) * q - div(v) * p - compliance * p * q


def stokes(case: Case) -> Any:
    space, integrand = taylor_hood(case, ".*", 1, 1e-9)
    result, rhs = GridFunction(space), LinearForm(case.loads[0] * space.TestFunction()[0] * dx).Assemble().vec
    result.components[0].Set(case.exact(0), ngsolve.BND)
    rhs.data -= BilinearForm(integrand * dx, nonassemble=True).mat * result.vec
    result.vec.data += case.inverse(integrand * dx, space) * rhs
    return result.components[0]


def hyperelastic(case: Case) -> Any:
    u, v = (space := case.lagrange(is_vector=True)).TnT()
    F = ngsolve.Id(3) + Grad(u)
    J = ngsolve.Det(F)
    piola = F + ngsolve.Cof(F) * (ngsolve.log(J) - 1) / J  # linearised faster than the energy would be
    internal = BilinearForm(InnerProduct(piola, Grad(v)).Compile() * dx, condense=True)
    result, external = GridFunction(space), LinearForm(case.loads[0] * v * dx).Assemble().vec
    forces, correction = external.CreateVector(), external.CreateVector()
    for _ in range(20):
        internal.Apply(result.vec, forces)
        internal.AssembleLinearization(result.vec)
        correction.data = condensed_inverse(internal, space) * (external - forces).Evaluate()
        result.vec.data += correction
        if correction.Norm() < 3 * case.task.error * result.vec.Norm():
            break
    return result


def heat(case: Case) -> Any:
    """BDF2. For Allen-Cahn's equation, the reaction is that of an extrapolated solution."""
    reacts, dt = case.task.equation == "allen_cahn", ENDS[case.task.equation] / case.setting.steps
    u, v = (space := case.lagrange()).TnT()
    inverse = case.inverse((1.5 / dt * u * v + (DIFFUSION if reacts else 1) * grad(u) * grad(v)) * dx, space)
    loads = [LinearForm(each * v * dx).Assemble().vec for each in case.loads]
    now, before, history, guess = (GridFunction(space) for _ in range(4))
    now.Set(case.exact(0))
    before.Set(case.exact(-dt))
    reaction = LinearForm((history + guess - guess * guess * guess).Compile() * v * dx)
    mass, rhs = None if reacts else BilinearForm(u * v * dx).Assemble().mat, now.vec.CreateVector()
    for step in range(case.setting.steps):
        history.vec.data = 2 / dt * now.vec - 0.5 / dt * before.vec
        if reacts:
            guess.vec.data = 2 * now.vec - before.vec
        rhs.data = reaction.Assemble().vec if reacts else mass * history.vec
        for power, load in enumerate(loads):
            rhs.data += ((step + 1) * dt) ** power * load
        before.vec.data = now.vec
        now.vec.data = inverse * rhs
    return now


def waves(case: Case) -> Any:
    """With Piola's map the gradient holds no geometry, so one small matrix serves all cells."""
    mesh, order, dt = case.mesh, case.setting.order, ENDS["waves"] / case.setting.steps
    scalars = ngsolve.L2(mesh, order=order, all_dofs_together=True)
    vectors, facets = ngsolve.VectorL2(mesh, order=order, piola=True), ngsolve.FacetFESpace(mesh, order=order)
    p, w, on_sides = scalars.TrialFunction(), vectors.TestFunction(), dx(element_boundary=True)
    outflow = w * ngsolve.specialcf.normal(3)
    own = BilinearForm(grad(p) * w * dx - p * outflow * on_sides, geom_free=True).Assemble().mat
    shared = BilinearForm(facets.TrialFunction() * outflow * on_sides, geom_free=True).Assemble().mat
    gradient = own + shared @ scalars.TraceOperator(facets, average=True)
    pressure_rate, minus_velocity_rate = scalars.Mass(1).Inverse() @ gradient.T, vectors.Mass(1).Inverse() @ gradient
    pressure = GridFunction(scalars)
    pressure.Set(case.exact(0))
    state = pressure.vec, GridFunction(vectors).vec
    spares = [[each.CreateVector() for each in state] for _ in range(2)]
    for _ in range(case.setting.steps):
        last = state
        for stage, fraction in enumerate((1 / 4, 1 / 3, 1 / 2, 1)):  # the classical method, for a linear equation
            new = spares[stage % 2]
            new[0].data = state[0] + fraction * dt * (pressure_rate * last[1])
            new[1].data = state[1] - fraction * dt * (minus_velocity_rate * last[0])
            last = new
        state[0].data, state[1].data = last
    return pressure


def sweep(case: Case) -> Any:
    u, v = (space := case.lagrange()).TnT()
    plain = BilinearForm(grad(u) * grad(v) * dx).Assemble().mat
    weighted = BilinearForm(ngsolve.x * ngsolve.y * grad(u) * grad(v) * dx).Assemble().mat
    result, rhs, matrix = GridFunction(space), LinearForm(case.loads[0] * v * dx).Assemble().vec, plain.CreateMatrix()
    factors = None
    for s in np.linspace(0.5, 0, open_tasks.SAMPLES).tolist():
        matrix.AsVector().data = plain.AsVector() + s * weighted.AsVector()
        if factors is None:
            factors = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            factors.Update()
        result.vec.data = factors * rhs
    return result


def cylinder(case: Case) -> Any:
    """BDF2 with extrapolated convection, so one factorisation serves. The forces are the reactions on the obstacle."""
    mesh, dt = case.mesh, ENDS["cylinder"] / case.setting.steps
    mesh.Curve(case.setting.order)
    space, integrand = taylor_hood(case, "inlet|walls|obstacle", DIFFUSION, 1e-12)
    (u, _), (v, _) = space.TnT()
    implicit = (1.5 / dt * u * v + integrand) * dx
    inverse, matrix = case.inverse(implicit, space), BilinearForm(implicit).Assemble().mat
    mass = BilinearForm(u * v * dx).Assemble().mat.DeleteZeroElements(1e-20)
    convection = BilinearForm((Grad(u) * u * v).Compile() * dx, nonassemble=True)

    def on_boundary(name: str, velocity: Any) -> Any:
        function = GridFunction(space)
        function.components[0].Set(velocity, definedon=mesh.Boundaries(name))
        return function.vec

    full_inflow = on_boundary("inlet", case.exact(4))
    full_inflow.data -= inverse * (matrix * full_inflow).Evaluate()
    directions = [on_boundary("obstacle", ngsolve.CF(axis)) for axis in ((1, 0), (0, 1))]
    reactions = [(matrix * each).Evaluate() for each in directions]
    now, before, guess, convected, rhs = (GridFunction(space).vec for _ in range(5))
    forces = []
    for step in range(case.setting.steps):
        guess.data = 2 * now - before
        convection.Apply(guess, convected)
        guess.data = 2 / dt * now - 0.5 / dt * before
        rhs.data = mass * guess - convected
        before.data = now
        now.data = inverse * rhs + float(np.sin(np.pi * (step + 1) * dt / 8)) * full_inflow
        forces.append([20 * (InnerProduct(d, rhs) - InnerProduct(r, now)) for d, r in zip(directions, reactions)])
    return forces


METHODS = poisson, elasticity, maxwell, helmholtz, stokes, hyperelastic, heat, waves, sweep, cylinder
BY_EQUATION = {method.__name__: method for method in METHODS} | {"allen_cahn": heat}


def once(task: Task, setting: Setting) -> dict[str, float]:
    u, f, end = open_tasks.solution(task), open_tasks.load(task), ENDS.get(task.equation, 0.0)
    powers = {"heat": 2, "allen_cahn": 4}.get(task.equation, 1)
    loads = [translated(f.diff(t, power).subs(t, 0) / sympy.factorial(power)) for power in range(powers)]
    exact = {when: translated(u.subs(t, when)) for when in (0, 4, end, -end / max(setting.steps, 1))}
    case = Case(task, setting, ngsolve.Mesh(open_tasks.netgen_mesh(task, setting.size)), exact.__getitem__, loads)
    with ngsolve.TaskManager():
        start = time.perf_counter()
        found = BY_EQUATION[task.equation](case)
        result = {"seconds": time.perf_counter() - start, "megabytes": jobs.peak_megabytes(), "cells": case.mesh.ne}
        if task.equation == "cylinder":
            return result | {"error": open_tasks.force_error(found)}
        error, size = (
            ngsolve.Integrate(ngsolve.Norm(each) ** 2, case.mesh, order=2 * setting.order + 4)
            for each in (found - exact[end], exact[end])
        )
        return result | {"error": (error / size) ** 0.5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    open_tasks.add_arguments(parser)
    arguments = parser.parse_args()
    task = open_tasks.TASKS[arguments.task]
    setting = open_tasks.chosen(task.peer, arguments)
    ngsolve.SetNumThreads(setting.threads)
    ngsolve.SetHeapSize(200_000_000)  # for the local matrices of high orders
    runs = [once(task, setting) for _ in range(arguments.repeats)]
    print(json.dumps(min(runs, key=lambda run: run["seconds"]) | {"megabytes": runs[0]["megabytes"]}))


if __name__ == "__main__":
    main()
