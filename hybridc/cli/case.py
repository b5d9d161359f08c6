"""What solve and converge have in common: a problem, its data and its exact solution, from the command line."""

from __future__ import annotations

import argparse
import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from hybridc.cli import calculus
from hybridc.cli.formulas import Formulas, as_sympy, limited_time
from hybridc.cli.options import UsageError, default_of, each_once, solver_options
from hybridc.jit.compiling import compile
from hybridc.jit.form_files import FormDefinition
from hybridc.language import Problem
from hybridc.language.forms import Form
from hybridc.language.terminals import DataLeaf
from hybridc_runtime import Solver
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import DataError, FormError, HybridcWarning
from hybridc_runtime.fields import Field, Solution
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.reserved import TIME

_NAMED = re.compile(r"\s*([^=<>!]+?)\s*=(?!=)(.*)", re.DOTALL)
_ZERO_MEAN_TOLERANCE = 1e-7


def _field_shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    """The fields of a solution, outputs first."""
    shapes = {name: output.shape for name, output in problem.outputs.items() if not isinstance(output, Form)}
    unknowns = (each for each in problem.unknowns if each.space.kind != "global" and each.name not in problem.outputs)
    return shapes | {unknown.name: unknown.space.shape for unknown in unknowns}


def _broken_gradient(value: np.ndarray, dim: int) -> np.ndarray:
    def without_jumps(entry: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
        return entry.diff(x).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)

    axes = map(calculus.tensor, calculus.COORDINATES[:dim])
    return np.stack([calculus.entrywise(without_jumps, value, x) for x in axes], axis=-1)


def _at(value: Any, time: float) -> Any:
    if isinstance(value, dict):
        return {tag: _at(piece, time) for tag, piece in value.items()}
    return value.subs(sympy.Symbol("t"), time)


def _mean_difference(field: Field, exact: sympy.Expr, error: float, volume: float) -> float:
    """The mean of field - exact, from how the error changes with a constant added to `exact`."""
    step = error / math.sqrt(volume)
    return step * (1 - (field.l2_error(exact + step) / error) ** 2 / 2) if error else 0.0


