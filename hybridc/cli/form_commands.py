"""hybridc compile and hybridc inspect."""

from __future__ import annotations

import argparse

from hybridc.cli.options import Commands, add_command, add_form_options, each_once
from hybridc.jit import load_problem, write_package

_STAGES = ("form", "integrands", "algebra", "c")


def compile_form(arguments: argparse.Namespace) -> None:
    """Compile a form file into an importable package.

    The package DIR/FORM holds the C, its headers and the built library. `import FORM` gives `FORM.Solver`.
    A folder that hybridc did not write is never overwritten.
    """
    folder = write_package(arguments.form, each_once(arguments.parameters, "-D"), arguments.output, arguments.curved)
    place = "" if folder.resolve().parent == folder.cwd() else f"with {folder.parent} on PYTHONPATH, "
    print(f"Wrote {folder}/; {place}use it by `from {folder.name} import Solver`.")
    if (folder.parent / f"{folder.name}.py").is_file():
        print(f"`import {folder.name}` now finds this package before {folder.name}.py. Compile again after a change.")


def inspect_form(arguments: argparse.Namespace) -> None:
    """Print each stage of the compiler for a form file.

    The stages are the checked form, its factored integrands, the dense local algebra and the C.
    No C compiler is needed.
    """
    from hybridc import codegen

    stages = codegen.stages(load_problem(arguments.form, each_once(arguments.parameters, "-D")))
    if arguments.stage:
        print(stages[arguments.stage].rstrip())
    else:
        print("\n\n".join(f"{f' {title} ':=^79}\n{text.rstrip()}" for title, text in stages.items()))


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "compile", compile_form, "example:\n  hybridc compile poisson_hho.py -D dim=3 -D k=2 -o build"
    )
    add_form_options(parser)
    parser.add_argument("-o", "--output", default=".", metavar="DIR", help="where the package goes (default: here)")
    parser.add_argument("--curved", action="store_true", help="add the kernels that a mesh with curved facets needs")

    parser = add_command(
        commands, "inspect", inspect_form, "example:\n  hybridc inspect poisson_hho.py --stage algebra"
    )
    add_form_options(parser)
    parser.add_argument("--stage", choices=_STAGES, help="print this stage alone")
