"""Time hybridc on one task of the open race, from a mesh object to the solution, and print a line of JSON.

python benchmarks/open_hybridc.py TASK [--order 6] [--size 4] [--steps 200] [--profile]
"""

from __future__ import annotations

import argparse
import cProfile
import gc
import json
import pstats
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import open_forms
import open_tasks
from open_tasks import ENDS, Setting, Task
from sympy.abc import t, x, y

import hybridc as hc

HERE = Path(__file__).resolve().parent
EXAMPLES = {"hyperelastic": "neo_hookean_hho", "cylinder": "unsteady_flow_hho"}
FACES_OF_A_TETRAHEDRON = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def compiled_form(task: Task, order: int) -> Any:
    if task.equation in EXAMPLES:
        return hc.compile(HERE.parent / "examples" / f"{EXAMPLES[task.equation]}.py", dim=task.dim, k=order - 1)
    if task.equation in ("maxwell", "waves"):
        return hc.compile(getattr(open_forms, task.equation), order=order)
    if task.equation in ("helmholtz", "heat", "allen_cahn", "sweep"):
        return hc.compile(open_forms.diffusion, equation=task.equation, dim=task.dim, order=order)
    return hc.compile(HERE / "job_forms.py", equation=task.equation, dim=task.dim, k=order - 1)


def mesh_of(task: Task, points: np.ndarray, cells: np.ndarray) -> hc.Mesh:
    if task.dim == 3:
        return hc.Mesh.from_polyhedra(points, cells[:, FACES_OF_A_TETRAHEDRON])
    mesh = hc.Mesh.from_polygons(points, cells)
    if task.equation == "cylinder":
        mesh.tag_facets("inlet", lambda point: point[0] < 1e-9)
        mesh.tag_facets("outlet", lambda point: point[0] > 2.2 - 1e-9)
        mesh.tag_facets("walls", lambda point: abs(point[1] - 0.205) > 0.205 - 1e-9)
        mesh.tag_facets("obstacle", lambda point: np.hypot(*(point - 0.2)) < 0.05)
    return mesh


def answer(task: Task, setting: Setting, form: Any, mesh: hc.Mesh, u: Any, f: Any) -> Any:
    """The field at the end, or the cylinder's forces at each step."""
    equation, end = task.equation, ENDS.get(task.equation, 0.0)
    if equation == "cylinder":
        mesh = mesh.curved("obstacle", (x - 0.2) ** 2 + (y - 0.2) ** 2 - 0.05**2)
        solver = form.Solver(mesh, threads=setting.threads, newton_tolerance=1e-4)
        scheme, times = hc.schemes.BDF(3, dt=end / setting.steps), np.linspace(0, end, setting.steps + 1)
        flows = solver.steps({}, times, scheme, g={"inlet": u, ("walls", "obstacle"): 0}, nu=open_tasks.DIFFUSION)
        return [20 * flow["force"] for flow in flows]  # the mean inflow reaches 1, and the diameter is 0.1
    solver = form.Solver(mesh, threads=setting.threads, tolerance=task.error / 100, newton_tolerance=task.error)
    values = {
        "f": f,
        "g": u if equation in ("stokes", "helmholtz") else 0,
        "lam": 1,
        "nu": 1,
        "penalty": setting.penalty,
    }
    data = {name: value for name, value in values.items() if name in solver.data}
    if equation == "waves":
        (last,) = solver.steps({"p": u}, [0, end], hc.schemes.RK(4, dt=end / setting.steps))
    elif equation in ("heat", "allen_cahn"):
        (last,) = solver.steps({"uT": u}, [0, end], hc.schemes.BDF(2, dt=end / setting.steps), **data)
    elif equation == "sweep":
        for s in np.linspace(0.5, 0, open_tasks.SAMPLES):
            last = solver.solve(s=s, **data)
    else:
        last = solver.solve(**data)
    return last["u"]


def once(task: Task, setting: Setting, form: Any, arrays: Any, profile: cProfile.Profile | None) -> dict[str, Any]:
    mesh, u, f = mesh_of(task, *arrays), open_tasks.solution(task), open_tasks.load(task)
    gc.collect()
    if profile:
        profile.enable()
    start = time.perf_counter()
    found = answer(task, setting, form, mesh, u, f)
    result = {"seconds": time.perf_counter() - start, "megabytes": jobs.peak_megabytes(), "cells": mesh.num_cells}
    if profile:
        profile.disable()
    if task.equation == "cylinder":
        return result | {"error": open_tasks.force_error(found)}
    u = u.subs(t, ENDS.get(task.equation, 0))
    return result | {"error": found.l2_error(u) / found.l2_error(0 * u)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    open_tasks.add_arguments(parser)
    parser.add_argument("--penalty", type=float, help="in place of the task's setting")
    parser.add_argument("--profile", action="store_true", help="also print Python's profile of the last run")
    arguments = parser.parse_args()
    task = open_tasks.TASKS[arguments.task]
    setting = open_tasks.chosen(task.own, arguments)
    with ProcessPoolExecutor(1) as other:  # so that Netgen's memory does not count as ours
        arrays = other.submit(open_tasks.simplices, task, setting.size).result()
    form, profile = compiled_form(task, setting.order), cProfile.Profile() if arguments.profile else None
    runs = [once(task, setting, form, arrays, each) for each in [*[None] * (arguments.repeats - 1), profile]]
    if profile:
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(70)
    print(json.dumps(min(runs, key=lambda run: run["seconds"]) | {"megabytes": runs[0]["megabytes"]}))


if __name__ == "__main__":
    main()
