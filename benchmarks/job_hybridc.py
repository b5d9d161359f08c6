"""Time hybridc on one job of the race, from a mesh object to the solution, and print a line of JSON.

python benchmarks/job_hybridc.py JOB [--threads 2] [--size N] [--option linear_solver=direct] [--profile]
"""

from __future__ import annotations

import argparse
import cProfile
import gc
import json
import pstats
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jobs
import numpy as np

import hybridc as hc


def solutions(job: jobs.Job, solver: Any, u: Any, f: Any) -> Iterator[Any]:
    """Each solve of the job. An eigenproblem ends with its last eigenvalue."""
    if job.equation == "eigen":
        values, modes = solver.eigenpairs(jobs.EIGENVALUES)
        yield from (modes[-1], values[-1])
    elif job.equation == "heat" and "dt" not in solver.data:
        scheme = hc.schemes.BDF(2, dt=jobs.TIME_STEP)
        yield from solver.steps({"uT": u}, [0, jobs.TIME_STEPS * jobs.TIME_STEP], scheme, f=f, g=u)
    elif job.equation == "heat":
        old = older = u
        for _ in range(jobs.TIME_STEPS):  # the load is integrated at each step, as if it changed
            yield (step := solver.solve(f=f, g=u, dt=jobs.TIME_STEP, old=old, older=older))
            old, older = step["uT"], old
    elif job.equation == "navier_stokes":
        yield solver.solve(dict.fromkeys(("uT", "uF"), jobs.FIRST_GUESS * u), f=f, g=u, nu=job.viscosity)
    else:
        constants = {"elasticity": {"lam": job.lam}, "stokes": {"nu": job.viscosity}}.get(job.equation, {})
        yield solver.solve(f=f, g=u, **constants)


def once(
    job: jobs.Job, new_solver: Callable[[Any], Any], size: int, profile: cProfile.Profile | None
) -> dict[str, Any]:
    mesh = hc.meshes.unit_square(size, "triangle") if job.dim == 2 else hc.meshes.unit_cube(size, "tet")
    u, f, phases = job.solution(), job.load(), Counter[str]()
    gc.collect()
    if profile:
        profile.enable()
    start = time.perf_counter()
    solver = new_solver(mesh)
    phases["set-up"] = time.perf_counter() - start
    for last in solutions(job, solver, u, f):
        if not np.isscalar(last):
            phases.update((info := last.info).get("time", {}))
    answer = last if job.equation == "eigen" else last["u"]
    seconds = time.perf_counter() - start
    if profile:
        profile.disable()
    phases["other"] = seconds - sum(phases.values())
    result = {"size": size, "seconds": seconds, "megabytes": jobs.peak_megabytes()}
    result["error"] = abs(answer / jobs.LAST_EIGENVALUE - 1) if job.equation == "eigen" else answer.l2_error(u)
    result |= {name: info.get(name) for name in ("unknowns", "linear_solver", "iterations")}
    return result | {"phases": {name: round(value, 4) for name, value in phases.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=jobs.JOBS)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--size", type=int, help="intervals a side")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest counts")
    parser.add_argument("--option", action="append", default=[], metavar="NAME=TEXT", help="an option of Solver")
    parser.add_argument("--with-dt", action="store_true", help="write the heat job with Dt and a scheme")
    parser.add_argument("--profile", action="store_true", help="also print Python's profile of the last run")
    arguments = parser.parse_args()
    job = jobs.JOBS[arguments.job]
    if arguments.with_dt and job.equation != "heat":
        parser.error("--with-dt is for the heat job")
    here, parameters = Path(__file__).resolve().parent, {"dim": job.dim, "k": job.order - 1}
    if job.pressure_robust:
        compiled = hc.compile(here.parent / "examples/stokes_pressure_robust.py", convection=True, **parameters)
    else:
        compiled = hc.compile(here / "job_forms.py", equation=job.equation, with_dt=arguments.with_dt, **parameters)
    options = {"threads": arguments.threads, **dict(option.split("=") for option in arguments.option)}
    options["tolerance"] = float(options.get("tolerance", jobs.TOLERANCE))
    profile = cProfile.Profile() if arguments.profile else None
    runs = [
        once(job, lambda mesh: compiled.Solver(mesh, **options), arguments.size or job.own_size, each)
        for each in [*[None] * (arguments.repeats - 1), profile]
    ]
    if profile:
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(70)
    print(json.dumps(min(runs, key=lambda run: run["seconds"]) | {"megabytes": runs[0]["megabytes"]}))


if __name__ == "__main__":
    main()
