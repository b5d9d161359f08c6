"""Options and checks that several commands share."""

from __future__ import annotations

import argparse
import ast
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hybridc.language.terminals import Datum
from hybridc_runtime.errors import HybridcError

Commands = Any  # what ArgumentParser.add_subparsers returns has no public name
T = TypeVar("T")

EXPRESSIONS_HELP = """\
expressions:
  They are read as mathematics and never run as code. They may hold
    x y z pi e, numbers, + - * / ^ **, vectors [a, b], matrices [[a, b], [c, d]], I, u[0]
    sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt abs sign min max erf besselj
    t in a form that depends on time; 1j conj real imag in a complex one
    grad div curl laplacian diff(u, x) dot inner outer cross tr sym skew dev transpose
    1 if x < 0.5 else 10, values by tag as {steel: 210, 3: 70}, and the names given to --set and --exact
"""


class UsageError(HybridcError):
    """The command line asks for something that cannot be done."""


def add_command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], None], epilog: str = ""
) -> argparse.ArgumentParser:
    """A command described by the docstring of `run`, whose first line is the summary."""
    description = "\n".join(line.strip() for line in (run.__doc__ or name).splitlines())
    summary = description.splitlines()[0].rstrip(".")
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary[0].lower() + summary[1:],
        description=description,
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    return parser


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name, value


def whole_number(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, not {text[:40]!r}")
        return int(text)

    return convert


def _parameter(text: str) -> tuple[str, Any]:
    name, value = assignment(text)
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    try:
        return name, ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return name, value


def each_once(pairs: Iterable[tuple[str, T]], option: str) -> dict[str, T]:
    values: dict[str, T] = {}
    for name, value in pairs:
        if name in values:
            raise UsageError(f"{option} gives {name!r} twice.")
        values[name] = value
    return values


def add_form_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("form", metavar="FORM.py", help="a file that defines `problem`")
    parser.add_argument(
        "-D",
        dest="parameters",
        action="append",
        default=[],
        type=_parameter,
        metavar="NAME=VALUE",
        help="a compile-time parameter of `problem`, such as k=2; may be repeated",
    )


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        dest="data",
        action="extend",
        nargs="+",
        default=[],
        type=assignment,
        metavar="NAME=EXPR",
        help="the value of a Constant or Coefficient; may be repeated",
    )
    parser.add_argument(
        "--exact",
        action="append",
        default=[],
        metavar="[NAME=]EXPR",
        help="the exact value of a field, by default of the first output; may be repeated",
    )
    parser.add_argument("--linear-solver", choices=("auto", "direct", "iterative", "petsc"), default="auto")
    parser.add_argument("--tolerance", type=float, metavar="X", help="the linear solver's relative residual")
    parser.add_argument("--threads", type=whole_number(1), metavar="N", help="default: every core")
    parser.add_argument(
        "--quadrature-degree", type=whole_number(0), metavar="N", help="the rule for varying data and for errors"
    )


def default_of(datum: Datum) -> np.ndarray:
    pairs = np.reshape(datum.default or (), (*datum.shape, -1))
    return np.asarray(pairs @ [1, 1j] if pairs.shape[-1] == 2 else pairs[..., 0])


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("linear_solver", "tolerance", "threads", "quadrature_degree")}


def check_output(path: Path, inputs: Iterable[str] = ()) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    if not path.parent.is_dir():
        raise UsageError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"Cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder is read-only'}.")
    if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in inputs):
        raise UsageError(f"The output {path} is also an input. Choose another name.")


def print_facts(facts: Sequence[tuple[str, object]]) -> None:
    width = max(len(name) for name, _ in facts)
    print("\n".join(f"{name:<{width}}  {value}" for name, value in facts))
