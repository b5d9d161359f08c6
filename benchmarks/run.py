"""Time hybridc beside NGSolve, print the ratios as Markdown tables, and plot them.

    pip install ".[bench]"
    python benchmarks/run.py [SECTION ...] [--plot FILE] [--short]

Run it on an idle machine. The polytopes section reads the FVCA meshes from --meshes, and times HArDCore beside hybridc
if --hardcore-2d or --hardcore-3d names its program hho-diffusion.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from jobs import JOBS, THE_TWELVE
from open_tasks import TASKS

HERE = Path(__file__).resolve().parent
MIXED, EQUAL = "examples/poisson_hho_mixed", "examples/poisson_hho"
SIMPLICES = {2: ("triangles", 128, range(4)), 3: ("tetrahedra", 12, range(3))}
POLYTOPES = {2: ("2d/hexa1_4.typ2", range(4)), 3: ("3d/voro-8.ele", range(3))}
FORMS = [MIXED, EQUAL, *(f"examples/{name}" for name in ("poisson_hdg", "poisson_dg", "elasticity_hho", "stokes_hho"))]
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
BLAS_OVERRIDES = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"  # they could hold either side to slower kernels
Rows = Iterator[list[str]]
ratios: dict[str, dict[str, float]] = {}
SHORT = {"size": 4, "k": 1, "repeats": 1}
limits: dict[str, int] = {}  # the most that a measurement's arguments may be; --short sets them


def script(file: str, *arguments: object, environment: dict[str, str]) -> dict[str, Any]:
    """The JSON that a script prints last. Each has its own process, so that peak memory is its own."""
    command = [sys.executable, str(HERE / file), *map(str, arguments)]
    inherited = {name: value for name, value in os.environ.items() if name not in BLAS_OVERRIDES}
    done = subprocess.run(command, env=inherited | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{file} {arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(name: str, environment: dict[str, str] | None = None, **arguments: Any) -> dict[str, Any]:
    blas = {} if name in ("job", "gradient", "helmholtz") else ONE_BLAS_THREAD
    for key in limits:
        if isinstance(arguments.get(key), int):
            arguments[key] = min(arguments[key], limits[key])
    return script("measurements.py", name, json.dumps(arguments), environment=blas | (environment or {}))


def job_flags(options: argparse.Namespace) -> tuple[object, ...]:
    return ("--repeats", 1, "--size", SHORT["size"]) if options.short else ("--repeats", options.repeats)


def microseconds(result: dict[str, Any]) -> float:
    return result["assemble"] / result["cells"] * 1e6


@cache
def ngsolve(dim: int, k: int) -> dict[str, Any]:
    return measure("ngsolve_assembly", dim=dim, size=SIMPLICES[dim][1], k=k, repeats=5)


def speed_up(title: str, label: str, theirs: float, ours: float) -> str:
    ratios.setdefault(title, {})[label] = theirs / ours
    return f"{theirs / ours:.{1 if theirs > ours else 2}f}x"


def open_race(options: argparse.Namespace) -> Rows:
    yield ["Task", "hybridc: order, cells", "s", "MB", "Error", "NGSolve: order, cells", "s", "MB", "Error", "Speed-up"]
    gains = []
    for name in options.tasks:
        task, flags = TASKS[name], ["--repeats", 1 if name == "cylinder" else options.repeats]
        if options.short:
            flags = ["--repeats", 1, "--order", 2, "--size", 2, "--steps", 100]
        peer = script("open_ngsolve.py", name, *flags, environment=ONE_BLAS_THREAD)
        own = script("open_hybridc.py", name, *flags, environment={})
        row = [name + " (misses its error)" * (own["error"] > task.error)]
        for setting, side in (task.own, own), (task.peer, peer):
            row += [f"{setting.order}, {side['cells']:,}", f"{side['seconds']:.2f}", f"{side['megabytes']:.0f}"]
            row.append(f"{side['error'] / task.error:.2f}")
        gains.append(peer["seconds"] / own["seconds"])
        yield [*row, speed_up("Open race against NGSolve", name, peer["seconds"], own["seconds"])]
    yield ["Geometric mean", *[""] * 8, f"{statistics.geometric_mean(gains):.1f}x"]


def race(options: argparse.Namespace) -> Rows:
    yield [
        "Job",
        "hybridc, s",
        "NGSolve",
        "Speed-up",
        "Error",
        "NGSolve's",
        "Peak MB",
        "NGSolve's",
        "Two threads over one",
    ]
    gains: dict[str, tuple[float, float]] = {}
    for name in options.jobs:
        arguments = name, *job_flags(options)
        peer = script("job_ngsolve.py", *arguments, environment=ONE_BLAS_THREAD)
        one, own = (script("job_hybridc.py", *arguments, "--threads", n, environment={}) for n in (1, 2))
        gains[name] = peer["seconds"] / own["seconds"], one["seconds"] / own["seconds"]
        seconds, errors, megabytes = (
            [format(side[key], style) for side in (own, peer)]
            for key, style in (("seconds", ".2f"), ("error", ".2e"), ("megabytes", ".0f"))
        )
        ratio = speed_up("Equal order against NGSolve", name, peer["seconds"], own["seconds"])
        label = name + " (larger error)" * (own["error"] > peer["error"])
        yield [label, *seconds, ratio, *errors, *megabytes, f"{gains[name][1]:.2f}x"]
    if counted := [gains[name] for name in THE_TWELVE if name in gains]:
        over_peer, over_one = map(statistics.geometric_mean, zip(*counted))
        yield [
            f"Geometric mean of the first {len(counted)}",
            "",
            "",
            f"{over_peer:.1f}x",
            *[""] * 4,
            f"{over_one:.2f}x",
        ]


def simplices(options: argparse.Namespace) -> Rows:
    yield [
        "Mesh",
        "k",
        "hybridc, µs a cell",
        "NGSolve",
        "Speed-up",
        "Load in SymPy",
        "In NumPy",
        "L2 error",
        "NGSolve's",
    ]
    for dim, (name, size, degrees) in SIMPLICES.items():
        for k in [SHORT["k"]] if options.short else degrees:
            peer, case = ngsolve(dim, k), {"dim": dim, "size": size, "k": k, "repeats": 5}
            own = measure("assembly", form="benchmarks/sine_poisson", **case, error=True)
            ratio = speed_up("Assembly against NGSolve", f"{name}, k={k}", microseconds(peer), microseconds(own))
            times = (f"{microseconds(result):.2f}" for result in (own, peer))
            as_data = (measure("assembly", form=MIXED, **case, formula=formula) for formula in (True, False))
            gains = (f"{microseconds(peer) / microseconds(result):.1f}x" for result in as_data)
            errors = (f"{result['l2']:.1e}" for result in (own, peer))
            yield [f"{own['cells']:,} {name}", str(k), *times, ratio, *gains, *errors]


def hardcore_seconds(program: Path, mesh: Path, k: int) -> float:
    """The assembly time that HArDCore's hho-diffusion prints, which leaves out its bases."""
    stem = mesh.with_suffix("") if mesh.suffix == ".ele" else mesh  # it adds .ele and .node itself
    command = [program.resolve(), "-m", stem.resolve(), "-k", str(k), "-l", str(k), "--use_threads", "false"]
    with tempfile.TemporaryDirectory() as folder:  # for the files that it writes
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if found := re.search(r"Assembly time = ([\d.e+-]+)s", done.stdout):
        return float(found[1])
    raise RuntimeError(f"{program} printed no assembly time:\n{done.stdout}{done.stderr}")


