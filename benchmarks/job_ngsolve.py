"""Time NGSolve's fastest route on one job of the race, and print a line of JSON.

    OPENBLAS_NUM_THREADS=1 python benchmarks/job_ngsolve.py JOB [--threads 2]

That route is conforming elements with condensed cell unknowns: Lagrange, or Taylor-Hood where there is a pressure.
Poisson's equation and compressible elasticity take conjugate gradients with BDDC, and the rest a sparse factorisation.
"""

from __future__ import annotations

import argparse
import json
import time
from typing import Any

import jobs
import ngsolve
import scipy.sparse.linalg
import sympy
from ngsolve import BilinearForm, Grad, GridFunction, InnerProduct, LinearForm, Sym, div, dx, grad, meshes


def translated(value: sympy.Expr | sympy.Matrix) -> Any:
    """A compiled coefficient function, with common subexpressions shared."""
    functions = {name: getattr(ngsolve, name) for name in ("sin", "cos", "exp", "log", "sqrt", "pi")}
    vector = isinstance(value, sympy.MatrixBase)
    evaluate = sympy.lambdify(sympy.symbols("x y z"), tuple(value) if vector else value, [functions], cse=True)
    return ngsolve.CF(evaluate(ngsolve.x, ngsolve.y, ngsolve.z)).Compile()


def condensed_inverse(form: Any, space: Any, skeleton: Any = None) -> Any:
    """The inverse of an assembled form on the free unknowns, from that of its condensed matrix, or else its factors."""
    if skeleton is None:
        skeleton = form.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    extend, restrict = (ngsolve.IdentityMatrix() + e for e in (form.harmonic_extension, form.harmonic_extension_trans))
    return extend @ skeleton @ restrict + form.inner_solve


class Inverse:
    """Assembles and condenses a form. `operator` is its inverse on the free unknowns."""

    def __init__(self, integrals: Any, space: Any, iterative: bool, tolerance: float = jobs.TOLERANCE) -> None:
        self.form = form = BilinearForm(integrals, condense=True)
        self.bddc = ngsolve.Preconditioner(form, "bddc", inverse="sparsecholesky") if iterative else None
        form.Assemble()
        skeleton = None
        if self.bddc is not None:
            skeleton = ngsolve.CGSolver(form.mat, self.bddc.mat, tol=tolerance, maxiter=2000, printrates=False)
        self.operator = condensed_inverse(form, space, skeleton)


def lagrange(job: jobs.Job, mesh: Any) -> Any:
    # Without edges in the wire basket, BDDC's coarse problem is that of the vertices, which is much faster in 3D.
    return (ngsolve.H1 if job.is_scalar else ngsolve.VectorH1)(
        mesh, order=job.order, dirichlet=".*", wb_withedges=False
    )


def poisson(job: jobs.Job, mesh: Any, exact: Any, f: Any) -> Any:
    u, v = (space := lagrange(job, mesh)).TnT()
    inverse, result = Inverse(grad(u) * grad(v) * dx, space, iterative=True), GridFunction(space)
    result.vec.data = inverse.operator * LinearForm(f * v * dx).Assemble().vec
    return result


def heat(job: jobs.Job, mesh: Any, exact: Any, f: Any) -> Any:
    u, v = (space := lagrange(job, mesh)).TnT()
    inverse = Inverse((1.5 / jobs.TIME_STEP * u * v + grad(u) * grad(v)) * dx, space, iterative=False)
    mass, load, result = BilinearForm(u * v * dx).Assemble().mat, LinearForm(f * v * dx), GridFunction(space)
    result.Set(exact)
    previous, history = result.vec.CreateVector(), result.vec.CreateVector()
    previous.data = result.vec
    for _ in range(jobs.TIME_STEPS):
        history.data = 2 / jobs.TIME_STEP * result.vec - 0.5 / jobs.TIME_STEP * previous
        previous.data = result.vec
        load.Assemble()  # at each step, as if it changed
        load.vec.data += mass * history
        result.vec.data = inverse.operator * load.vec
    return result


