"""Single measurements. run.py starts each in a process of its own: python measurements.py NAME JSON_ARGUMENTS."""

from __future__ import annotations

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
Result = dict[str, Any]


def sines(x: np.ndarray) -> np.ndarray:
    product = np.sin(np.pi * x[0])
    for axis in x[1:]:
        product *= np.sin(np.pi * axis)
    return product


def sine_load(x: np.ndarray) -> np.ndarray:
    return len(x) * np.pi**2 * sines(x)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def new_mesh(dim: int, size: int | str) -> Any:
    """Simplices with `size` intervals a side, or a file."""
    import hybridc as hc

    if isinstance(size, str):
        return hc.read_mesh(size)
    return hc.meshes.unit_square(size, "triangle") if dim == 2 else hc.meshes.unit_cube(size, "tet")


def compiled_form(form: str, dim: int, k: int) -> Any:
    import hybridc as hc

    path = ROOT / f"{form}.py"
    takes_dim = re.search(r"^def problem\([^)]*\bdim\b", path.read_text(encoding="utf-8"), re.MULTILINE)
    return hc.compile(path, k=k, **({"dim": dim} if takes_dim else {}))


def compiled_with_data(form: str, dim: int, k: int) -> tuple[Any, dict[str, Any]]:
    compiled = compiled_form(form, dim, k)
    declared = compiled.Solver.data
    data: dict[str, Any] = {"f": sine_load, "g": 0, "J": [0, 0, 1], "kappa": lambda x: 1 + x[0] * x[1]}
    if "f" in declared and declared["f"].shape:
        data["f"] = lambda x: [sine_load(x)] * dim
    return compiled, {name: value for name, value in data.items() if name in declared}


def ngsolve_assembly(dim: int, size: int, k: int, repeats: int) -> Result:
    from ngsolve_peer import run

    return run(dim, size, k, solve=True) | {"assemble": min(run(dim, size, k)["assemble"] for _ in range(repeats))}


def assembly(
    form: str,
    dim: int,
    size: int | str,
    k: int,
    repeats: int,
    threads: int = 1,
    error: bool = False,
    formula: bool = False,
) -> Result:
    """Each run gets a new mesh object, so that geometry, sparsity and the load all count."""
    compiled, data = compiled_with_data(form, dim, k)
    if formula:
        import sympy

        data["f"] = dim * sympy.pi**2 * sympy.prod(sympy.sin(sympy.pi * x) for x in sympy.symbols("x y z")[:dim])
    times = []
    for _ in range(repeats):
        mesh = new_mesh(dim, size)
        times.append(timed(lambda mesh=mesh: compiled.Solver(mesh, threads=threads).assemble(**data))[0])
    result = {"assemble": min(times), "cells": mesh.num_cells}
    return result | ({"l2": compiled.Solver(mesh).solve(**data)["u"].l2_error(sines)} if error else {})


def ngsolve_euler(size: int, k: int) -> Result:
    from ngsolve_peer import euler_stage

    return {"seconds": euler_stage(size, k)}


def euler(size: int, k: int, threads: int) -> Result:
    """Seconds an unknown for a stage of a Runge-Kutta scheme, with all that the time loop does."""
    import hybridc as hc

    def wave(x: np.ndarray) -> list[np.ndarray]:
        rho = 1 + np.sin(2 * np.pi * (x[0] + x[1])) / 5
        return [rho, rho, rho / 2, 2.5 + 0.625 * rho]

    mesh = new_mesh(2, size).periodic("left", "right").periodic("bottom", "top")
    solver = hc.compile(ROOT / "examples/euler_dg.py", k=k).Solver(mesh, threads=threads)
    dt, steps, stages = 1e-5, 5, 3
    run = solver.steps({"w": wave}, dt * steps * np.arange(11), hc.schemes.RK(stages, dt=dt))
    seconds = np.diff([time.perf_counter() for _ in run]).min()
    return {"seconds": seconds / (steps * stages * mesh.num_cells * 2 * (k + 1) * (k + 2))}


def gradient(size: int) -> Result:
    """A solve for new values by cell, and the gradient of an output with respect to them."""
    import hybridc as hc

    mesh, random = new_mesh(2, size), np.random.default_rng(0)
    solver = hc.compile(ROOT / "benchmarks/job_forms.py", equation="design").Solver(mesh, threads=2)

    def once() -> tuple[float, float]:
        seconds, solution = timed(lambda: solver.solve(f=1, g=0, rho=1 + random.random(mesh.num_cells)))
        return seconds, timed(lambda: solution.gradient("compliance", "rho"))[0]

    solve, slope = np.min([once() for _ in range(4)], axis=0)
    return {"cells": mesh.num_cells, "solve": solve, "gradient": slope}


def helmholtz(dim: int, size: int, k: int, is_complex: bool) -> Result:
    """From the mesh object to the solution's field, on two threads."""
    import hybridc as hc

    compiled = hc.compile(ROOT / "benchmarks/helmholtz_twins.py", dim=dim, k=k, is_complex=is_complex)
    meshes = [new_mesh(dim, size) for _ in range(3)]
    return {"seconds": min(timed(lambda m=mesh: compiled.Solver(m, threads=2).solve()["u"])[0] for mesh in meshes)}


def kernel_rate(form: str, dim: int, size: int | str, k: int) -> Result:
    """The kernels alone, scatter and first touch of their memory included, against the compiler's count of flops."""
    from hybridc_runtime.assembly.binding import bind_all
    from hybridc_runtime.assembly.inputs import Setup

    compiled, data = compiled_with_data(form, dim, k)
    assembler = compiled.Solver(new_mesh(dim, size), threads=1)._assembler
    uniform = bind_all(assembler.view, {name: np.ones(compiled.Solver.data[name].shape) for name in data})
    seconds = min(timed(lambda: assembler.assemble(uniform))[0] for _ in range(4))
    flops = sum(
        len(group) * Setup(assembler.view, kernel, None).flops(group)
        for kernel in assembler.compiled.family("assemble")
        for group in assembler.groups(kernel)
    )
    return {"gflops": flops / seconds / 1e9, "flops": flops / assembler.view.mesh.num_cells}


def matrix_product_rate() -> Result:
    a = np.random.default_rng(0).standard_normal((2000, 2000))
    b = a.copy()
    return {"gflops": 2 * len(a) ** 3 / min(timed(lambda: a @ b)[0] for _ in range(3)) / 1e9}


def job(dim: int, size: int, k: int) -> Result:
    """From the mesh object to the solution's field, on two threads."""
    from jobs import peak_megabytes

    compiled, data = compiled_with_data("examples/poisson_hho_mixed", dim, k)
    mesh = new_mesh(dim, size)
    seconds, solution = timed(lambda: compiled.Solver(mesh, threads=2).solve(**data))
    more, field = timed(lambda: solution["u"])
    result = {"seconds": seconds + more, "megabytes": peak_megabytes(), **solution.info}
    return {**result, "l2": field.l2_error(sines)}


def compilation(form: str, dim: int, k: int) -> Result:
    """Cold or warm, according to the cache. NumPy and scipy.sparse are imported beforehand."""
    import scipy.sparse  # noqa: F401

    return {"seconds": timed(lambda: compiled_form(form, dim, k))[0]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
