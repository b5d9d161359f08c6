"""hybridc solve."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hybridc.cli import options, time_steps
from hybridc.cli.mesh_sources import add_reading_options, load_mesh, meshes_help
from hybridc.cli.options import UsageError
from hybridc.jit.form_files import load_form
from hybridc.language import Eigenproblem
from hybridc.language.forms import Form

if TYPE_CHECKING:
    from hybridc.cli.case import Case
    from hybridc_runtime.fields import Solution
    from hybridc_runtime.mesh import Mesh

_DEFAULT_EIGENPAIRS = 6
_EXAMPLES = """\
examples:
  hybridc solve poisson_hho.py --mesh part.msh --set "f=sin(pi*x)" --set g=0 -o u.vtu
  hybridc solve elasticity_hho.py -D k=2 --mesh "unit_cube(8, hex)" --set "f=[0, 0, -1]" g=0 lam=100 -o u.vtu
  hybridc solve heat.py --mesh part.msh --set "f=sin(t)" g=0 --initial "uT=x*y" --until 2 -o u.pvd
"""


def _results(case: Case, solution: Solution) -> list[tuple[str, str]]:
    integrals = [name for name, output in case.problem.outputs.items() if isinstance(output, Form)]
    return [
        *((name, str(np.asarray(solution[name]).tolist())) for name in integrals),
        *((f"error in {norm}", f"{error:.6e}") for norm, error in case.errors(solution).items()),
    ]


def _report(case: Case, solution: Solution) -> None:
    from hybridc_runtime.fields.solution import as_text

    facts = [(name.replace("_", " "), as_text(value)) for name, value in solution.info.items() if value is not None]
    size = f"{solution.mesh.num_cells} cells in {solution.mesh.dim}D"
    options.print_facts([("mesh", size), *facts, *_results(case, solution)])
    case.print_notes()


def _step_through_time(case: Case, mesh: Mesh, arguments: argparse.Namespace, is_series: bool) -> Solution:
    from hybridc_runtime.fields.series import Series

    series = Series(arguments.output) if is_series else None
    for solution in time_steps.frames(case, mesh, arguments):
        print(", ".join([f"t = {solution.t:g}", *(" ".join(pair) for pair in _results(case, solution))]))
        if series:
            series.write(solution, subdivisions=arguments.subdivisions)
    return solution


def _solve_eigenproblem(case: Case, mesh: Mesh, count: int) -> list[Solution]:
    values, solutions = case.solver(mesh).eigenpairs(count, **case.data)
    options.print_facts([(f"eigenvalue {number}", f"{value:.12g}") for number, value in enumerate(values, 1)])
    return list(solutions)


def solve(arguments: argparse.Namespace) -> None:
    """Solve a form file's problem on one mesh.

    The parameter `dim` follows the mesh. With --exact the errors are printed too.
    """
    from hybridc.cli.case import Case

    output, suffix = arguments.output, arguments.output and arguments.output.suffix.lower()
    if output:
        options.check_output(output, [arguments.form, arguments.mesh])
        if suffix not in (".vtu", ".pvd", ".npz"):
            raise UsageError(f"-o takes a .vtu or .pvd file for ParaView or an .npz file for hc.load, not {output}.")
    if arguments.subdivisions and suffix not in (".vtu", ".pvd"):
        raise UsageError("--subdivisions needs -o FILE.vtu.")
    form = load_form(arguments.form)
    mesh = load_mesh(arguments.mesh, arguments)
    case = Case(form, arguments, mesh.dim, mesh.cell_data)
    if not case.is_timed:
        time_steps.refuse_options(arguments)
        if suffix == ".pvd":
            raise UsageError("A .pvd file is a series in time, which needs a form with hc.Dt. Write a .vtu file.")
    if isinstance(case.problem, Eigenproblem):
        if arguments.exact:
            raise UsageError("--exact does not apply to an eigenproblem.")
        solutions = _solve_eigenproblem(case, mesh, arguments.eigenpairs or _DEFAULT_EIGENPAIRS)
    elif arguments.eigenpairs:
        raise UsageError("--eigenpairs needs a form file whose problem is an hc.Eigenproblem.")
    else:
        if case.is_timed:
            solutions = [_step_through_time(case, mesh, arguments, suffix == ".pvd")]
        else:
            solutions = [case.solver(mesh).solve(**case.data)]
        _report(case, solutions[0])
    for number, solution in enumerate(solutions if output else [], 1):
        path = output.with_stem(f"{output.stem}-{number}") if len(solutions) > 1 else output
        if suffix == ".vtu":
            solution.write(path, arguments.subdivisions)
        elif suffix == ".npz":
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
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help=".vtu or .pvd for ParaView, or .npz for hc.load"
    )
    parser.add_argument(
        "--subdivisions",
        type=options.whole_number(0),
        default=0,
        metavar="N",
        help="cut cells in the .vtu into smaller ones, so that a high degree shows",
    )
    time_steps.add_options(parser)
    add_reading_options(parser)
