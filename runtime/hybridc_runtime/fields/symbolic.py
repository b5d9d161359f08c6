"""Data given as a formula in x, y, z. SymPy is imported only once such a value arrives."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.tape import FUNCTIONS, Program
from hybridc_runtime.fields.values import Data, Shape, real_array, require_finite

_CALLS = {
    **{name: name for name in FUNCTIONS},
    **{name: name.lower() for name in ("Abs", "Min", "Max", "And", "Or", "Not")},
    **{"log": "ln", "Pow": "pow", "StrictLessThan": "lt", "LessThan": "le", "Equality": "eq", "ITE": "conditional"},
}


class FormulaData(Data):
    """A formula; `program` gives the code for each of its derivatives."""

    def __init__(self, name: str, shape: Shape, program: Callable[[Shape], Program], formula: Any = None) -> None:
        super().__init__(name, shape)
        self.program, self._formula = program, formula

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        values = self.program(tuple(sorted(derivative))).run(x).reshape(self.shape + x.shape[1:])
        return require_finite(self.name + "".join(f".dx({axis})" for axis in derivative), values, x, cells)

    def same_as(self, other: object) -> bool:
        if not isinstance(other, FormulaData) or self.shape != other.shape:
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


def bind_sympy(name: str, value: Any, shape: Shape, dim: int) -> Data | np.ndarray:
    """The data for a formula, or a plain array if there is no symbol in it."""
    import sympy

    entries = np.array(_nested_lists(value), dtype=object)
    if len(shape) < 2 and entries.ndim == 2 and entries.shape in ((*shape, 1), (1, *shape), (1, 1)):
        entries = entries.reshape(-1 if shape else ())
    try:
        formula = tuple(_in_coordinates(name, sympy.sympify(entry, strict=True), dim) for entry in entries.flat)
    except sympy.SympifyError as error:
        raise DataError(f"'{name}' mixes SymPy expressions with {error.expr!r}, which is not one.") from None
    if all(entry.is_number for entry in formula):
        return real_array(f"'{name}' was given", formula).reshape(entries.shape)
    if entries.shape != shape:
        raise DataError(f"'{name}' has shape {shape}, but the SymPy value given for it has shape {entries.shape}.")
    _compile(name, formula, ())
    return FormulaData(name, shape, lambda axes: _compile(name, formula, axes), formula)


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


def _coordinates() -> tuple[Any, ...]:
    import sympy

    return sympy.symbols("x y z", real=True)


def _in_coordinates(name: str, expr: Any, dim: int) -> Any:
    """`expr` in real symbols, whatever the user assumed about x, y and z."""
    import sympy

    if not isinstance(expr, (sympy.Expr, sympy.logic.boolalg.Boolean)) or isinstance(expr, sympy.Lambda):
        raise DataError(f"'{name}' must be made of SymPy expressions in x, y, z, but holds {expr}.")
    known = dict(zip("xyz"[:dim], _coordinates()))
    unknown = sorted(str(symbol) for symbol in expr.free_symbols if getattr(symbol, "name", None) not in known)
    if unknown:
        raise DataError(
            f"'{name}' may depend on {', '.join(known)} only, but also holds {', '.join(unknown)}. "
            "Put in numbers with .subs(...)."
        )
    expr = expr.xreplace({symbol: known[symbol.name] for symbol in expr.free_symbols})
    return expr.doit() if expr.has(sympy.Derivative, sympy.Integral, sympy.Sum, sympy.Subs) else expr


@lru_cache(maxsize=256)
def _compile(name: str, formula: tuple[Any, ...], axes: Shape) -> Program:
    import sympy

    for axis in axes:
        # Derivatives are taken piece by piece, as for {tag: value}: a jump adds nothing.
        slopes = (entry.diff(_coordinates()[axis]) for entry in formula)
        formula = tuple(slope.xreplace(dict.fromkeys(slope.atoms(sympy.DiracDelta), sympy.S.Zero)) for slope in slopes)
    recorder = _Recorder(name)
    outputs = [recorder.record(entry) for entry in formula]
    return Program(recorder.tape, outputs)


class _Recorder:
    """Writes expressions to a tape, each distinct subexpression once."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.tape: list[list[Any]] = []
        self._indices: dict[Any, int] = {}

    def record(self, expr: Any) -> int:
        if expr not in self._indices:
            self._indices[expr] = self._append(self._instruction(expr))
        return self._indices[expr]

    def _append(self, instruction: list[Any]) -> int:
        self.tape.append(instruction)
        return len(self.tape) - 1

    def _number(self, expr: Any) -> float:
        return float(real_array(f"'{self.name}' holds", [expr])[0])

    def _instruction(self, expr: Any) -> list[Any]:
        import sympy

        kind = type(expr).__name__
        if expr is sympy.true or expr is sympy.false:
            return ["number", float(bool(expr))]
        if expr.is_Symbol:
            return ["x", "xyz".index(expr.name)]
        if expr.is_number:
            return ["number", self._number(expr)]
        if expr.is_Add or expr.is_Mul:
            constant, rest = expr.as_independent(*_coordinates(), as_Add=expr.is_Add)
            if expr.is_Add:
                terms = [term.as_independent(*_coordinates(), as_Add=False) for term in sympy.Add.make_args(rest)]
                return ["sum", self._number(constant), [[self.record(part), self._number(c)] for c, part in terms]]
            if constant != 1:
                return ["sum", 0.0, [[self.record(rest), self._number(constant)]]]
            return ["product", [[self.record(factor), 1] for factor in expr.args]]
        if expr.is_Pow and expr.exp.is_Integer:
            return ["product", [[self.record(expr.base), int(expr.exp)]]]
        if expr.is_Pow and expr.exp.is_Rational and expr.exp.q == 2:
            return ["product", [[self._append(["call", "sqrt", [self.record(expr.base)]]), int(expr.exp.p)]]]
        if kind == "Piecewise":
            index = self._append(["number", float("nan")])
            for value, condition in reversed(expr.args):
                index = self._append(["call", "conditional", [self.record(condition), self.record(value), index]])
            return ["sum", 0.0, [[index, 1.0]]]
        if kind in ("StrictGreaterThan", "GreaterThan"):
            return self._instruction(expr.reversed)
        if kind == "Unequality":
            return ["call", "not", [self.record(expr.negated)]]
        if kind == "Heaviside":
            return self._instruction(expr.rewrite(sympy.Piecewise))
        if kind == "DiracDelta":
            raise DataError(f"'{self.name}' holds {expr}, which has no point values.")
        if kind in _CALLS and not isinstance(expr, sympy.core.function.AppliedUndef):
            return ["call", _CALLS[kind], [self.record(argument) for argument in expr.args]]
        symbols = sorted(expr.free_symbols, key=str)
        return ["call", self._special_function(expr, symbols), [self.record(symbol) for symbol in symbols]]

    def _special_function(self, expr: Any, symbols: list[Any]) -> Callable[..., np.ndarray]:
        """Bessel functions, erf and the like, through SciPy."""
        import sympy

        def refusal(error: Exception) -> DataError:
            return DataError(f"'{self.name}' holds {expr}, which NumPy and SciPy cannot evaluate ({error}).")

        try:
            function = sympy.lambdify(symbols, expr, ["scipy", "numpy"])
        except (NotImplementedError, ValueError, TypeError) as error:
            raise refusal(error) from None

        def evaluate(*coordinates: np.ndarray) -> np.ndarray:
            try:
                values = np.asarray(function(*coordinates))
            except (NameError, ValueError, TypeError) as error:
                raise refusal(error) from None
            is_real = np.iscomplexobj(values) and not values.imag.any()
            return real_array(f"'{self.name}' has", values.real if is_real else values)

        return evaluate