def polytopes(options: argparse.Namespace) -> Rows:
    programs = {2: options.hardcore_2d, 3: options.hardcore_3d}
    yield ["Mesh", "k", "hybridc, µs a cell", *["HArDCore", "Speed-up"] * any(programs.values())]
    for dim, (file, degrees) in POLYTOPES.items():
        path = options.meshes / file
        if not path.exists():
            print(f"{path} is absent; give its folder with --meshes.", file=sys.stderr)
            continue
        for k in [SHORT["k"]] if options.short else degrees:
            own = measure("assembly", form=EQUAL, dim=dim, size=str(path), k=k, repeats=15)
            row = [path.stem, str(k), f"{microseconds(own):.2f}"]
            if programs[dim]:
                peer = min(hardcore_seconds(programs[dim], path, k) for _ in range(3))
                ratio = speed_up("Assembly against HArDCore", f"{path.stem}, k={k}", peer, own["assemble"])
                row += [f"{peer / own['cells'] * 1e6:.0f}", ratio]
            yield row


def euler(options: argparse.Namespace) -> Rows:
    yield ["Explicit stage, k", "hybridc, ns an unknown", "NGSolve", "Speed-up", "Two threads over one"]
    case = {"size": 96, "k": 2}
    peer, one, two = measure("ngsolve_euler", **case), *(measure("euler", **case, threads=n) for n in (1, 2))
    times = (f"{result['seconds'] * 1e9:.0f}" for result in (one, peer))
    yield ["2", *times, f"{peer['seconds'] / one['seconds']:.1f}x", f"{one['seconds'] / two['seconds']:.2f}x"]


