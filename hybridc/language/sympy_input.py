"""SymPy expressions in x, y, z as parts of a form."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

from hybridc.language import functions as f
from hybridc.language.expression import Expr, as_expr
from hybridc.language.location import form_error
from hybridc.language.spaces import Domain
from hybridc.language.symbols import SpatialCoordinate

_SAME_NAME = ("exp", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "sign", "Not")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(f, name) for name in _SAME_NAME},
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: reduce(lambda a, b: a * b, factors),
    "Pow": lambda base, exponent: base**exponent,
    "log": f.ln,
    "Abs": abs,
    "Min": lambda *values: reduce(f.min_value, values),
    "Max": lambda *values: reduce(f.max_value, values),
    "And": lambda *values: reduce(f.And, values),
    "Or": lambda *values: reduce(f.Or, values),
    "StrictLessThan": f.lt,
    "LessThan": f.le,
    "StrictGreaterThan": f.gt,
    "GreaterThan": f.ge,
    "Equality": f.eq,
    "Unequality": f.ne,
    "Heaviside": lambda a, at_zero=0.5: f.conditional(f.eq(a, 0), at_zero, f.gt(a, 0)),
}


def from_sympy(expr: Any, domain: Domain) -> Expr:
    """A SymPy expression, matrix or nested list in x, y, z. A column matrix becomes a vector."""
    import sympy

    coordinates = dict(zip("xyz", SpatialCoordinate(domain)))

    def convert(item: Any) -> Expr:
        if isinstance(item, sympy.MatrixBase):
            return convert(list(item.flat()) if item.shape[1] == 1 else item.tolist())
        if isinstance(item, sympy.NDimArray):
            return convert(item.tolist())
        if isinstance(item, (list, tuple, sympy.Tuple)):
            return as_expr([convert(entry) for entry in item])
        if not isinstance(item, sympy.Basic):
            return as_expr(item)
        if isinstance(item, sympy.Symbol):
            if item.name not in coordinates:
                raise form_error(f"from_sympy knows the symbols {', '.join(coordinates)}, not {item.name}.")
            return coordinates[item.name]
        if item.is_number and item.is_real:
            return as_expr(float(item))
        if isinstance(item, sympy.Piecewise):
            *guarded, (last, otherwise) = item.args
            if otherwise != sympy.true:
                raise form_error("from_sympy needs a Piecewise to end with a (value, True) branch.")
            result = convert(last)
            for value, condition in reversed(guarded):
                result = f.conditional(convert(condition), convert(value), result)
            return result
        if isinstance(item, sympy.Derivative) and item.doit() != item:
            return convert(item.doit())
        if type(item).__name__ not in _OPERATIONS:
            raise form_error(f"from_sympy cannot compile {item}. Pass it at run time through hc.Coefficient.")
        return as_expr(_OPERATIONS[type(item).__name__](*map(convert, item.args)))

    result = convert(expr)
    return Expr(result.entries, result.shape, domain.dim)
