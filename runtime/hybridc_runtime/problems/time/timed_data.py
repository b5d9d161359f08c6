"""Data that depends on time: SymPy's `t`, or a function that requires a second argument."""

from __future__ import annotations

import copy
import inspect
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data, Field, real_pairs
from hybridc_runtime.fields.symbolic import FormulaData, bind_sympy, holds_sympy
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.fields.values import CellwiseData, Shape
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.reserved import TIME

InTime = Callable[[float], Any]


class TimedData:
    """The bound data of a run. Whatever does not depend on time stays the same object, which keeps the factors."""

    def __init__(self, backend: Backend, given: Mapping[str, Any], start: float) -> None:
        self.backend = backend
        compiled, mesh = backend.assembler.compiled, backend.assembler.view.mesh
        self._changing: dict[str, InTime] = {}
        for name in (name for name in given if name in compiled.data):
            if function := in_time(name, given[name], compiled.data[name].shape, name in compiled.complex_data, mesh):
                self._changing[name] = function
        at_start = {name: function(start) for name, function in self._changing.items()}
        self._bound = backend.bind({**given, **at_start})
        self._replacements: Counter[str] = Counter()
        for name in compiled.states:  # a state is given once, for the start
            self._changing.pop(name, None)
        self.changing = {TIME, *self._changing}
        self._time: float | None = None
        self._tags = KnownTags.of(mesh)

    def at(self, time: float, **numbers: float) -> Bound:
        """`numbers` are further reserved data."""
        if time != self._time:
            self._bound |= {
                name: self.backend.rebound(name, value(time), self._tags) for name, value in self._changing.items()
            }
            self._bound[TIME], self._time = self._number(TIME, time), time
        return self._bound | {name: self._number(name, value) for name, value in numbers.items()}

    def _number(self, name: str, value: float) -> Data:
        return CellwiseData(name, (), np.array(value), self.backend.assembler.view.mesh.num_cells)

    def pass_on_states(self, data: Bound, state: np.ndarray) -> None:
        """Give the States their values after a step, which saw this data and ended in this state."""
        if updates := self.backend.assembler.compiled.updates:
            self._bound |= self.backend.updated(data, state)
            self._replacements.update(list(updates))

    def distrust_functions(self) -> None:
        """The user's code has run, and may have changed what a function of x returns."""
        for name in self.backend.assembler.compiled.data:
            data = self._bound[name]
            if name not in self._changing and not self.backend.agree(data.same_as(data)):
                self._bound[name] = copy.copy(data)
                self._replacements[name] += 1

    def revision(self, names: Collection[str]) -> int:
        """A number that grows whenever one of these data is replaced between two steps."""
        return sum(self._replacements[name] for name in names)


def depends_on_time(compiled: Compiled) -> bool:
    return bool(compiled.manifest.get("time")) or any(TIME in each.data_names for each in compiled.kernels.values())


def data_at_t(backend: Backend, given: Mapping[str, Any]) -> Bound:
    """For one solve of a form with Time and no Dt. The time comes among the data, as `t`."""
    given, is_taken = dict(given), "t" in backend.assembler.compiled.data
    time = given.get("t") if is_taken else given.pop("t", None)
    if not isinstance(time, Real) or not math.isfinite(time):
        raise DataError("The form holds Time. Give it as in solve(t=0.5), or call steps(initial, times, scheme).")
    return TimedData(backend, given, float(time)).at(float(time))


def in_time(name: str, value: Any, shape: Shape, is_complex: bool, mesh: Mesh) -> InTime | None:
    """The function from a time to an ordinary data value, or None if the value is one already."""
    if isinstance(value, Mapping) and not hasattr(value, "outputs"):
        functions = {
            id(piece): in_time(f"{name}[{tag!r}]", piece, shape, is_complex, mesh) for tag, piece in value.items()
        }
        if not any(functions.values()):
            return None
        return partial(_pieces_at, {tag: id(piece) for tag, piece in value.items()}, functions, _snapshots(value))
    if holds_sympy(value):
        return _formula_in_time(name, value, shape, is_complex, mesh)
    if callable(value) and not isinstance(value, Field) and _required_arguments(value) == 2:
        return lambda time: lambda x: value(x, time)
    return None


def _snapshots(pieces: Mapping[Any, Any]) -> dict[int, Any]:
    """Each piece by its id. Pieces are bound again at each time, so arrays are copied, to be read only once."""
    return {id(piece): _snapshot(piece) for piece in pieces.values()}


def _snapshot(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, dict):
        snapshots = _snapshots(value)
        return {tag: snapshots[id(piece)] for tag, piece in value.items()}
    return [_snapshot(entry) for entry in value] if isinstance(value, list | tuple) else value


def _pieces_at(
    keys: Mapping[Any, int], functions: Mapping[int, InTime | None], steady: Mapping[int, Any], time: float
) -> dict[Any, Any]:
    """Tags may overlap where they were given the very same value, so that stays one object."""
    values = {key: function(time) if function else steady[key] for key, function in functions.items()}
    return {tag: values[key] for tag, key in keys.items()}


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


def _formula_in_time(name: str, value: Any, shape: Shape, is_complex: bool, mesh: Mesh) -> InTime | None:
    if is_complex:
        value, shape = real_pairs(name, value, shape), (*shape, 2)
    formula = bind_sympy(name, value, shape, mesh.dim, 0.0) if holds_sympy(value) else None
    if not isinstance(formula, FormulaData) or not formula.depends_on_time:
        return None
    if any(step[0] == "x" for step in formula.program(()).tape):
        return formula.at_time

    def uniform(time: float) -> Data:
        """A Constant may take it too."""
        try:
            values = formula.at_time(time).at(np.zeros((mesh.dim, 1)), np.zeros(1, int))[..., 0]
        except DataError:
            raise DataError(f"'{name}' is NaN or infinite at t = {time:g}.") from None
        return CellwiseData(name, shape, values, mesh.num_cells)

    return uniform
