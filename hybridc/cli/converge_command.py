"""hybridc converge."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybridc.cli import options
from hybridc.cli.mesh_sources import add_reading_options, load_mesh, meshes_help, with_size
from hybridc.cli.options import UsageError
from hybridc.jit.form_files import FormDefinition, load_form
from hybridc.language import Eigenproblem

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

_DEFAULT_FAMILY = {2: "voronoi_square(n)", 3: "unit_cube(n, hex)"}
_DEFAULT_LEVELS = 4
_FIRST_SIZE = {2: 8, 3: 2}
_TRIAL_SIZE = 4
_EXAMPLES = """\
examples:
  hybridc converge poisson_hho.py -D k=2 --exact "sin(pi*x)*exp(y)" --plot rates.png
  hybridc converge my_form.py --exact "x^4*y" --set "f=-laplacian(u)" --set g=u
  hybridc converge stokes_hho.py --exact "u=curl(sin(x*y))" --exact "p=x^3" --mesh "unit_square(n, quad)"
  hybridc converge poisson_hho.py --exact "exp(x*y)" --mesh coarse.msh medium.msh fine.msh
"""


@dataclass(frozen=True)
class Level:
    cells: int
    unknowns: int
    h: float
    errors: dict[str, float]


def _sizes(family: str, arguments: argparse.Namespace) -> list[int]:
    """By default each mesh has half the cell size of the one before, also where n counts cells."""
    if arguments.sizes:
        return list(arguments.sizes)
    trial = load_mesh(family, arguments, n=_TRIAL_SIZE)
    first, factor = _FIRST_SIZE[trial.dim], 2
    if trial.num_cells == _TRIAL_SIZE:
        first, factor = first**trial.dim, factor**trial.dim
    return [first * factor**level for level in range(arguments.levels or _DEFAULT_LEVELS)]


def _meshes(form: FormDefinition, arguments: argparse.Namespace) -> Iterator[Mesh]:
    sources = arguments.mesh
    if not sources:
        dim = form.instantiate(options.each_once(arguments.parameters, "-D")).dim
        sources = [_DEFAULT_FAMILY[dim]]
    family = with_size(sources[0]) if len(sources) == 1 else None
    if family is None:
        if arguments.sizes or arguments.levels:
            raise UsageError('--sizes and --levels need one generator with a free n, as in --mesh "unit_square(n)".')
        return (load_mesh(source, arguments) for source in sources)
    return (load_mesh(family, arguments, n=n) for n in _sizes(family, arguments))


def _rate(coarse: Level | None, fine: Level, norm: str) -> str:
    if coarse is None or math.isclose(coarse.h, fine.h) or not (coarse.errors[norm] and fine.errors[norm]):
        return "-"
    return f"{math.log(coarse.errors[norm] / fine.errors[norm]) / math.log(coarse.h / fine.h):.2f}"


def _print_row(previous: Level | None, level: Level) -> None:
    if previous is None:
        print(f"{'cells':>9} {'unknowns':>9} {'h':>9}" + "".join(f"  {norm:>10} {'rate':>5}" for norm in level.errors))
    columns = (f"  {e:>{max(10, len(norm))}.3e} {_rate(previous, level, norm):>5}" for norm, e in level.errors.items())
    print(f"{level.cells:>9} {level.unknowns:>9} {level.h:>9.3e}" + "".join(columns))


def _figure(path: Path) -> Any:
    """An empty figure, once it is certain that it can be saved."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UsageError("--plot needs matplotlib, which the extra `plot` has: pip install matplotlib") from None
    options.check_output(path)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise UsageError(f"--plot writes .png, .pdf or .svg files, not {path}.")
    return Figure(figsize=(5.5, 4.2), layout="constrained")


def _plot(figure: Any, levels: list[Level], title: str, path: Path) -> None:
    from hybridc_runtime.io.atomic import atomic_write

    axes = figure.subplots()
    for norm in levels[-1].errors:
        label = f"{norm}, rate {_rate(levels[-2], levels[-1], norm)}" if len(levels) > 1 else norm
        errors = [level.errors[norm] for level in levels]
        axes.loglog([level.h for level in levels], errors, "o-", label=label.replace("$", r"\$"))
    axes.set(xlabel="h, the largest cell diameter", ylabel="error", title=title.replace("$", r"\$"))
    axes.set_xticks([level.h for level in levels], [f"{level.h:.3g}" for level in levels])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def converge(arguments: argparse.Namespace) -> None:
    """Measure errors and rates of convergence against an exact solution.

    If the form file defines `manufactured`, the data follow from the exact solution; otherwise give them
    with --set, whose formulas may use the exact solution and calculus. h is the largest cell diameter.
    """
    from hybridc.cli.case import Case

    if not arguments.exact:
        raise UsageError('converge needs the exact solution, as in --exact "sin(pi*x)*sin(pi*y)".')
    figure = arguments.plot and _figure(arguments.plot)
    form = load_form(arguments.form)
    meshes = _meshes(form, arguments)
    first = next(meshes)
    case = Case(form, arguments, first.dim, {})
    if isinstance(case.problem, Eigenproblem):
        raise UsageError("converge does not take an eigenproblem. `hybridc solve` prints its eigenvalues.")
    if case.is_timed:
        raise UsageError("converge takes steady problems. `hybridc solve --until T --exact ...` prints errors in time.")
    levels: list[Level] = []
    for mesh in chain([first], meshes):
        solution = case.solver(mesh).solve(**case.data)
        level = Level(mesh.num_cells, solution.info["unknowns"], mesh.cell_diameters.max(), case.errors(solution))
        _print_row(levels[-1] if levels else None, level)
        levels.append(level)
    case.print_notes()
    if figure:
        _plot(figure, levels, ", ".join([form.name, *(f"{n} = {v}" for n, v in arguments.parameters)]), arguments.plot)
        print(f"Wrote {arguments.plot}")


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands, "converge", converge, "\n".join([_EXAMPLES, options.EXPRESSIONS_HELP, meshes_help()])
    )
    options.add_form_options(parser)
    options.add_solver_options(parser)
    parser.add_argument(
        "--mesh",
        action="extend",
        nargs="+",
        default=[],
        help=f"several meshes, or a generator with a free n (default: {' or '.join(_DEFAULT_FAMILY.values())})",
    )
    count = options.whole_number(1)
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--levels", type=count, metavar="N", help=f"how many meshes (default: {_DEFAULT_LEVELS})")
    sizes.add_argument("--sizes", type=count, nargs="+", metavar="N", help="the values of n")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the errors in a .png, .pdf or .svg file")
    add_reading_options(parser)
