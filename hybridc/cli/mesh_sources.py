"""A mesh named on the command line: a file, or a call of one of the generators."""

from __future__ import annotations

import argparse
import ast
import inspect
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from hybridc.cli.options import UsageError, each_once
from hybridc.cli.syntax import parse, quoted
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.reading import read_mesh

_CALL = re.compile(r"\s*[A-Za-z_]\w*\s*\(.*\)\s*", re.DOTALL)
_SHORT_CALL = re.compile(r"([A-Za-z_]\w*)(?::(.*))?")
_GENERATORS: dict[str, Callable[..., Mesh]] = {
    name: function
    for name, function in sorted(vars(meshes).items())
    if name in meshes.__all__ and getattr(function, "__annotations__", {}).get("return") in (Mesh, "Mesh")
}


def _usage(name: str) -> str:
    parameters = inspect.signature(_GENERATORS[name]).parameters.values()
    return f"{name}({', '.join(p.name if p.default is p.empty else f'{p.name}={p.default}' for p in parameters)})"


def meshes_help() -> str:
    return (
        'meshes:\n  A mesh is a file, or a generator as in "unit_square(16, cell=quad)" or unit_square:16,quad\n'
        + "".join(f"    {_usage(name)}\n" for name in _GENERATORS)
        + """  A `mesh` argument is a generator or a quoted path: "dual('triangles.msh')"\n"""
    )


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading mesh files")
    group.add_argument("--tag-array", metavar="NAME", help="the cell array that holds the tags, if several could")
    group.add_argument("--no-repair", action="store_true", help="leave coincident points apart, as along a slit")
    group.add_argument("--periodic", action="store_true", help="apply the file's own pairing of opposite sides")
    group.add_argument("--curved", action="store_true", help="keep the curved boundary of a higher-order mesh")


def _as_call(source: str) -> ast.Call | None:
    """None if the source names a file."""
    if os.path.lexists(source):
        return None
    if short := _SHORT_CALL.fullmatch(source):
        source = f"{short[1]}({short[2] or ''})"
    call = parse(source) if _CALL.fullmatch(source) else None
    return call if isinstance(call, ast.Call) else None


def with_size(source: str) -> str | None:
    """The source as a family of meshes with the size `n`, if it is one. A bare generator's name is."""
    call = _as_call(source)
    if call is None:
        return None
    if not call.args and not call.keywords:
        return f"{ast.unparse(call.func)}(n)"
    return source if any(isinstance(node, ast.Name) and node.id == "n" for node in ast.walk(call)) else None


class _Loader:
    def __init__(self, arguments: argparse.Namespace, names: Mapping[str, int]) -> None:
        self._arguments = arguments
        self._names = {"true": True, "false": False, **names}
        self.has_read_a_file = False

    def read(self, path: str) -> Mesh:
        self.has_read_a_file = True
        given = self._arguments
        return read_mesh(
            path, repair=not given.no_repair, tag_array=given.tag_array, periodic=given.periodic, curved=given.curved
        )

    def generate(self, call: ast.Call) -> Mesh:
        name = ast.unparse(call.func)
        if name not in _GENERATORS:
            raise UsageError(
                f"{quoted(name)} is neither a file nor a mesh generator.{did_you_mean(name, _GENERATORS)} "
                f"The generators are {', '.join(_GENERATORS)}."
            )
        positional = [self._argument(node) for node in call.args]
        keywords = each_once(((str(each.arg), self._argument(each.value)) for each in call.keywords), name)
        try:
            bound = inspect.signature(_GENERATORS[name]).bind(*positional, **keywords)
            if "mesh" in bound.arguments and not isinstance(bound.arguments["mesh"], Mesh):
                bound.arguments["mesh"] = self.read(str(bound.arguments["mesh"]))
            return _GENERATORS[name](*bound.args, **bound.kwargs)
        except (TypeError, ValueError, OverflowError) as error:
            raise UsageError(f"Cannot make {quoted(ast.unparse(call))}: {error}. Write {_usage(name)}.") from None

    def _argument(self, node: ast.expr) -> Any:
        match node:
            case ast.Call():
                return self.generate(node)
            case ast.Name(name):
                return self._names.get(name, name)
            case ast.Tuple(items) | ast.List(items):
                return [self._argument(item) for item in items]
            case ast.Constant(int() | float() | str() | None as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
        raise UsageError(
            f"A generator takes numbers, words, lists, generators and quoted paths, not {quoted(ast.unparse(node))}."
        )


def load_mesh(source: str, arguments: argparse.Namespace, **names: int) -> Mesh:
    """`arguments` holds the reading options, and `names` the numbers that a generator's arguments may name."""
    call, loader = _as_call(source), _Loader(arguments, names)
    try:
        mesh = loader.read(source) if call is None else loader.generate(call)
    except RecursionError:
        raise UsageError(f"Cannot read {quoted(source)}: it is nested too deeply.") from None
    has_options = arguments.tag_array or arguments.no_repair or arguments.periodic or arguments.curved
    if has_options and not loader.has_read_a_file:
        raise UsageError("--tag-array, --no-repair, --periodic and --curved apply to mesh files, not to generators.")
    return mesh
