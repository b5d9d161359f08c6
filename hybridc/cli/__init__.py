"""The `hybridc` command."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from hybridc.cli import cache_command, converge_command, form_commands, init_command, mesh_command, solve_command
from hybridc_runtime.errors import HybridcError
from hybridc_runtime.version import VERSION

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE
_FIRST_STEPS = """\
first steps:
  hybridc init poisson_hho
  hybridc solve poisson_hho.py --mesh "voronoi_square(32)" --set f=1 --set g=0 -o u.vtu
  hybridc converge poisson_hho.py -D k=2 --exact "sin(pi*x)*sin(pi*y)"

`hybridc COMMAND --help` describes a command.
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hybridc",
        description="Compile and run hybrid finite element methods on polygonal and polyhedral meshes.",
        epilog=_FIRST_STEPS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hybridc {VERSION}")
    parser.set_defaults(run=lambda _: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (init_command, form_commands, solve_command, converge_command, mesh_command, cache_command):
        module.register(commands)
    return parser


def _with_negative_expressions_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the -x in `--exact -x` for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--exact"] and word.startswith("-") and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    arguments = _parser().parse_args(_with_negative_expressions_attached(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except HybridcError as error:
        return _fail(error)
    except BrokenPipeError:  # as in `hybridc inspect form.py | head`; the redirection quiets the flush at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        return _fail("Out of memory. Try a coarser mesh or a lower degree.")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
