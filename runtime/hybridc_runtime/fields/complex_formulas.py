"""Complex SymPy formulas as tapes of real arithmetic (see tape.py). Importing this imports SymPy.

A formula is differentiated while it is still complex, and split into its two parts only as it is recorded.
Functions take NumPy's principal values. A point on a branch cut takes the side that NumPy gives it when its zero
part is +0, so log(-1) = i pi and asin(2) = pi / 2 + 1.3i, however the point was computed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy

from hybridc_runtime.formulas import Instruction, Recorder

Parts = tuple[int, int]  # the instructions for the real and the imaginary part

_ALWAYS_REAL = {"re", "im", "Abs", "arg", "Min", "Max", "Heaviside", "DiracDelta", "atan2", "floor", "ceiling", "Mod"}
_REAL_ON_REALS = {
    "Add",
    "Mul",
    "exp",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "atan",
    "asinh",
    "sign",
    "erf",
    "erfc",
}
_CUT_UNLIKE_SYMPY = (sympy.asin, sympy.acos, sympy.atanh, sympy.atan, sympy.asinh)
_DIGITS = 17  # as many as a float holds


class Part(sympy.Function):  # type: ignore[misc]
    """Part(z, 0) is the real part of z, and Part(z, 1) the imaginary one. Unlike re and im, it is never rewritten."""

    is_number = False  # so that even a constant is recorded, with the same branch cuts

    def _eval_derivative(self, symbol: Any) -> Any:
        value, which = self.args
        value = value.replace(sympy.asin, _Arcsine).replace(sympy.acos, lambda z: sympy.pi / 2 - _Arcsine(z))
        slope = value.replace(sympy.asinh, _AreaSine).diff(symbol)
        return Part(slope.replace(_Arcsine, sympy.asin).replace(_AreaSine, sympy.asinh), which)


class _Arcsine(sympy.Function):  # type: ignore[misc]
    """SymPy's derivative, 1 / sqrt(1 - z^2), belongs to the other side of the cut z > 1."""

    def fdiff(self, argindex: int = 1) -> Any:
        return _secant(sympy.I * sympy.asin(self.args[0]))


class _AreaSine(sympy.Function):  # type: ignore[misc]
    """Likewise for asinh."""

    def fdiff(self, argindex: int = 1) -> Any:
        return _secant(sympy.asinh(self.args[0]))


def _secant(w: Any) -> Any:
    """1 / cosh(w), written so that SymPy does not turn it into a square root again."""
    return 2 / (sympy.exp(w) + sympy.exp(-w))


def is_real(expr: Any) -> bool:
    """Whether real arithmetic gives its value for all real values of its symbols. False is always safe."""
    kind = type(expr).__name__
    if not isinstance(expr, sympy.Expr) or expr.is_Symbol or isinstance(expr, Part) or kind in _ALWAYS_REAL:
        return True
    if expr.is_Atom:
        return expr is not sympy.I
    if kind == "Piecewise":
        return all(is_real(value) for value, _ in expr.args)
    if not all(map(is_real, expr.args)):
        return False
    if expr.is_Pow or kind == "log":
        return bool((expr.is_Pow and expr.exp.is_Integer) or expr.args[0].is_nonnegative)
    return kind in _REAL_ON_REALS


def pair_of(expr: Any) -> tuple[Any, Any]:
    """Real expressions for the two parts of a formula in real symbols."""
    if not isinstance(expr, sympy.Expr) or (is_real(expr) and not expr.has(sympy.Abs)):  # Abs may hide a complex value
        return expr, sympy.S.Zero
    if expr.is_number and not expr.has(*_CUT_UNLIKE_SYMPY):
        return expr.evalf(_DIGITS).as_real_imag()
    return Part(expr, 0), Part(expr, 1)