class Case:
    """Everything is checked before the form is compiled, so that a mistake is reported at once."""

    def __init__(
        self, form: FormDefinition, arguments: argparse.Namespace, dim: int, arrays: Mapping[str, np.ndarray]
    ) -> None:
        """--set may name one of the mesh's cell `arrays`."""
        parameters = each_once(arguments.parameters, "-D")
        if "dim" in form.parameters:
            parameters.setdefault("dim", dim)
        self.problem = form.instantiate(parameters)
        if self.problem.dim != dim:
            raise DataError(f"The problem is in {self.problem.dim}D, but the mesh is in {dim}D.")
        self._form, self._options = form, solver_options(arguments)
        self.shifted_to_zero_mean: set[str] = set()

        nodes = (node for node in self.problem.nodes if isinstance(node, DataLeaf))
        self.is_timed = bool(self.problem.evolution) or any(node.datum.name == TIME for node in nodes)
        declared = self.problem.data | self.problem.states
        initial = each_once(getattr(arguments, "initial", None) or (), "--initial")
        given = each_once(arguments.data, "--set")
        exact = each_once(map(self._named, arguments.exact), "--exact")
        self._check_names(given, exact)
        by_cell = {name: arrays[given.pop(name)] for name, text in list(given.items()) if text in arrays}
        self._parameters = form.with_defaults(parameters)
        numbers = {name: value for name, value in self._parameters.items() if type(value) in (int, float)}
        defaults = {name: default_of(datum) for name, datum in declared.items() if datum.default is not None}
        defaults = {name: value for name, value in defaults.items() if name not in by_cell}
        texts = given | exact | {f"initial {name}": text for name, text in initial.items()}
        known = ({"t": calculus.TIME} if self.is_timed else {}) | numbers | defaults
        self._formulas = Formulas(texts, known, dim, self.problem.is_complex)
        with limited_time():
            self._exact = {name: self._exact_with_gradient(name) for name in exact}
            self.data = by_cell | {name: as_sympy(self._formulas[name]) for name in given}
            self.initial = {name: _at(as_sympy(self._formulas[f"initial {name}"]), 0) for name in initial}
            if exact and (manufactured := getattr(form.module, "manufactured", None)):
                self.data = self._manufactured_data(manufactured, {*given, *exact, *defaults}) | self.data
        if missing := [name for name in self.problem.data if name not in self.data and name not in defaults]:
            hint = ' A formula may use the exact solution, as in --set "f=-laplacian(u)".' if exact else ""
            options = " ".join(f"--set {name}=..." for name in missing)
            raise DataError(f"The problem needs data for {', '.join(missing)}. Add {options}{hint}")

    def _named(self, text: str) -> tuple[str, str]:
        if match := _NAMED.fullmatch(text):
            return match[1], match[2]
        return next(iter(_field_shapes(self.problem)), ""), text

    def _check_names(self, given: Mapping[str, str], exact: Mapping[str, str]) -> None:
        for option, names, known, what in (
            ("--set", given, [*self.problem.data, *self.problem.states], "data"),
            ("--exact", exact, list(_field_shapes(self.problem)), "field"),
        ):
            for name in (name for name in names if name not in known):
                hint = f" It is a compile-time parameter: use -D {name}=..." if name in self._form.parameters else ""
                raise DataError(
                    f"{option}: the problem has no {what} named {name!r}.{hint or did_you_mean(name, known)} "
                    f"It has: {', '.join(known) or 'none'}."
                )
        for name in given.keys() & exact.keys():
            raise UsageError(f"{name!r} is given to both --set and --exact. Rename the data or the field in the form.")

    def _exact_with_gradient(self, name: str) -> tuple[Any, Any]:
        value, shape = self._formulas[name], _field_shapes(self.problem)[name]
        if isinstance(value, dict):
            raise UsageError(f"--exact cannot give {name!r} by tag. Write `a if x < 0.5 else b`.")
        if value.shape != shape:
            hint = f" Write a vector as [{', '.join('abc'[: shape[0]])}]." if len(shape) == 1 else ""
            raise DataError(f"The field {name!r} has shape {shape}, but --exact gives shape {value.shape}.{hint}")
        return as_sympy(value), as_sympy(_broken_gradient(value, self.problem.dim))

    def _manufactured_data(self, manufactured: Callable[..., Any], with_values: set[str]) -> dict[str, Any]:
        """The form file's `manufactured` takes exact fields, data and compile-time parameters, all by name."""
        if not callable(manufactured):
            raise FormError("`manufactured` in the form file must be a function of the exact solution.")
        keywords = {}
        for name, parameter in inspect.signature(manufactured).parameters.items():
            if name in with_values:
                keywords[name] = as_sympy(self._formulas[name])
            elif name in self._parameters:
                keywords[name] = self._parameters[name]
            elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
                if all(n in self.data or n in with_values for n in self.problem.data):
                    return {}  # --set has said it all
                option = "--set" if name in self.problem.data else "--exact"
                raise DataError(f"The form file's `manufactured` also needs {name}. Add {option} {name}=...")
        for name in (name for name, value in keywords.items() if isinstance(value, dict)):
            raise UsageError(f"`manufactured` takes {name!r}, so it must be a formula and not given by tag.")
        data = self._form.call(manufactured, **keywords)
        if not isinstance(data, Mapping):
            raise FormError(f"`manufactured` must return a dictionary of data, not {type(data).__name__}.")
        unseen = [name for name in self.data if name not in keywords and name not in data]
        if unseen and not set(data) <= set(self.data):
            message = f"`manufactured` does not take {', '.join(unseen)}, so its data may not fit the exact solution."
            warnings.warn(message, HybridcWarning, stacklevel=2)
        return dict(data)

    def solver(self, mesh: Mesh) -> Solver:
        return compile(self.problem).Solver(mesh, **self._options)

    def errors(self, solution: Solution) -> dict[str, float]:
        """The L2 error of each field with an exact value, and the H1 seminorm of the error where it has one."""
        errors = {}
        for name, pair in self._exact.items():
            value, gradient = (each if solution.t is None else _at(each, solution.t) for each in pair)
            field = solution[name]
            errors[f"L2({name})"] = self._l2_error(name, field, value)
            if field.entity_dim == self.problem.dim:
                errors[f"H1({name})"] = field.h1_error(gradient)
        return errors

    def _l2_error(self, name: str, field: Field, exact: sympy.Expr) -> float:
        """A scalar that a global multiplier holds at mean zero is known only up to a constant."""
        error: float = field.l2_error(exact)
        has_multiplier = any(unknown.space.kind == "global" for unknown in self.problem.unknowns)
        if has_multiplier and not (field.shape or field.is_complex) and field.entity_dim == self.problem.dim:
            volume = float(field.mesh.cell_volumes.sum())
            if abs(field.integrate()) <= _ZERO_MEAN_TOLERANCE * math.sqrt(volume) * max(field.l2_error(0), error):
                self.shifted_to_zero_mean.add(name)
                return float(field.l2_error(exact + _mean_difference(field, exact, error, volume)))
        return error

    def print_notes(self) -> None:
        for name in sorted(self.shifted_to_zero_mean):
            print(f"{name} has mean zero, so it is compared with the exact {name} minus its mean.")
