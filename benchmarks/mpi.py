"""Speed, memory and iterations under MPI: HHO Poisson, k = 1, on tetrahedra, from a partitioned file.

tools/mpi_setup.sh build/mpi-venv && build/mpi-venv/bin/python benchmarks/mpi.py [--update docs/mpi.md]
"""

import argparse
import json
import os
import platform
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hybridc as hc

FORM = Path(__file__).resolve().parents[1] / "examples" / "poisson_hho.py"
BEGIN, END = "<!-- benchmarks/mpi.py: begin -->", "<!-- benchmarks/mpi.py: end -->"
ITERATION_RANKS = (1, 2, 4, 8)
PROJECTED_UNKNOWNS, PROJECTED_RANKS = 1e9, 1024


def exact(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])


DATA = {"f": lambda x: 3 * np.pi**2 * exact(x), "g": 0}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(path, repeats):
    """Runs on every rank. A time is that of the slowest rank, and the best of the repeats."""
    from mpi4py import MPI

    comm, poisson = MPI.COMM_WORLD, hc.compile(FORM, dim=3, k=1)

    def timed(work):
        mesh = hc.read_mesh(path, comm=comm)  # a fresh mesh, so that geometry and sparsity count
        comm.barrier()
        start = time.perf_counter()
        result = work(poisson.Solver(mesh))
        return comm.allreduce(time.perf_counter() - start, MPI.MAX), result

    poisson.Solver(hc.meshes.unit_cube(2, cell="tet"), comm=comm).solve(**DATA)  # loads PETSc
    _, solution = timed(lambda solver: solver.solve(**DATA))
    facts = {"memory": comm.allreduce(peak_megabytes(), MPI.MAX), **solution.info}
    if repeats:
        facts["error"] = solution["u"].l2_error(exact)
        del solution
        facts["assembly"] = min(timed(lambda solver: solver.assemble(**DATA))[0] for _ in range(3 * repeats))
        solves = [timed(lambda solver: solver.solve(**DATA).info.time["solve"]) for _ in range(repeats)]
        facts["whole"], facts["solve"] = min(s[0] for s in solves), min(comm.allreduce(s[1], MPI.MAX) for s in solves)
    if comm.rank == 0:
        print(json.dumps(facts))


def launch(ranks, mesh, folder, repeats):
    path = Path(folder, "mesh.hcparts")
    command = [sys.executable, "-m", "hybridc", "mesh", "partition", mesh, str(ranks), str(path)]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    owned, ghosts = map(int, re.search(r"to (\d+) cells, with up to (\d+) ghost", report).groups())
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if ranks > os.cpu_count():
        settings["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--rank", str(path), str(repeats)]
    run = subprocess.run(command, env={**os.environ, **settings}, stdout=subprocess.PIPE, text=True, check=True)
    return {"owned": owned, "ghosts": ghosts, **json.loads(run.stdout.splitlines()[-1])}


def assembly_without_mpi(n, repeats):
    poisson, times = hc.compile(FORM, dim=3, k=1), []
    for _ in range(repeats):
        mesh, start = hc.meshes.unit_cube(n, cell="tet"), time.perf_counter()
        poisson.Solver(mesh, threads=1).assemble(**DATA)
        times.append(time.perf_counter() - start)
    return min(times)


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores"


def report(one, two, serial, small):
    def row(label, key, style, ratio):
        return f"| {label} | {one[key]:{style}} | {two[key]:{style}} | {ratio} |"

    def speed_up(key):
        return f"{one[key] / two[key]:.2f}x faster"

    cells = PROJECTED_UNKNOWNS / 6  # a tetrahedron has two facets to itself, with three unknowns each
    own, eight = cells / PROJECTED_RANKS, small[ITERATION_RANKS[-1]]
    # Each of eight parts of a cube meets others on three of its six sides; an inner part does on all.
    ghosts = 2 * eight["ghosts"] * (own / eight["owned"]) ** (2 / 3)
    scale = (own + ghosts) / (two["owned"] + two["ghosts"])
    iterations = ", ".join(str(facts["iterations"]) for facts in small.values())
    return "\n".join(
        [
            f"Measured on {processor()}, with {one['owned']:,} cells and {one['unknowns']:,} unknowns:",
            "",
            "| | 1 rank | 2 ranks | |",
            "|---|---|---|---|",
            row("Assembly into PETSc, s", "assembly", ".3f", speed_up("assembly")),
            row("Linear solve with set-up, s", "solve", ".2f", speed_up("solve")),
            row("Mesh to solution, s", "whole", ".2f", speed_up("whole")),
            row("Peak memory per rank, MB", "memory", ".0f", f"{two['memory'] / one['memory']:.0%}"),
            row("Iterations", "iterations", "d", ""),
            row("L2 error", "error", ".8e", ""),
            "",
            f"Without MPI, one thread assembles the SciPy matrix in {serial:.3f} s.",
            f"With {small[1]['unknowns']:,} unknowns, {', '.join(map(str, small))} ranks take {iterations} iterations.",
            "",
            f"| Projection, not measured | {PROJECTED_UNKNOWNS:.0e} unknowns on {PROJECTED_RANKS} ranks |",
            "|---|---|",
            f"| Cells per rank | {own:,.0f} |",
            f"| Ghost cells per rank | {ghosts:,.0f} |",
            f"| Memory per rank | {scale * two['memory'] / 1024:.1f} GB |",
            f"| Memory in all | {PROJECTED_RANKS * scale * two['memory'] / 1024**2:.1f} TB |",
            # A layer of tetrahedra has six cells for every two facets of the cut, and each facet has three numbers.
            f"| Exchanged per rank and matrix product | {ghosts * 8 / 1e6:.2f} MB |",
            f"| Assembly | {scale * two['assembly']:.1f} s |",
            f"| Mesh to solution, if the network cost nothing | {scale * two['whole']:.0f} s |",
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=32, help="cubes along an edge, of six tetrahedra each")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--update", type=Path, metavar="PAGE", help="replace the marked figures of this page")
    parser.add_argument("--rank", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rank:
        return measure(arguments.rank[0], int(arguments.rank[1]))
    size, repeats = arguments.size, max(arguments.repeats, 1)
    serial = assembly_without_mpi(size, 2 * repeats)
    with tempfile.TemporaryDirectory() as folder:
        one, two = (launch(ranks, f"unit_cube({size}, cell='tet')", folder, repeats) for ranks in (1, 2))
        small = {ranks: launch(ranks, f"unit_cube({size // 2}, cell='tet')", folder, 0) for ranks in ITERATION_RANKS}
    print(text := report(one, two, serial, small))
    if arguments.update:
        page = arguments.update.read_text()
        arguments.update.write_text(f"{page[: page.index(BEGIN)]}{BEGIN}\n{text}\n{page[page.index(END) :]}")


if __name__ == "__main__":
    main()