class ComplexRecorder(Recorder):
    """Also records a `Part`, and re, im, Abs and arg of complex values.

    `special` gives the NumPy function of an expression in some symbols, for those that have no formula here.
    """

    def __init__(self, *arguments: Any, special: Callable[[Any, list[Any]], Callable[..., np.ndarray]]) -> None:
        super().__init__(*arguments)
        self._special = special
        self._pairs: dict[Any, Parts] = {}
        self._zero = self._constant(0)

    def _instruction(self, expr: Any) -> Instruction:
        kind = type(expr).__name__
        if isinstance(expr, Part):
            index = self._parts(expr.args[0])[int(expr.args[1])]
        elif kind in ("re", "im"):
            index = self._parts(expr.args[0])[kind == "im"]
        elif kind in ("Abs", "arg"):
            index = (self._modulus if kind == "Abs" else self._angle)(self._parts(expr.args[0]))
        else:
            return super()._instruction(expr)
        return ["sum", 0.0, [[index, 1.0]]]

    def _parts(self, expr: Any) -> Parts:
        if expr not in self._pairs:
            self._pairs[expr] = (self.record(expr), self._zero) if is_real(expr) else self._split(expr)
        return self._pairs[expr]

    def _split(self, expr: Any) -> Parts:
        kind = type(expr).__name__
        if expr.is_number and not expr.has(*_CUT_UNLIKE_SYMPY):
            real, imaginary = (self._constant(self._number(part)) if part else self._zero for part in pair_of(expr))
            return real, imaginary
        if kind == "Piecewise":
            return self._pieces(expr)
        if expr.is_Pow:
            return self._power(expr)
        if expr.is_Add:
            reals, imaginaries = zip(*map(self._parts, expr.args))
            return self._sum(*reals), self._sum(*imaginaries)
        if expr.is_Mul:
            constants, factors = self._factors(expr)
            return reduce(self._multiplied, map(self._parts, constants + factors))
        if kind in ("conjugate", "log", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
            return self._elementary(kind, self._parts(expr.args[0]))
        return self._through_numpy(expr)

    def _constant(self, value: float) -> int:
        return self._append(["number", float(value)])

    def _call(self, name: Any, *arguments: int) -> int:
        return self._append(["call", name, list(arguments)])

    def _sum(self, *terms: int) -> int:
        kept = [[term, 1.0] for term in terms if term != self._zero]
        return self._append(["sum", 0.0, kept]) if kept else self._zero

    def _minus(self, value: int) -> int:
        return self._zero if value == self._zero else self._append(["sum", 0.0, [[value, -1.0]]])

    def _times(self, a: int, b: int, exponent_of_b: int = 1) -> int:
        return self._zero if self._zero in (a, b) else self._append(["product", [[a, 1], [b, exponent_of_b]]])

    def _multiplied(self, z: Parts, w: Parts) -> Parts:
        (a, b), (c, d), times = z, w, self._times
        return self._sum(times(a, c), self._minus(times(b, d))), self._sum(times(a, d), times(b, c))

    def _reciprocal(self, z: Parts) -> Parts:
        modulus = self._modulus(z)
        real, imaginary = (self._times(self._times(part, modulus, -1), modulus, -1) for part in z)
        return real, self._minus(imaginary)

    def _modulus(self, z: Parts) -> int:
        """Scaled by the larger part, so that no square overflows."""
        if z[1] == self._zero:
            return self._call("abs", z[0])
        sizes = [self._call("abs", part) for part in z]
        larger, smaller = self._call("max", *sizes), self._call("min", *sizes)
        ratio = self._times(smaller, larger, -1)
        stretch = self._call("sqrt", self._append(["sum", 1.0, [[self._times(ratio, ratio), 1.0]]]))
        return self._call("conditional", self._call("eq", smaller, self._zero), larger, self._times(larger, stretch))

    def _angle(self, z: Parts) -> int:
        real, imaginary = z
        on_axis = self._call("conditional", self._call("lt", real, self._zero), self._constant(math.pi), self._zero)
        if imaginary == self._zero:
            return on_axis
        is_on_axis = self._call("eq", imaginary, self._zero)
        return self._call("conditional", is_on_axis, on_axis, self._call("atan2", imaginary, real))

    def _polar(self, modulus: int, angle: int) -> Parts:
        if angle == self._zero:
            return modulus, self._zero
        return self._times(modulus, self._call("cos", angle)), self._times(modulus, self._call("sin", angle))

    def _pieces(self, expr: Any) -> Parts:
        undefined = self._constant(math.nan)
        real, imaginary = undefined, undefined
        for value, condition in reversed(expr.args):
            holds, own = self.record(condition), self._parts(value)
            real = self._call("conditional", holds, own[0], real)
            imaginary = self._call("conditional", holds, own[1], imaginary)
        return real, imaginary

    def _power(self, expr: Any) -> Parts:
        base = self._parts(expr.base)
        if expr.exp.is_Integer:
            factor = power = base if expr.exp > 0 else self._reciprocal(base)
            for bit in bin(abs(int(expr.exp)))[3:]:  # by squaring
                power = self._multiplied(power, power)
                power = self._multiplied(power, factor) if bit == "1" else power
            return power
        exponent = self._parts(expr.exp)
        if exponent[1] == self._zero:
            modulus = self._call("pow", self._modulus(base), exponent[0])
            return self._polar(modulus, self._times(exponent[0], self._angle(base)))
        return self._elementary("exp", self._multiplied(exponent, self._elementary("log", base)))

    def _elementary(self, name: str, z: Parts) -> Parts:
        (a, b), call, times = z, self._call, self._times
        if name == "conjugate":
            return a, self._minus(b)
        if name == "log":
            return call("ln", self._modulus(z)), self._angle(z)
        if name == "exp":
            return self._polar(call("exp", a), b)
        if name == "sinh":
            return times(call("sinh", a), call("cos", b)), times(call("cosh", a), call("sin", b))
        if name == "cosh":
            return times(call("cosh", a), call("cos", b)), times(call("sinh", a), call("sin", b))
        if name == "tanh":  # sinh over cosh, both divided by cosh(a), which may overflow
            tanh, cos, sin = call("tanh", a), call("cos", b), call("sin", b)
            return self._multiplied((times(tanh, cos), sin), self._reciprocal((cos, times(tanh, sin))))
        # cos z = cosh(iz), sin z = -i sinh(iz) and tan z = -i tanh(iz)
        real, imaginary = self._elementary(f"{name}h", (self._minus(b), a))
        return (real, imaginary) if name == "cos" else (imaginary, self._minus(real))

    def _through_numpy(self, expr: Any) -> Parts:
        """Its arguments are recorded, but for plain numbers such as the order of a Bessel function."""
        if isinstance(expr, sympy.Function) and all(isinstance(each, sympy.Expr) for each in expr.args):
            varying = [each for each in expr.args if not each.is_Number] or list(expr.args)
            symbols = {each: sympy.Dummy() for each in varying}
            general = expr.func(*(symbols.get(each, each) for each in expr.args))
        else:
            symbols, general = {each: each for each in sorted(expr.free_symbols, key=str)}, expr
        function = self._special(general, list(symbols.values()))
        arguments = [index for each in symbols for index in self._parts(each)]
        real, imaginary = (self._call(_part_of(function, part), *arguments) for part in (np.real, np.imag))
        return real, imaginary


def _part_of(function: Callable[..., np.ndarray], part: Callable[[Any], Any]) -> Callable[..., np.ndarray]:
    """A function of complex arguments as one of their parts. Adding 0.0 turns -0 into +0."""

    def evaluate(*parts: np.ndarray) -> np.ndarray:
        return np.asarray(part(function(*((a + 0.0) + 1j * (b + 0.0) for a, b in zip(parts[::2], parts[1::2])))))

    return evaluate
