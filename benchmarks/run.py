"""Time hybridc beside NGSolve, print the ratios as Markdown tables, and plot them.

    pip install ".[bench]"
    python benchmarks/run.py [SECTION ...] [--plot FILE]

Run it on an idle machine. The polytopes section reads the FVCA meshes of HArDCore from --meshes.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MIXED, EQUAL = "examples/poisson_hho_mixed", "examples/poisson_hho"
SIMPLICES = {2: ("triangles", 128, range(4)), 3: ("tetrahedra", 12, range(3))}
# HArDCore is not on PyPI. These are its assembly times a cell as multiples of NGSolve's on SIMPLICES, by degree,
# from one machine (AMD EPYC Zen 3, gcc 12, -O3 -march=native, bases not included).
HARDCORE = {2: ("2d/hexa1_4.typ2", (2.3, 4.1, 5.5, 8.5)), 3: ("3d/voro-8.ele", (5.4, 19, 59))}
FORMS = [MIXED, EQUAL, *(f"examples/{name}" for name in ("poisson_hdg", "poisson_dg", "elasticity_hho", "stokes_hho"))]
Rows = Iterator[list[str]]
ratios: dict[str, dict[str, float]] = {}


def measure(name: str, environment: dict[str, str] | None = None, **arguments: Any) -> dict[str, Any]:
    command = [sys.executable, str(HERE / "measurements.py"), name, json.dumps(arguments)]
    blas = {} if name.endswith("job") else {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=os.environ | blas | (environment or {}), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{name} {arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def microseconds(result: dict[str, Any]) -> float:
    return result["assemble"] / result["cells"] * 1e6


@cache
def ngsolve(dim: int, k: int) -> dict[str, Any]:
    return measure("ngsolve_assembly", dim=dim, size=SIMPLICES[dim][1], k=k, repeats=5)


def speed_up(title: str, label: str, theirs: float, ours: float) -> str:
    ratios.setdefault(title, {})[label] = theirs / ours
    return f"{theirs / ours:.1f}x"


def simplices(options: argparse.Namespace) -> Rows:
    yield ["Mesh", "k", "hybridc, µs a cell", "NGSolve", "Speed-up", "L2 error", "NGSolve's"]
    for dim, (name, size, degrees) in SIMPLICES.items():
        for k in degrees:
            peer, own = ngsolve(dim, k), measure("assembly", form=MIXED, dim=dim, size=size, k=k, repeats=5, error=True)
            ratio = speed_up("Assembly against NGSolve", f"{name}\nk={k}", microseconds(peer), microseconds(own))
            times = (f"{microseconds(result):.2f}" for result in (own, peer))
            yield [f"{own['cells']:,} {name}", str(k), *times, ratio, f"{own['l2']:.1e}", f"{peer['l2']:.1e}"]


def polytopes(options: argparse.Namespace) -> Rows:
    yield ["Mesh", "k", "hybridc, µs a cell", "HArDCore, scaled", "Speed-up"]
    for dim, (file, multiples) in HARDCORE.items():
        path = options.meshes / file
        if not path.exists():
            print(f"{path} is absent; give its folder with --meshes.", file=sys.stderr)
            continue
        for k, multiple in enumerate(multiples):
            peer = multiple * microseconds(ngsolve(dim, k))
            own = microseconds(measure("assembly", form=EQUAL, dim=dim, size=str(path), k=k, repeats=15))
            ratio = speed_up("Assembly against HArDCore", f"{path.stem}\nk={k}", peer, own)
            yield [path.stem, str(k), f"{own:.2f}", f"{peer:.0f}", ratio]


def threads(options: argparse.Namespace) -> Rows:
    yield ["Mesh", "k", "One thread, s", "Two threads, s", "Speed-up"]
    for dim, (name, size, degrees) in SIMPLICES.items():
        for k in degrees:
            one, two = (measure("assembly", form=MIXED, dim=dim, size=size, k=k, repeats=15, threads=n) for n in (1, 2))
            times = one["assemble"], two["assemble"]
            yield [f"{one['cells']:,} {name}", str(k), *(f"{t:.3f}" for t in times), f"{times[0] / times[1]:.2f}x"]


def forms(options: argparse.Namespace) -> Rows:
    cases = [(2, 1), (2, 3), (3, 1), (3, 2)]
    yield ["µs a cell (kernel's GFLOP/s)", *(f"{SIMPLICES[dim][0]}, k={k}" for dim, k in cases)]
    for form in (*FORMS, "benchmarks/varying_diffusion"):
        row = [Path(form).name]
        for dim, k in cases:
            case = {"form": form, "dim": dim, "size": SIMPLICES[dim][1], "k": k}
            rate = measure("kernel_rate", **case)["gflops"]
            row.append(f"{microseconds(measure('assembly', **case, repeats=3)):.1f} ({rate:.0f})")
        yield row
    yield ["2000 x 2000 matrix product", f"({measure('matrix_product_rate')['gflops']:.0f})", "", "", ""]


def compiling(options: argparse.Namespace) -> Rows:
    def seconds(path: Path, dim: int, k: int) -> tuple[float, float] | None:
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
    for dim, k in ((2, 3), (3, 3)):
        found = {path.stem: times for path in examples if (times := seconds(path, dim, k))}
        cold, warm = (sorted((times[i], name) for name, times in found.items()) for i in (0, 1))
        slowest = (f"{each[-1][0]:.2f} s ({each[-1][1]})" for each in (cold, warm))
        yield [f"{len(found)} examples, {dim}D, k={k}", f"{cold[len(cold) // 2][0]:.2f} s", *slowest]


def whole_job(options: argparse.Namespace) -> Rows:
    def best(name: str, **case: Any) -> dict[str, Any]:
        return min((measure(name, **case) for _ in range(3)), key=lambda result: result["seconds"])

    yield ["Problem, k=1", "Solver", "Seconds", "Peak MB", "L2 error", "Speed-up"]
    for dim, size in ((2, 400), (3, 20)):
        measure("job", dim=dim, size=size // 2, k=1)  # builds the C
        case = {"dim": dim, "size": size, "k": 1}
        results = {f"NGSolve, {solver}": best("ngsolve_job", **case, solver=solver) for solver in ("cholesky", "bddc")}
        peer, own = min(result["seconds"] for result in results.values()), best("job", **case)
        ratio = speed_up("Whole job against NGSolve", f"{dim}D\nk=1", peer, own["seconds"])
        for name, result in (results | {"hybridc": own}).items():
            figures = f"{result['seconds']:.2f}", f"{result['megabytes']:.0f}", f"{result['l2']:.1e}"
            yield [f"{dim}D, {result['unknowns']:,} unknowns", name, *figures, ratio * (result is own)]


def scaling(options: argparse.Namespace) -> Rows:
    yield ["Unknowns, 2D, k=1", "Seconds", "µs an unknown", "Peak MB", "Iterations", "L2 error"]
    measure("job", dim=2, size=200, k=1)  # builds the C
    for size in (409, 1292):
        result = measure("job", dim=2, size=size, k=1)
        unknowns, seconds = result["unknowns"], result["seconds"]
        figures = f"{seconds:.2f}", f"{seconds / unknowns * 1e6:.2f}", f"{result['megabytes']:.0f}"
        yield [f"{unknowns:,}", *figures, str(result["iterations"]), f"{result['l2']:.1e}"]


SECTIONS: dict[str, Callable[[argparse.Namespace], Rows]] = {
    section.__name__: section for section in (simplices, polytopes, threads, forms, compiling, whole_job, scaling)
}


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    widths = [len(bars) + 1 for bars in ratios.values()]
    figure = Figure(figsize=(0.75 * sum(widths) + 1, 3), layout="constrained")
    for axes, (title, bars) in zip(
        figure.subplots(1, len(ratios), width_ratios=widths, squeeze=False)[0], ratios.items()
    ):
        axes.bar_label(axes.bar(list(bars), list(bars.values())), fmt="%.1fx")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        axes.margins(y=0.12)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--meshes", type=Path, default=HERE.parents[1] / "shared" / "meshes")
    parser.add_argument("--plot", type=Path, default=Path("build/benchmarks.png"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    for name in options.sections or SECTIONS:
        for number, row in enumerate(SECTIONS[name](options)):
            print("\n" * (not number) + f"| {' | '.join(row)} |" + f"\n{'|---' * len(row)}|" * (not number), flush=True)
    if ratios:
        plot(options.plot)


if __name__ == "__main__":
    main()
