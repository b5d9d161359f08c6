"""hybridc solve for a form that depends on time."""

from __future__ import annotations

import argparse
import ast
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hybridc.cli import options
from hybridc.cli.options import UsageError
from hybridc.cli.syntax import parse, quoted
from hybridc_runtime.checks import did_you_mean

if TYPE_CHECKING:
    from hybridc.cli.case import Case
    from hybridc_runtime.fields import Solution
    from hybridc_runtime.mesh import Mesh
    from hybridc_runtime.problems.time.schemes import Scheme

_DEFAULT_SCHEME, _DEFAULT_FRAMES = "DIRK(3, tolerance=1e-5)", 10
_OPTIONS = ("until", "scheme", "initial", "restart", "frames")


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a form with Dt or Time")
    group.add_argument("--until", type=float, metavar="T", help="the last time")
    group.add_argument("--scheme", help=f'one of hc.schemes, such as "BDF(2, dt=0.01)" (default: {_DEFAULT_SCHEME})')
    start = group.add_mutually_exclusive_group()
    start.add_argument(
        "--initial",
        action="extend",
        nargs="+",
        type=options.assignment,
        metavar="FIELD=EXPR",
        help="an unknown's value at t = 0; may be repeated",
    )
    start.add_argument("--restart", metavar="FILE", help="go on from a solution that -o FILE.npz saved")
    group.add_argument(
        "--frames",
        type=options.whole_number(1),
        metavar="N",
        help=f"at how many equally spaced times to report and write (default: {_DEFAULT_FRAMES})",
    )


def refuse_options(arguments: argparse.Namespace) -> None:
    for name in (name for name in _OPTIONS if getattr(arguments, name) is not None):
        raise UsageError(f"--{name} needs a form with hc.Dt or hc.Time.")


def _scheme(text: str) -> Scheme:
    from hybridc_runtime import schemes

    call = parse(text)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise UsageError(f'--scheme takes a call such as "BDF(2, dt=0.01)", not {quoted(text)}.')
    if (name := call.func.id) not in schemes.__all__:
        known = f"{did_you_mean(name, schemes.__all__)} The schemes are {', '.join(schemes.__all__)}."
        raise UsageError(f"There is no scheme {name!r}.{known}")
    try:
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        scheme: Scheme = getattr(schemes, name)(*map(ast.literal_eval, call.args), **keywords)
    except (TypeError, ValueError):
        raise UsageError(f"Cannot read {quoted(text)}. Give the order, and dt= or tolerance=, as numbers.") from None
    return scheme


def frames(case: Case, mesh: Mesh, arguments: argparse.Namespace) -> Iterator[Solution]:
    """The solutions at the times to report."""
    from hybridc_runtime.fields.loading import load

    if arguments.until is None:
        raise UsageError("The form depends on time. Add --until T.")
    saved = load(arguments.restart) if arguments.restart else None
    start = (saved and saved.t) or 0.0
    if not start < arguments.until < math.inf:
        raise UsageError(f"--until must be a time after {start:g}, not {arguments.until:g}.")
    times = np.linspace(start, arguments.until, (arguments.frames or _DEFAULT_FRAMES) + 1)
    without_dt = f"BDF(1, dt={float(times[1] - times[0])!r})"  # one steady solve for each frame
    scheme = _scheme(arguments.scheme or (_DEFAULT_SCHEME if case.problem.evolution else without_dt))
    return case.solver(mesh).steps(saved or case.initial, times, scheme, **case.data)
