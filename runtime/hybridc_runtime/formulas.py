"""SymPy expressions as tapes (see fields/tape.py), for run-time data and for the language's `from_sympy`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

Instruction = list[Any]

# Beyond these, one factor of a product may overflow or underflow in SI units while the whole is of ordinary size.
_HIGH_POWER = 10
_EXTREME_NUMBER = 1e100

_SAME_NAME = ("exp", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "sign")
_CALLS = {
    **{name: name for name in _SAME_NAME},
    **{name: name.lower() for name in ("Abs", "Min", "Max", "And", "Or", "Not")},
    **{"log": "ln", "Pow": "pow", "StrictLessThan": "lt", "LessThan": "le", "Equality": "eq", "ITE": "conditional"},
}


class Recorder:
    """Writes expressions to `tape`, each distinct subexpression once.

    `symbols` gives the instruction for each symbol's name, and `number` the value of a constant. `other` gives the
    instruction for any other symbol or function, or raises the caller's error. A Piecewise is NaN outside its pieces.
    """

    def __init__(
        self, symbols: Mapping[str, Instruction], number: Callable[[Any], float], other: Callable[[Any], Instruction]
    ) -> None:
        self.tape: list[Instruction] = []
        self._symbols, self._number, self._other = symbols, number, other
        self._indices: dict[Any, int] = {}

    def record(self, expr: Any) -> int:
        """The index of the instruction that gives its value."""
        if expr not in self._indices:
            self._indices[expr] = self._append(self._instruction(expr))
        return self._indices[expr]

    def _append(self, instruction: Instruction) -> int:
        self.tape.append(instruction)
        return len(self.tape) - 1

    def _product(self, factors: Iterable[Any]) -> Instruction:
        return ["product", [[self.record(factor), 1] for factor in factors]]

    def _factors(self, product: Any) -> tuple[list[Any], list[Any]]:
        """Its constants and its other factors, each of a size that a double holds."""
        return _within_range(*_constants_apart(product))

    def _term(self, expr: Any) -> list[Any]:
        """The index of what varies in it, and its constant factor."""
        if not expr.is_Mul:
            return [self.record(expr), 1.0]
        constants, factors = self._factors(expr)
        index = self.record(factors[0]) if len(factors) == 1 else self._append(self._product(factors))
        return [index, self._number(expr.func(*constants))]

    def _instruction(self, expr: Any) -> Instruction:
        import sympy

        kind = type(expr).__name__
        if expr is sympy.true or expr is sympy.false:
            return ["number", float(bool(expr))]
        if expr.is_Symbol:
            return self._symbols.get(expr.name) or self._other(expr)
        if expr.is_number:
            return ["number", self._number(expr)]
        if expr.is_Add:
            constants, terms = _constants_apart(expr)
            return ["sum", self._number(expr.func(*constants)), [self._term(term) for term in terms]]
        if expr.is_Mul:
            constants, factors = self._factors(expr)
            return ["sum", 0.0, [self._term(expr)]] if constants else self._product(factors)
        if expr.is_Pow and expr.exp.is_Integer:
            return ["product", [[self.record(expr.base), int(expr.exp)]]]
        if expr.is_Pow and expr.exp.is_Rational and expr.exp.q == 2:
            return ["product", [[self._append(["call", "sqrt", [self.record(expr.base)]]), int(expr.exp.p)]]]
        if kind == "Piecewise":
            pieces = list(expr.args)
            is_complete = pieces[-1].cond is sympy.true
            index = self.record(pieces.pop().expr) if is_complete else self._append(["number", float("nan")])
            for value, condition in reversed(pieces):
                index = self._append(["call", "conditional", [self.record(condition), self.record(value), index]])
            return ["sum", 0.0, [[index, 1.0]]]
        if kind in ("StrictGreaterThan", "GreaterThan"):
            return self._instruction(expr.reversed)
        if kind == "Unequality":
            return ["call", "not", [self.record(expr.negated)]]
        if kind == "Heaviside":
            return self._instruction(expr.rewrite(sympy.Piecewise))
        if kind in _CALLS and not isinstance(expr, sympy.core.function.AppliedUndef):
            return ["call", _CALLS[kind], [self.record(argument) for argument in expr.args]]
        if kind in ("Derivative", "Integral", "Sum", "Subs") and not (done := expr.doit()).has(type(expr)):
            return self._instruction(done)
        return self._other(expr)


def _constants_apart(expr: Any) -> tuple[list[Any], list[Any]]:
    constants = [argument for argument in expr.args if argument.is_number]
    return constants, [argument for argument in expr.args if argument not in constants]


def _within_range(constants: list[Any], factors: list[Any]) -> tuple[list[Any], list[Any]]:
    """The constants and the other factors of a product, grouped again where SymPy has multiplied them out.

    It turns (x / 2e8)**50 into 8.9e-416 * x**50, and exp(x - 2000.0) into 2.6e-869 * exp(x). No double holds those.
    """
    import sympy

    size = sympy.Mul(*(abs(each) for each in constants if each.is_Number and each.is_finite))
    is_extreme = size != 0 and not 1 / _EXTREME_NUMBER < size < _EXTREME_NUMBER
    moved = size if is_extreme else sympy.S.One
    growths = [each for each in factors if isinstance(each, sympy.exp)]
    if len(growths) + is_extreme > 1:
        exponent = sympy.Add(*(each.args[0] for each in growths)) + sympy.log(moved).evalf(20)
        others = [each for each in factors if each not in growths]
        return [sympy.Mul(*constants) / moved], [sympy.exp(exponent, evaluate=False), *others]
    powers = [each for each in factors if each.is_Pow and each.exp.is_Number and abs(each.exp) > _HIGH_POWER]
    highest = max((abs(each.exp) for each in powers), default=0)
    powers = [each for each in powers if 2 * abs(each.exp) > highest]
    if len(powers) + is_extreme < 2:
        return constants, factors
    others = [each for each in factors if each not in powers]
    return [sympy.Mul(*constants) / moved], [*_as_powers_of_ratios(moved, powers), *others]


def _as_powers_of_ratios(number: Any, powers: list[Any]) -> list[Any]:
    """Factors of the product of a positive number and some high powers."""
    import sympy

    def whole(share: Any, base: Any, exponent: Any) -> Any:
        return sympy.Pow(share.evalf(20) ** (1 / exponent) * base, exponent, evaluate=False)

    if not all(each.exp.is_Integer for each in powers) and not all(each.base.is_positive for each in powers):
        # The power of a product would differ from the product of these powers, so they only share the number.
        return [whole(number ** sympy.Rational(1, len(powers)), each.base, each.exp) for each in powers]
    common = min(abs(each.exp) for each in powers)
    signs = [1 if each.exp > 0 else -1 for each in powers]
    ratio = sympy.Mul(*(each.base**sign for each, sign in zip(powers, signs)))
    rests = [each.base ** (each.exp - sign * common) for each, sign in zip(powers, signs)]
    return [whole(number, ratio, common), *(rest for rest in rests if rest != 1)]
