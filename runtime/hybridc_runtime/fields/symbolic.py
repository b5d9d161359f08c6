"""Data given as a formula in x, y, z. SymPy is imported only once such a value arrives."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.tape import Program
from hybridc_runtime.fields.values import Data, Shape, real_array, require_finite
from hybridc_runtime.formulas import Instruction, Recorder

Formula = tuple[Any, ...]  # a SymPy expression for each flat component
_TIME: Instruction = ["input", 0, 0, []]


class FormulaData(Data):
    """A formula; `program` gives the code for each of its derivatives. `time` is its one input, if it holds t."""

    def __init__(
        self,
        name: str,
        shape: Shape,
        program: Callable[[Shape], Program],
        formula: Formula | None = None,
        time: float | None = None,
    ) -> None:
        super().__init__(name, shape)
        self.program, self._formula, self.time = program, formula, time

    @property
    def depends_on_time(self) -> bool:
        return self.time is not None

    def at_time(self, time: float) -> FormulaData:
        """The same formula, with its programs, for another value of t."""
        return self if self.time is None else FormulaData(self.name, self.shape, self.program, self._formula, time)

    def stored(self, axes: Shape) -> Program:
        """A derivative's program with the time written into it."""
        program = self.program(axes)
        return Program([["number", self.time] if step == _TIME else step for step in program.tape], program.outputs)

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        values = self.program(tuple(sorted(derivative))).run(x, lambda *_: np.asarray(self.time))
        values = values.reshape(self.shape + x.shape[1:])
        return require_finite(self.name + "".join(f".dx({axis})" for axis in derivative), values, x, cells)

    def same_as(self, other: object) -> bool:
        if not isinstance(other, FormulaData) or (self.shape, self.time) != (other.shape, other.time):
            return False
        return self is other or (self._formula is not None and self._formula == other._formula)


def holds_sympy(value: Any) -> bool:
    """Whether `value` is a SymPy object or a nested sequence with one in it."""
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and holds_sympy(value.tolist())
    if isinstance(value, (list, tuple)):
        return not set(map(type, value)) <= {float, int} and any(map(holds_sympy, value))
    return isinstance(value, (sympy.Basic, sympy.MatrixBase, sympy.NDimArray))


def bind_sympy(name: str, value: Any, shape: Shape, dim: int, time: float | None = None) -> Data | np.ndarray:
    """The data for a formula, or a plain array if there is no symbol in it. With `time`, it may hold t."""
    import sympy

    entries = np.array(_nested_lists(value), dtype=object)
    if len(shape) < 2 and entries.ndim == 2 and entries.shape in ((*shape, 1), (1, *shape), (1, 1)):
        entries = entries.reshape(-1 if shape else ())
    try:
        given = tuple(sympy.sympify(entry, strict=True) for entry in entries.flat)
    except sympy.SympifyError as error:
        raise DataError(f"'{name}' mixes SymPy expressions with {error.expr!r}, which is not one.") from None
    for entry in given:
        if not isinstance(entry, (sympy.Expr, sympy.logic.boolalg.Boolean)) or isinstance(entry, sympy.Lambda):
            raise DataError(f"'{name}' must be made of SymPy expressions in x, y, z, but holds {entry}.")
    formula, symbols = _checked(name, given, "xyz"[:dim] + "t" * (time is not None))
    if not symbols and all(entry.is_number for entry in formula):
        return real_array(f"'{name}' was given", formula).reshape(entries.shape)
    if entries.shape != shape:
        raise DataError(f"'{name}' has shape {shape}, but the SymPy value given for it has shape {entries.shape}.")
    program = _program(name, formula, ())
    if not symbols:  # the parts of a complex constant
        return program.run(np.zeros((dim, 1))).reshape(shape)
    return FormulaData(name, shape, partial(_program, name, formula), formula, time if "t" in symbols else None)


def _nested_lists(value: Any) -> Any:
    import sympy

    if isinstance(value, sympy.MatrixExpr):
        value = value.as_explicit()
    if isinstance(value, (sympy.MatrixBase, sympy.NDimArray, np.ndarray)):
        return value.tolist()
    if isinstance(value, (list, tuple, sympy.Tuple)):
        is_column = [isinstance(entry, sympy.MatrixBase) and entry.shape[1] == 1 for entry in value]
        return [list(entry) if column else _nested_lists(entry) for entry, column in zip(value, is_column)]
    return value.as_expr() if isinstance(value, sympy.Poly) else value