def eigen(job: jobs.Job, mesh: Any, exact: Any, f: Any) -> float:
    u, v = (space := lagrange(job, mesh)).TnT()
    inverse = Inverse(grad(u) * grad(v) * dx, space, iterative=False)
    iteration = inverse.operator @ BilinearForm(u * v * dx).Assemble().mat
    given, image = GridFunction(space).vec, GridFunction(space).vec

    def product(vector: Any) -> Any:
        given.FV().NumPy()[:] = vector
        image.data = iteration * given
        return image.FV().NumPy().copy()

    operator = scipy.sparse.linalg.LinearOperator((space.ndof, space.ndof), product, dtype=float)
    reciprocals, _ = scipy.sparse.linalg.eigs(operator, jobs.EIGENVALUES, tol=1e-12)
    return float(1 / reciprocals.real.min())


def solid_or_fluid(job: jobs.Job, mesh: Any, exact: Any, f: Any) -> Any:
    solid = job.equation == "elasticity"
    mixed = not solid or job.lam > 100
    space = lagrange(job, mesh) * ngsolve.H1(mesh, order=job.order - 1) if mixed else lagrange(job, mesh)
    (u, p), (v, q) = space.TnT() if mixed else ((each, None) for each in space.TnT())
    form = 2 * InnerProduct(Sym(Grad(u)), Sym(Grad(v))) if solid else job.viscosity * InnerProduct(Grad(u), Grad(v))
    if mixed:  # a trace of compressibility fixes a fluid's pressure, and lets Cholesky's method run without pivoting
        form -= p * div(v) + q * div(u) + (1 / job.lam if solid else 1e-9 / job.viscosity) * p * q
    else:
        form += job.lam * div(u) * div(v)
    result, load = GridFunction(space), f * v * dx(bonus_intorder=2)
    velocity = result.components[0] if mixed else result
    velocity.Set(exact, ngsolve.BND)
    if job.equation == "navier_stokes":
        start = GridFunction(space)
        start.components[0].Set(jobs.FIRST_GUESS * exact)
        result.vec.data += ngsolve.Projector(space.FreeDofs(), True) * start.vec
        residual = BilinearForm(space, condense=True)
        residual += form * dx + Grad(u) * u * v * dx - load
        ngsolve.solvers.Newton(residual, result, inverse="umfpack", maxerr=1e-6, printing=False)
    else:
        inverse, rhs = Inverse(form * dx, space, iterative=not mixed), LinearForm(load).Assemble().vec
        rhs.data -= BilinearForm(form * dx, nonassemble=True).mat * result.vec
        result.vec.data += inverse.operator * rhs
    return velocity


def once(job: jobs.Job, size: int) -> dict[str, float]:
    mesh = (meshes.MakeStructured2DMesh if job.dim == 2 else meshes.MakeStructured3DMesh)(False, *[size] * job.dim)
    exact, f = translated(job.solution()), translated(job.load())
    solve = {"poisson": poisson, "heat": heat, "eigen": eigen}.get(job.equation, solid_or_fluid)
    with ngsolve.TaskManager():
        start = time.perf_counter()
        answer = solve(job, mesh, exact, f)
        result = {"size": size, "seconds": time.perf_counter() - start, "megabytes": jobs.peak_megabytes()}
        if job.equation == "eigen":
            return result | {"error": abs(answer / jobs.LAST_EIGENVALUE - 1)}
        squared = InnerProduct(answer - exact, answer - exact)
        return result | {"error": ngsolve.Integrate(squared, mesh, order=2 * job.order + 4) ** 0.5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=jobs.JOBS)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--size", type=int, help="intervals a side")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest counts")
    arguments = parser.parse_args()
    ngsolve.SetNumThreads(arguments.threads)
    job = jobs.JOBS[arguments.job]
    runs = [once(job, arguments.size or job.peer_size) for _ in range(arguments.repeats)]
    print(json.dumps(min(runs, key=lambda run: run["seconds"]) | {"megabytes": runs[0]["megabytes"]}))


if __name__ == "__main__":
    main()
