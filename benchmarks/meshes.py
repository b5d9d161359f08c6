"""Time and peak memory of making, joining and reading large meshes.

    python benchmarks/meshes.py [--cells 1000000] [--short]

Each job runs in a process of its own, at the given size and at a tenth of it. A missed target gives exit status 1.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hybridc_runtime.mesh import Mesh, Ragged, meshes
from hybridc_runtime.reading import read_mesh

FILES = ("polygons.off", "polygons.vtu", "tetrahedra.msh", "faulted.grdecl")
JOBS = ("voronoi_square", "polygons", "tetrahedra", *(f"read {name}" for name in FILES))
LINEAR = 1.5  # the most that time or memory per cell may grow over a factor of ten in size
TARGETS = {"voronoi_square": (10, 2000), "read faulted.grdecl": (60, 4000)}  # seconds and MB for a million cells


def write_faulted_grid(cells: int, path: Path) -> None:
    """Folded layers, one of which pinches out, on twisted pillars. Every tenth row and column of them is a fault."""
    nz = round((cells / 4) ** (1 / 3))
    n = round((cells / nz) ** 0.5)
    x, y = np.meshgrid(*[50.0 * np.arange(n + 1)] * 2)
    coord = np.stack([x, y, 0 * x + 1800, x + 60 * np.sin(y / 900), y + 40 * np.cos(x / 700), 0 * x + 2400], axis=-1)
    x, y = np.meshgrid(*[50.0 * ((np.arange(2 * n) + 1) // 2)] * 2)
    blocks = np.arange(2 * n) // 20
    throws, tilts = np.random.default_rng(0).normal(size=(2, n, n))[:, blocks[:, None], blocks]
    top = 2000 + 40 * np.sin(x / 500) * np.cos(y / 400) + 6 * throws + 4 * tilts * np.sin((x + y) / 300)
    layers = [np.maximum(3 * np.sin(x / 600), 0) if k == nz // 2 else 2 + np.cos(y / 300 + k) for k in range(nz)]
    zcorn = np.cumsum([top, *layers], axis=0).repeat(2, axis=0)[1:-1]
    with path.open("w") as file:
        file.write(f"SPECGRID\n{n} {n} {nz} 1 F /\nPERMX\n{n * n * nz}*100 /\n")
        for keyword, values in (("COORD", coord.reshape(-1, 6)), ("ZCORN", zcorn.reshape(-1, 8))):
            np.savetxt(file, values, "%.3f", header=keyword, footer="/", comments="")


def write_inputs(cells: int, folder: Path) -> None:
    write_faulted_grid(cells, folder / "faulted.grdecl")
    polygons, tetrahedra = meshes.voronoi_square(round(cells**0.5)), meshes.unit_cube(round((cells / 6) ** (1 / 3)))
    faces = tetrahedra.facet_vertices.take(tetrahedra.cell_facets.values)
    for name, mesh, loops in (("polygons", polygons, polygons.faces(2, 0)), ("tetrahedra", tetrahedra, faces)):
        np.savez(folder / name, points=mesh.points, offsets=loops.offsets, values=loops.values)
    Mesh.from_polygons(polygons.points, polygons.faces(2, 0)).write(folder / "polygons.off")
    polygons.write(folder / "polygons.vtu")
    tetrahedra.write(folder / "tetrahedra.msh")


def prepare(job: str, cells: int, folder: Path) -> Callable[[], Mesh]:
    if job == "voronoi_square":
        return lambda: meshes.voronoi_square(round(cells**0.5))
    if job.startswith("read "):
        return lambda: read_mesh(folder / job.removeprefix("read "))
    stored = np.load(folder / f"{job}.npz")
    points, loops = stored["points"], Ragged(stored["offsets"], stored["values"])
    if job == "polygons":
        return lambda: Mesh.from_polygons(points, loops)
    return lambda: Mesh.from_face_loops(points, loops, np.arange(0, len(loops) + 1, 4))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(job: str, cells: int, folder: Path) -> dict[str, float]:
    idle, work = peak_megabytes(), prepare(job, cells, folder)
    start = time.process_time()
    mesh = work()
    seconds = time.process_time() - start
    return {"cells": mesh.num_cells, "seconds": seconds, "peak": peak_megabytes(), "added": peak_megabytes() - idle}


def in_own_process(job: str, cells: int, folder: str) -> dict[str, float]:
    command = [sys.executable, __file__, "--cells", str(cells), "--job", job, "--folder", folder]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare(cells: int) -> bool:
    results = []
    for size in (cells // 10, cells):
        with tempfile.TemporaryDirectory() as folder:
            in_own_process("write", size, folder)
            results.append([in_own_process(job, size, folder) for job in JOBS])
    print(f"{'':21}{'cells':>9}{'CPU s':>7}{'MB':>6}{'cells':>10}{'CPU s':>7}{'MB':>6}   growth per cell: time, memory")
    met = True
    for job, small, large in zip(JOBS, *results):
        growth = [large[key] / max(small[key], 1e-9) * small["cells"] / large["cells"] for key in ("seconds", "added")]
        within = max(growth) <= LINEAR
        if job in TARGETS:
            within &= large["seconds"] < TARGETS[job][0] and large["peak"] < TARGETS[job][1]
        columns = " ".join(f"{run['cells']:9d}{run['seconds']:7.2f}{run['peak']:6.0f}" for run in (small, large))
        print(f"{job:21}{columns}   {growth[0]:.2f}, {growth[1]:.2f}{'' if within else '   missed'}")
        met &= within
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=1_000_000, help="the larger size")
    parser.add_argument("--short", action="store_true", help="on tiny meshes, only to check that it runs")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.short:
        compare(2000)
        return
    if arguments.job is None:
        sys.exit(0 if compare(arguments.cells) else 1)
    if arguments.job == "write":
        write_inputs(arguments.cells, arguments.folder)
        print("{}")
    else:
        print(json.dumps(measure(arguments.job, arguments.cells, arguments.folder)))


if __name__ == "__main__":
    main()
