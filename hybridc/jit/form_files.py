"""Runs a user's form file, and turns whatever goes wrong in it into a FormError that shows their line."""

from __future__ import annotations

import inspect
import os
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from hybridc.jit.neighbours import Neighbours, compile_text
from hybridc.language import Problem
from hybridc.language.location import Location
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import FormError, HybridcError

FormSource = str | os.PathLike[str] | Callable[..., Problem] | Problem


def _located(message: str, location: Location | None) -> FormError:
    return FormError(f"{message}\n  in {location}" if location else message)


def _definition(function: Any) -> Location | None:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return Location(code.co_filename, code.co_firstlineno) if code else None


@contextmanager
def _reported_at_user_line(files: Collection[str | None]) -> Iterator[None]:
    try:
        yield
    except HybridcError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, SyntaxError) and error.filename in files and error.lineno:
            raise _located(
                f"{type(error).__name__}: {error.msg}", Location(str(error.filename), error.lineno)
            ) from None
        frames = [Location(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        location = next((frame for frame in reversed(frames) if frame.file in files), None)
        raise _located(f"{type(error).__name__}: {error}", location) from error


@dataclass(frozen=True)
class FormDefinition:
    """A `problem` function or a Problem, with the file that it came from if there is one."""

    name: str
    problem: Callable[..., Problem] | Problem
    text: str = ""
    module: ModuleType | None = None
    neighbours: Neighbours | None = None

    def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Run one of the user's functions."""
        definition = _definition(function)
        files = self.neighbours.files if self.neighbours else {definition.file if definition else None}
        with self.neighbours.importable() if self.neighbours else nullcontext(), _reported_at_user_line(files):
            return function(*arguments, **keywords)

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The compile-time parameters that have names."""
        return {p.name: p for p in self._signature() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}

    def _signature(self) -> list[inspect.Parameter]:
        return [] if isinstance(self.problem, Problem) else list(inspect.signature(self.problem).parameters.values())

    def with_defaults(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The value of every parameter."""
        known, where = self.parameters, _definition(self.problem)
        if not any(p.kind == p.VAR_KEYWORD for p in self._signature()):
            for name in (name for name in given if name not in known):
                listed = f"Its parameters are {', '.join(known)}." if known else "It takes no parameters."
                raise _located(f"The problem has no parameter {name!r}.{did_you_mean(name, known)} {listed}", where)
        for name in (name for name, p in known.items() if p.default is p.empty and name not in given):
            raise _located(f"The parameter {name!r} has no default. Give it: {name}=..., or -D {name}=...", where)
        return {**{name: p.default for name, p in known.items()}, **given}

    def instantiate(self, given: Mapping[str, Any]) -> Problem:
        self.with_defaults(given)
        if isinstance(self.problem, Problem):
            return self.problem
        result = self.call(self.problem, **given)
        if not isinstance(result, Problem):
            found = "nothing" if result is None else f"a value of type {type(result).__name__}"
            message = f"problem() must return an hc.Problem, but returns {found}. End it with `return hc.Problem(...)`."
            raise _located(message, _definition(self.problem))
        return result


def _read(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        hint = did_you_mean(path.name, [each.name for each in path.parent.glob("*.py")])
        raise FormError(f"The form file {path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        raise FormError(f"Cannot read the form file {path}: {getattr(error, 'strerror', error)}.") from None
    if b"\0" in content:
        raise FormError(f"The form file {path} is not Python text in UTF-8.")
    return content


def _run_form_file(path: Path) -> FormDefinition:
    content = _read(path)
    absolute = path.resolve()
    module = ModuleType("_hybridc_form")
    module.__file__ = str(absolute)
    neighbours = Neighbours(absolute.parent, module)
    with neighbours.importable(), _reported_at_user_line(neighbours.files):
        exec(compile_text(content, str(absolute)), vars(module))
    if not hasattr(module, "problem"):
        raise FormError(
            f"The form file {path} defines no `problem`.{did_you_mean('problem', vars(module))} "
            "It needs `def problem(...)` returning an hc.Problem, or `problem = hc.Problem(...)`."
        )
    if not isinstance(module.problem, Problem) and not callable(module.problem):
        found = type(module.problem).__name__
        raise FormError(f"In {path}, `problem` must be a function or an hc.Problem, not a value of type {found}.")
    text = content.decode("utf-8-sig", errors="backslashreplace")
    return FormDefinition(path.stem, module.problem, text, module, neighbours)


def load_form(source: FormSource) -> FormDefinition:
    if isinstance(source, (str, os.PathLike)):
        return _run_form_file(Path(os.path.expanduser(source)))
    if isinstance(source, Problem) or callable(source):
        return FormDefinition(getattr(source, "__name__", "problem"), source)
    raise FormError(
        f"Expected the path of a form file, a `problem` function or an hc.Problem, not {type(source).__name__}."
    )


def load_problem(source: FormSource, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The Problem that a form file or a `problem` function gives for these compile-time parameters."""
    return load_form(source).instantiate(parameters or {})