def schemes(options: argparse.Namespace) -> Rows:
    yield ["The heat job", "Seconds", "Error"]
    for label, flags in (("BDF2 by hand", ()), ("Dt and schemes.BDF(2)", ("--with-dt",))):
        result = script("job_hybridc.py", "heat-2d", *job_flags(options), *flags, environment={})
        yield [label, f"{result['seconds']:.2f}", f"{result['error']:.2e}"]


def gradient(options: argparse.Namespace) -> Rows:
    yield ["Values by cell", "One more solve, s", "Gradient, s", "Ratio"]
    result = measure("gradient", size=224)
    seconds = result["solve"], result["gradient"]
    yield [f"{result['cells']:,}", *(f"{each:.3f}" for each in seconds), f"{seconds[1] / seconds[0]:.2f}"]


def threads(options: argparse.Namespace) -> Rows:
    yield ["Mesh", "k", "One thread, s", "Two threads, s", "Speed-up"]
    for dim, (name, size, degrees) in SIMPLICES.items():
        for k in [SHORT["k"]] if options.short else degrees:
            one, two = (measure("assembly", form=MIXED, dim=dim, size=size, k=k, repeats=15, threads=n) for n in (1, 2))
            times = one["assemble"], two["assemble"]
            yield [f"{one['cells']:,} {name}", str(k), *(f"{t:.3f}" for t in times), f"{times[0] / times[1]:.2f}x"]


def forms(options: argparse.Namespace) -> Rows:
    cases = [(2, 1), (3, 1)] if options.short else [(2, 1), (2, 3), (3, 1), (3, 2)]
    yield ["µs a cell (kernel's GFLOP/s)", *(f"{SIMPLICES[dim][0]}, k={k}" for dim, k in cases)]
    for form in (*FORMS, "benchmarks/varying_diffusion"):
        row = [Path(form).name]
        for dim, k in cases:
            case = {"form": form, "dim": dim, "size": SIMPLICES[dim][1], "k": k}
            rate = measure("kernel_rate", **case)["gflops"]
            row.append(f"{microseconds(measure('assembly', **case, repeats=3)):.1f} ({rate:.0f})")
        yield row
    yield ["2000 x 2000 matrix product", f"({measure('matrix_product_rate')['gflops']:.0f})", "", "", ""]


def de_rham(options: argparse.Namespace) -> Rows:
    yield ["voro-8, k", "Magnetostatics by DDR, µs a cell", "GFLOP/s", "Poisson by HHO, µs a cell", "GFLOP/s"]
    file, degrees = POLYTOPES[3]
    if not (path := options.meshes / file).exists():
        print(f"{path} is absent; give its folder with --meshes.", file=sys.stderr)
        return
    for k in [SHORT["k"]] if options.short else degrees:
        row = [str(k)]
        for form in ("examples/magnetostatics_ddr", EQUAL):
            result = measure("kernel_rate", form=form, dim=3, size=str(path), k=k)
            row += [f"{result['flops'] / result['gflops'] / 1e3:.0f}", f"{result['gflops']:.1f}"]
        yield row


