"""Run every kernel of every example once, on small meshes. tools/sanitize.sh runs this under the sanitizers.

python tools/exercise_kernels.py [--dims 2 3] [--first-dim] [--k K] [NAME ...]
"""

from __future__ import annotations

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hybridc as hc
from hybridc.jit.form_files import load_form

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def small_mesh(dim: int, compiled: hc.CompiledProblem) -> hc.Mesh:
    """Cells of several sizes, some not convex, with every tag that the form names."""
    fine = hc.meshes.voronoi_square(4) if dim == 2 else hc.meshes.random_voronoi(7, 3, seed=0)
    mesh = hc.meshes.agglomerate(fine, fine.num_cells - 2)
    for kernel in compiled.Solver._compiled.kernels.values():
        for mask in (*kernel.masks, *(kernel.support or ())):
            for tag in set(mask.tags or ()) - set(mesh.cell_tags if mask.kind == "cell" else mesh.facet_tags):
                (mesh.tag_cells if mask.kind == "cell" else mesh.tag_facets)(tag, lambda x: x[0] < 0.5)
    return mesh


def some_value(shape: tuple[int, ...], varying: bool) -> Any:
    value = np.eye(*shape) if len(shape) == 2 else np.full(shape, 0.01)
    return (lambda x: np.multiply.outer(value, 1 + x[0])) if varying else value


def exercise(compiled: hc.CompiledProblem, dim: int) -> int:
    """Returns how many fields and outputs were evaluated."""
    mesh, solutions = small_mesh(dim, compiled), []
    data = {name: some_value(d.shape, d.varying) for name, d in compiled.Solver.data.items() if d.default is None}
    for condense in (True, False):
        solver = compiled.Solver(mesh, threads=2, condense=condense)
        if compiled.Solver._compiled.manifest["type"] == "eigen":
            solutions += solver.eigenpairs(1, **data)[1]
            continue
        system = solver.assemble(**data)
        system.structure.near_null_space()
        solutions.append(system.recover(np.zeros(len(system.rhs))))
        with contextlib.suppress(hc.SolveError):  # arbitrary data need not suit the problem
            solutions += [solver.solve(**data), solver.solve(**data)]
    return sum(len(dict(solution)) for solution in solutions)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 3])
    parser.add_argument("--first-dim", action="store_true", help="only in the first dimension that a form allows")
    parser.add_argument("--k", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hc.HybridcWarning)
    forms = [path for path in sorted(EXAMPLES.glob("*.py")) if "\ndef problem(" in path.read_text(encoding="utf-8")]
    for path in (path for path in forms if not options.names or path.stem in options.names):
        refusals = []
        for dim in options.dims:
            wanted = {"dim": dim, "k": options.k}
            known = load_form(path).parameters
            try:
                compiled = hc.compile(path, **{n: v for n, v in wanted.items() if n in known and v is not None})
            except hc.FormError as error:
                refusals.append(error)
                continue
            print(f"{path.stem}, {compiled.Solver.dim}D: {exercise(compiled, compiled.Solver.dim)} results", flush=True)
            if options.first_dim or "dim" not in known:
                break
        if len(refusals) == len(options.dims):
            raise refusals[0]


if __name__ == "__main__":
    main()
