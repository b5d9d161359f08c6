"""hybridc init."""

from __future__ import annotations

import argparse
import ast
import shlex
from pathlib import Path
from string import Template

import hybridc_examples
import numpy as np

from hybridc.cli.options import Commands, UsageError, add_command, default_of
from hybridc.jit import load_problem
from hybridc.jit.sources import TEMPLATES
from hybridc.language import Eigenproblem
from hybridc.language.node import walk
from hybridc.language.terminals import DataLeaf, Datum
from hybridc_runtime.checks import did_you_mean

_SCRIPT_PREFIX = "run_"
_SOLVE = "solution = solver.solve(**data)"
_EIGENPAIRS = "values, solutions = solver.eigenpairs(6, **data)\nprint(values)\nsolution = solutions[0]"


def _tree(path: Path) -> ast.Module:
    return ast.parse(path.read_bytes())


def _defines_problem(path: Path) -> bool:
    return any(isinstance(node, ast.FunctionDef) and node.name == "problem" for node in _tree(path).body)


def _examples() -> dict[str, Path]:
    """Each example's form file or, where it has none, its script."""
    files = [path for folder in hybridc_examples.__path__ for path in sorted(Path(folder).rglob("*.py"))]
    scripts = {path.stem.removeprefix(_SCRIPT_PREFIX): path for path in files if path.stem.startswith(_SCRIPT_PREFIX)}
    forms = {path.stem: path for path in files if path not in scripts.values() and _defines_problem(path)}
    return dict(sorted((scripts | forms).items()))


def _with_neighbours(files: list[Path]) -> list[Path]:
    """The files, and those beside them that they import or name."""
    needed = list(files)
    for path in needed:
        for node in ast.walk(_tree(path)):
            match node:
                case ast.ImportFrom(module=str(module)) | ast.alias(name=module):
                    name = f"{module}.py"
                case ast.Constant(str(name)):
                    pass
                case _:
                    continue
            needed += [each for each in path.parent.glob("*.py") if each.name == name and each not in needed]
    return needed


def _sample_value(datum: Datum, is_boundary_value: bool, dim: int) -> str:
    if datum.default is not None:
        return repr(default_of(datum).tolist())
    if is_boundary_value:
        return repr(np.zeros(datum.shape).tolist())
    if datum.varying and datum.shape == (dim,):  # a swirl, since a constant force may be balanced by a pressure
        return f"lambda x: [0.5 - x[1], x[0] - 0.5{', 0 * x[2]' * (dim == 3)}]"
    return repr((np.eye(*datum.shape) if len(datum.shape) == 2 else np.ones(datum.shape)).tolist())


def _generic_script(form_file: Path) -> str:
    problem = load_problem(form_file)
    boundary_values = walk([value for condition in problem.bcs for value in condition.values.values()])
    on_boundary = {node.datum.name for node in boundary_values if isinstance(node, DataLeaf)}
    data = (f'    "{n}": {_sample_value(datum, n in on_boundary, problem.dim)},\n' for n, datum in problem.data.items())
    return Template((TEMPLATES / "run_example.py.in").read_text(encoding="utf-8")).substitute(
        name=form_file.stem,
        mesh="voronoi_square(32)" if problem.dim == 2 else 'unit_cube(8, cell="hex")',
        data="".join(data),
        solve=_EIGENPAIRS if isinstance(problem, Eigenproblem) else _SOLVE,
    )


def _write(files: dict[str, bytes], folder: Path) -> None:
    new = {folder / name: content for name, content in files.items()}
    for path in (path for path in new if path.exists() and path.read_bytes() != new[path]):
        raise UsageError(f"{path} exists and differs from the example. Move it, or choose another folder with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in (path for path in new if not path.exists()):
        with path.open("xb") as file:
            file.write(new[path])
        print(f"Wrote {path}")


def init(arguments: argparse.Namespace) -> None:
    """Write an example's form file and a script that runs it.

    Without a name, list the examples. No file is ever overwritten.
    """
    examples = _examples()
    if arguments.name is None:
        width = max(map(len, examples))
        for name, path in examples.items():
            summary = (ast.get_docstring(_tree(path)) or "").partition("\n")[0]
            print(f"{name:<{width}}  {summary}")
        return
    name = arguments.name.removesuffix(".py")
    if name not in examples:
        known = f"The examples are {', '.join(examples)}."
        raise UsageError(f"There is no example {name!r}.{did_you_mean(name, examples)} {known}")
    script = examples[name].with_name(f"{_SCRIPT_PREFIX}{name}.py")
    shipped = _with_neighbours([path for path in dict.fromkeys([examples[name], script]) if path.exists()])
    files = {path.name: path.read_bytes() for path in shipped}
    if script.name not in files:
        files[script.name] = _generic_script(examples[name]).encode()
    _write(files, arguments.output)
    print(f"Run it with: python {shlex.quote(str(arguments.output / script.name))}")


def register(commands: Commands) -> None:
    parser = add_command(commands, "init", init, "example:\n  hybridc init poisson_hho && python run_poisson_hho.py")
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example; `hybridc init` lists them")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="where the files go (default: here)"
    )
