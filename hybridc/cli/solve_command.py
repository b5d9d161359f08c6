"""hybridc solve."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc.cli import options
from hybridc.cli.mesh_sources import add_reading_options, load_mesh, meshes_help
from hybridc.cli.options import UsageError
from hybridc.jit.form_files import load_form
from hybridc.language import Eigenproblem
from hybridc.language.forms import Form

if TYPE_CHECKING:
    from hybridc.cli.case import Case
    from hybridc_runtime.mesh import Mesh

_DEFAULT_EIGENPAIRS = 6
_EXAMPLES = """\
examples:
  hybridc solve poisson_hho.py --mesh part.msh --set "f=sin(pi*x)" --set g=0 -o u.vtu
  hybridc solve elasticity_hho.py -D k=2 --mesh "unit_cube(8, hex)" --set "f=[0, 0, -1]" g=0 lam=100 -o u.vtu
"""


def _solve_once(case: Case, mesh: Mesh) -> list[Any]:
    from hybridc_runtime.fields.solution import as_text

    solution = case.solver(mesh).solve(**case.data)
    integrals = [name for name, output in case.problem.outputs.items() if isinstance(output, Form)]
    options.print_facts(
        [
            ("mesh", f"{mesh.num_cells} cells in {mesh.dim}D"),
            *((name.replace("_", " "), as_text(value)) for name, value in solution.info.items() if value is not None),
            *((name, str(np.asarray(solution[name]).tolist())) for name in integrals),
            *((f"error in {norm}", f"{error:.6e}") for norm, error in case.errors(solution).items()),
        ]
    )
    case.print_notes()
    return [solution]


def _solve_eigenproblem(case: Case, mesh: Mesh, count: int) -> list[Any]:
    values, solutions = case.solver(mesh).eigenpairs(count, **case.data)
    options.print_facts([(f"eigenvalue {number}", f"{value:.12g}") for number, value in enumerate(values, 1)])
    return list(solutions)


def solve(arguments: argparse.Namespace) -> None:
    """Solve a form file's problem on one mesh.

    The parameter `dim` follows the mesh. With --exact the errors are printed too.
    """
    from hybridc.cli.case import Case

    output = arguments.output
    if output:
        options.check_output(output, [arguments.form, arguments.mesh])
        if output.suffix.lower() not in (".vtu", ".npz"):
            raise UsageError(f"-o takes a .vtu file for ParaView or an .npz file for hc.load, not {output}.")
    is_vtu = output and output.suffix.lower() == ".vtu"
    if arguments.subdivisions and not is_vtu:
        raise UsageError("--subdivisions needs -o FILE.vtu.")
    form = load_form(arguments.form)
    mesh = load_mesh(arguments.mesh, arguments)
    case = Case(form, arguments, mesh.dim)
    if isinstance(case.problem, Eigenproblem):
        if arguments.exact:
            raise UsageError("--exact does not apply to an eigenproblem.")
        solutions = _solve_eigenproblem(case, mesh, arguments.eigenpairs or _DEFAULT_EIGENPAIRS)
    elif arguments.eigenpairs:
        raise UsageError("--eigenpairs needs a form file whose problem is an hc.Eigenproblem.")
    else:
        solutions = _solve_once(case, mesh)
    for number, solution in enumerate(solutions if output else [], 1):
        path = output.with_stem(f"{output.stem}-{number}") if len(solutions) > 1 else output
        if is_vtu:
            solution.write(path, arguments.subdivisions)
        else:
            solution.save(path)
        print(f"Wrote {path}")


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands, "solve", solve, "\n".join([_EXAMPLES, options.EXPRESSIONS_HELP, meshes_help()])
    )
    options.add_form_options(parser)
    parser.add_argument("--mesh", required=True, help="a mesh file or a generator")
    options.add_solver_options(parser)
    parser.add_argument(
        "--eigenpairs",
        type=options.whole_number(1),
        metavar="N",
        help=f"for an eigenproblem, how many to find (default: {_DEFAULT_EIGENPAIRS})",
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=".vtu for ParaView, or .npz for hc.load")
    parser.add_argument(
        "--subdivisions",
        type=options.whole_number(0),
        default=0,
        metavar="N",
        help="cut cells in the .vtu into smaller ones, so that a high degree shows",
    )
    add_reading_options(parser)
