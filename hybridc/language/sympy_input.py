"""SymPy expressions in x, y, z as parts of a form."""

from __future__ import annotations

import cmath
from functools import reduce
from typing import Any

from hybridc.language import functions
from hybridc.language.expression import Expr, as_expr, function
from hybridc.language.geometry import SpatialCoordinate
from hybridc.language.location import form_error
from hybridc.language.spaces import Domain
from hybridc.language.symbols import Time
from hybridc_runtime.formulas import Instruction, Recorder

_PARTS = {"conjugate": functions.conj, "re": functions.real, "im": functions.imag}


def from_sympy(expr: Any, domain: Domain) -> Expr:
    """A SymPy expression, matrix or nested list in x, y, z and t, compiled into the kernels.

    A column matrix becomes a vector.
    """
    import sympy

    variables = dict(zip("xyz", SpatialCoordinate(domain)), t=Time(domain))

    def other(item: Any) -> Instruction:
        if item.is_Symbol:
            raise form_error(f"from_sympy knows the symbols {', '.join(variables)}, not {item.name}.")
        if type(item).__name__ not in _PARTS:
            raise form_error(f"from_sympy cannot compile {item}. Pass it at run time through hc.Coefficient.")
        return ["call", type(item).__name__, [recorder.record(item.args[0])]]

    recorder, values = Recorder({name: ["x", name] for name in variables}, _number, other), list[Expr]()

    def convert(item: Any) -> Expr:
        if isinstance(item, sympy.MatrixBase):
            return convert(list(item.flat()) if item.shape[1] == 1 else item.tolist())
        if isinstance(item, sympy.NDimArray):
            return convert(item.tolist())
        if isinstance(item, (list, tuple, sympy.Tuple)):
            return as_expr([convert(entry) for entry in item])
        if not isinstance(item, sympy.Basic):
            return as_expr(item)
        index = recorder.record(item)
        for instruction in recorder.tape[len(values) :]:
            values.append(_replayed(instruction, values, variables))
        return values[index]

    result = convert(expr)
    return Expr(result.entries, result.shape, domain)


def _number(constant: Any) -> Any:
    try:
        value = complex(constant)
    except TypeError:
        value = cmath.nan
    if not cmath.isfinite(value):
        raise form_error(f"from_sympy needs finite numbers, not {constant}.")
    return value


def _replayed(instruction: Instruction, values: list[Expr], variables: dict[str, Expr]) -> Expr:
    kind, first, *rest = instruction
    if kind == "x":
        return variables[first]
    if kind == "number":
        if cmath.isnan(first):
            raise form_error("from_sympy needs a Piecewise to end with a (value, True) branch.")
        return as_expr(first)
    if kind == "sum":
        return as_expr(sum((weight * values[index] for index, weight in rest[0]), first))
    if kind == "product":
        return reduce(lambda a, b: a * b, (values[index] ** exponent for index, exponent in first))
    operands = [values[index] for index in rest[0]]
    if first in _PARTS or first == "pow":
        return _PARTS[first](operands[0]) if first in _PARTS else operands[0] ** operands[1]
    if first in ("min", "max", "and", "or"):
        return reduce(lambda a, b: function(first, a, b), operands)
    return function(first, *operands)
