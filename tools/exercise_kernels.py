"""Run every kernel of every example once, on small meshes. tools/sanitize.sh runs this under the sanitizers.

python tools/exercise_kernels.py [NAME ...] [--dims 2 3] [--first-dim] [--k K]
"""

from __future__ import annotations

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import sympy

import hybridc as hc
from hybridc.jit.form_files import load_form
from hybridc_runtime.reserved import TIME

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def small_mesh(dim: int, compiled: hc.CompiledProblem) -> hc.Mesh:
    """Cells of several sizes, some not convex, with every tag that the form names."""
    fine = hc.meshes.voronoi_square(4) if dim == 2 else hc.meshes.random_voronoi(7, 3, seed=0)
    mesh = hc.meshes.agglomerate(fine, fine.num_cells - 2)
    description = compiled.Solver._compiled
    masks = [mask for kernel in description.kernels.values() for mask in (*kernel.masks, *(kernel.support or ()))]
    masks += [mask for space in description.fields for mask in (space.on, space.split) if mask]
    of_cells = (mask for mask in masks if mask.kind == "cell" and mask.where != "seen")  # "seen" suits either kind
    cell_tags = sorted({tag for mask in of_cells for tag in mask.tags or ()}, key=str)
    for number, tag in enumerate(cell_tags):
        mesh.tag_cells(tag, (mesh.cell_centroids[:, 0] < 0.5) == (number % 2 == 0))
    for mask in masks:
        for tag in set(mask.tags or ()) - {*cell_tags, *mesh.facet_tags}:
            mesh.tag_facets(tag, lambda x: x[0] < 0.5)
    return mesh


def some_value(shape: tuple[int, ...], varying: bool, is_formula: bool) -> Any:
    """C evaluates a formula, and Python a function."""
    value = np.eye(*shape) if len(shape) == 2 else np.full(shape, 0.01)
    if varying and is_formula:
        return np.array(value.astype(object) * (1 + sympy.sin(sympy.Symbol("x")))).tolist()
    return (lambda x: np.multiply.outer(value, 1 + x[0])) if varying else value


def exercise(compiled: hc.CompiledProblem, dim: int) -> int:
    """Returns how many fields and outputs were evaluated."""
    mesh, solutions = small_mesh(dim, compiled), []
    description = compiled.Solver._compiled
    differentiated = {
        name for k in description.kernels.values() for at in k.samples.values() for name, axes in at if axes
    }
    needed = [(name, declared) for name, declared in compiled.Solver.data.items() if declared.default is None]
    data = {
        name: some_value(d.shape, d.varying, n % 2 > 0 or name in differentiated) for n, (name, d) in enumerate(needed)
    }
    manifest = description.manifest
    if not manifest.get("time") and any(TIME in kernel.data_names for kernel in description.kernels.values()):
        data["t"] = 0.5
    for condense in (True, False):
        solver = compiled.Solver(mesh, threads=2, condense=condense)
        with contextlib.suppress(hc.SolveError):  # arbitrary data need not suit the problem
            if manifest["type"] == "eigen":
                solutions += solver.eigenpairs(1, **data)[1]
            elif manifest.get("time"):
                start = {space.name: np.ones(space.shape) for space in description.fields}
                start[description.fields[-1].name].flat[-1] = 10  # so that a gas has a positive pressure
                with contextlib.suppress(hc.HybridcError):  # not every form can be stepped explicitly
                    solutions += solver.steps(start, [0, 2e-6], hc.schemes.RK(2, dt=1e-6), **data)
                solutions += solver.steps(start, [0, 2e-6], hc.schemes.BDF(2, dt=1e-6), **data)
            else:
                system = solver.assemble(**data)
                system.structure.near_null_space()
                solutions.append(system.recover(np.zeros(len(system.rhs))))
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