def complex_numbers(options: argparse.Namespace) -> Rows:
    yield ["Helmholtz, whole job", "Real, s", "Complex, s", "Ratio"]
    for dim, size, k in ((2, 128, 2), (3, 10, 1)):
        real, other = (measure("helmholtz", dim=dim, size=size, k=k, is_complex=c)["seconds"] for c in (False, True))
        yield [f"{dim}D, k={k}", f"{real:.2f}", f"{other:.2f}", f"{other / real:.1f}"]


def compiling(options: argparse.Namespace) -> Rows:
    def seconds(path: Path, dim: int, k: int) -> tuple[float, float] | None:
        k = min(k, 2) if path.stem.endswith("_ddr") else k  # the highest degree that those are meant for
        with tempfile.TemporaryDirectory() as empty:
            case = {"environment": {"HYBRIDC_CACHE_DIR": empty}, "form": f"examples/{path.stem}", "dim": dim, "k": k}
            try:
                return measure("compilation", **case)["seconds"], measure("compilation", **case)["seconds"]
            except RuntimeError as error:
                if dim == 3 and "FormError" in str(error):  # a method that exists in 2D alone
                    return None
                raise

    yield ["Compile, with import", "Cold, median", "Cold, slowest", "Warm, slowest"]
    examples = [
        p for p in sorted(HERE.parent.glob("examples/*.py")) if "\ndef problem(" in p.read_text(encoding="utf-8")
    ]
    if options.short:
        examples = examples[:1]
    for dim, k in ((2, 3), (3, 3)):
        found = {path.stem: times for path in examples if (times := seconds(path, dim, k))}
        cold, warm = (sorted((times[i], name) for name, times in found.items()) for i in (0, 1))
        slowest = (f"{each[-1][0]:.2f} s ({each[-1][1]})" for each in (cold, warm))
        yield [f"{len(found)} examples, {dim}D, k={k}", f"{cold[len(cold) // 2][0]:.2f} s", *slowest]


def scaling(options: argparse.Namespace) -> Rows:
    yield ["Unknowns, 2D, k=1", "Seconds", "µs an unknown", "Peak MB", "Iterations", "L2 error"]
    measure("job", dim=2, size=200, k=1)  # builds the C
    for size in (409, 1292):
        result = measure("job", dim=2, size=size, k=1)
        unknowns, seconds = result["unknowns"], result["seconds"]
        figures = f"{seconds:.2f}", f"{seconds / unknowns * 1e6:.2f}", f"{result['megabytes']:.0f}"
        yield [f"{unknowns:,}", *figures, str(result["iterations"]), f"{result['l2']:.1e}"]


AGAINST_PEERS = open_race, race, simplices, polytopes, euler
ON_ITS_OWN = schemes, gradient, threads, forms, de_rham, complex_numbers, compiling, scaling
SECTIONS: dict[str, Callable[[argparse.Namespace], Rows]] = {s.__name__: s for s in (*AGAINST_PEERS, *ON_ITS_OWN)}


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * len(ratios), 3.5), layout="constrained")
    for axes, (title, bars) in zip(figure.subplots(1, len(ratios), squeeze=False)[0], ratios.items()):
        axes.bar_label(axes.barh(list(bars), list(bars.values())), fmt="%.1fx", padding=2)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        axes.margins(x=0.15)
        axes.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--meshes", type=Path, default=HERE.parents[1] / "shared" / "meshes")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB", help="of the race")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*TASKS], metavar="TASK", help="of the open race")
    parser.add_argument("--repeats", type=int, default=3, help="of each job of a race; the fastest counts")
    for dim in (2, 3):
        parser.add_argument(f"--hardcore-{dim}d", type=Path, metavar="PROGRAM")
    parser.add_argument("--plot", type=Path, default=Path("build/benchmarks.png"))
    parser.add_argument("--short", action="store_true", help="on tiny meshes, only to check that it runs")
    options = parser.parse_args()
    if options.short:
        limits.update(SHORT)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    for name in options.sections or SECTIONS:
        for number, row in enumerate(SECTIONS[name](options)):
            print("\n" * (not number) + f"| {' | '.join(row)} |" + f"\n{'|---' * len(row)}|" * (not number), flush=True)
    if ratios:
        plot(options.plot)


if __name__ == "__main__":
    main()