@lru_cache(maxsize=256)
def _checked(name: str, formula: Formula, known: str) -> tuple[Formula, frozenset[str]]:
    """The formula with its derivatives and integrals carried out, and the names of its symbols."""
    import sympy

    def names() -> frozenset[str]:
        return frozenset(getattr(symbol, "name", str(symbol)) for entry in formula for symbol in entry.free_symbols)

    if unknown := sorted(names() - set(known)):
        raise DataError(
            f"'{name}' may depend on {', '.join(known)} only, but also holds {', '.join(unknown)}. "
            "Put in numbers with .subs(...)."
        )
    if any(entry.has(sympy.Derivative, sympy.Integral, sympy.Sum, sympy.Subs) for entry in formula):
        formula = tuple(_with_real_symbols(entry).doit() for entry in formula)
    return formula, names()


def _with_real_symbols(expr: Any) -> Any:
    """Whatever the user assumed about x, y and z. SymPy takes milliseconds for this, so it is put off."""
    import sympy

    return expr.xreplace({symbol: sympy.Symbol(symbol.name, real=True) for symbol in expr.free_symbols})


@lru_cache(maxsize=256)
def _program(name: str, formula: Formula, axes: Shape) -> Program:
    import sympy

    from hybridc_runtime.fields.complex_formulas import ComplexRecorder, Part

    for axis in axes:
        # Derivatives are taken piece by piece, as for {tag: value}: a jump adds nothing.
        slopes = (_with_real_symbols(entry).diff(sympy.Symbol("xyz"[axis], real=True)) for entry in formula)
        formula = tuple(slope.xreplace(dict.fromkeys(slope.atoms(sympy.DiracDelta), sympy.S.Zero)) for slope in slopes)

    def number(expr: Any) -> float:
        return float(expr) if expr.is_Number and expr.is_finite else float(real_array(f"'{name}' holds", [expr])[0])

    def other(expr: Any) -> Instruction:
        if (real := _with_real_symbols(expr)) != expr:
            return ["sum", 0.0, [[recorder.record(real), 1.0]]]
        if isinstance(expr, sympy.DiracDelta):
            raise DataError(f"'{name}' holds {expr}, which has no point values.")
        symbols = sorted(expr.free_symbols, key=str)
        function = partial(_real_values, name, _special_function(name, expr, symbols))
        return ["call", function, [recorder.record(symbol) for symbol in symbols]]

    inputs = {"x": ["x", 0], "y": ["x", 1], "z": ["x", 2], "t": _TIME}
    recorder = Recorder(inputs, number, other)
    if any(entry.has(Part, sympy.re, sympy.im, sympy.arg, sympy.I) for entry in formula):
        recorder = ComplexRecorder(inputs, number, other, special=partial(_special_function, name))
    outputs = [recorder.record(entry) for entry in formula]
    return Program(recorder.tape, outputs)


def _special_function(name: str, expr: Any, symbols: list[Any]) -> Callable[..., np.ndarray]:
    """Bessel functions, erf and the like, through SciPy."""
    import sympy

    def refusal(error: Exception) -> DataError:
        return DataError(f"'{name}' holds {expr}, which NumPy and SciPy cannot evaluate ({error}).")

    try:
        function = sympy.lambdify(symbols, expr, ["scipy", "numpy"])
    except (NotImplementedError, ValueError, TypeError) as error:
        raise refusal(error) from None

    def evaluate(*arguments: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(*arguments))
        except (NameError, ValueError, TypeError) as error:
            if any(map(np.iscomplexobj, arguments)) and not any(np.imag(each).any() for each in arguments):
                return evaluate(*map(np.real, arguments))  # SciPy has some functions for real arguments only
            raise refusal(error) from None

    return evaluate


def _real_values(name: str, function: Callable[..., np.ndarray], *coordinates: np.ndarray) -> np.ndarray:
    values = function(*coordinates)
    is_real = np.iscomplexobj(values) and not values.imag.any()
    return real_array(f"'{name}' has", values.real if is_real else values)
