"""Arithmetic on the entries of expressions: real scalars, or pairs of them.

A pair stands only at the top of an entry, and a problem takes it apart, so the later stages see real numbers alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce

from hybridc.language import scalars as s
from hybridc.language.location import form_error
from hybridc.language.node import Node, node
from hybridc.language.scalars import ONE, ZERO, Number, Scalar

_PLAIN, _CONJUGATED = "plain ", "conjugated "


def plain(role: str) -> str:
    """The sense of an entry that holds functions of this role without a conjugate."""
    return _PLAIN + role


def conjugated(role: str) -> str:
    return _CONJUGATED + role


@node
class Complex(Scalar):
    """`senses` tells for each role whether it enters plain, conjugated or both, which the two parts do not show."""

    real: Scalar
    imaginary: Scalar
    senses: tuple[str, ...]

    def children(self) -> list[Scalar]:
        return [self.real, self.imaginary]

    def rebuilt(self, children: Sequence) -> Scalar:
        return pair(children[0], children[1], self.senses)

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited.union(self.senses)


def pair(real: Scalar, imaginary: Scalar, senses: Iterable[str] = ()) -> Scalar:
    roles = real.traits | imaginary.traits
    kept = tuple(sorted({sense for sense in senses if sense.partition(" ")[2] in roles}))
    return Complex(real, imaginary, kept) if kept or imaginary != ZERO else real


def parts(a: Scalar) -> tuple[Scalar, Scalar]:
    return (a.real, a.imaginary) if isinstance(a, Complex) else (a, ZERO)


def is_real(a: Scalar) -> bool:
    return parts(a)[1] == ZERO


def senses_of(*nodes: Node) -> set[str]:
    return {trait for each in nodes for trait in each.traits if trait.startswith((_PLAIN, _CONJUGATED))}


def in_both_senses(senses: Iterable[str]) -> set[str]:
    return {prefix + sense.partition(" ")[2] for sense in senses for prefix in (_PLAIN, _CONJUGATED)}


def _any_pair(operands: Iterable[Scalar]) -> bool:
    return any(isinstance(operand, Complex) for operand in operands)


def number(value: complex) -> Scalar:
    return pair(s.number(value.real), s.number(value.imag))


I = number(1j)


def conjugate(a: Scalar) -> Scalar:
    real, imaginary = parts(a)
    flipped = (
        (_CONJUGATED if sense.startswith(_PLAIN) else _PLAIN) + sense.partition(" ")[2] for sense in senses_of(a)
    )
    return pair(real, s.scale(-1, imaginary), flipped)


def part(a: Scalar, index: int) -> Scalar:
    """The real (0) or imaginary (1) part, as an entry."""
    return pair(parts(a)[index], ZERO, in_both_senses(senses_of(a)))


def linear(function: Callable[..., Scalar], *operands: Scalar) -> Scalar:
    """Apply a real linear map to the two parts of some entries."""
    real, imaginary = map(function, *map(parts, operands))
    return pair(real, imaginary, senses_of(*operands))


def add(*terms: Scalar) -> Scalar:
    return linear(s.add, *terms) if _any_pair(terms) else s.add(*terms)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if not _any_pair((a, b)):
        return s.multiply(a, b)
    (p, q), (r, t) = parts(a), parts(b)
    real, imaginary = s.subtract(s.multiply(p, r), s.multiply(q, t)), s.add(s.multiply(p, t), s.multiply(q, r))
    return pair(real, imaginary, senses_of(a, b))


def scale(weight: complex, a: Scalar) -> Scalar:
    return multiply(number(weight), a)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    return add(a, scale(-1, b))


def reciprocal(a: Scalar) -> Scalar:
    real, imaginary = parts(a)
    if imaginary == ZERO:
        return pair(s.divide(ONE, real), ZERO, senses_of(a))
    if real == ZERO:
        return pair(ZERO, s.divide(s.number(-1), imaginary), senses_of(a))
    return principal_value("reciprocal", a)


def principal_value(name: str, z: Scalar) -> Scalar:
    """One of scalars.COMPLEX_FUNCTIONS. Kernels take these from the C library, as NumPy does, so the cuts agree.

    Simplifying a formula loses the signs of its zeros, so on a cut the part that is zero counts as +0.
    """
    real, imaginary = (s.call(f"{name}_{part}", *parts(z)) for part in s.COMPLEX_PARTS)
    return pair(real, imaginary, senses_of(z))


def power(base: Scalar, exponent: Scalar) -> Scalar:
    if is_real(base) and is_real(exponent):
        return pair(s.power(parts(base)[0], parts(exponent)[0]), ZERO, senses_of(base, exponent))
    if isinstance(exponent, Number) and exponent.value.is_integer():
        return _whole_power(base, int(exponent.value))
    if exponent == s.number(0.5):
        return call("sqrt", base)
    if isinstance(base, Number) and base.value > 0:
        return call("exp", multiply(exponent, s.call("ln", base)))
    general = call("exp", multiply(exponent, principal_value("ln", base)))
    at_zero = call("conditional", call("eq", exponent, ZERO), ONE, general)
    at_zero = call("conditional", s.call("lt", ZERO, parts(exponent)[0]), ZERO, at_zero)
    for whole in (1, 2):  # these powers have a first or a second derivative there that is not zero
        at_zero = call("conditional", call("eq", exponent, s.number(whole)), _whole_power(base, whole), at_zero)
    return call("conditional", call("eq", base, ZERO), at_zero, general)


def _whole_power(base: Scalar, exponent: int) -> Scalar:
    """By repeated squaring."""
    real, imaginary = parts(base)
    if real == ZERO:
        return pair(*parts(scale(1j ** (exponent % 4), s.power(imaginary, s.number(exponent)))), senses_of(base))
    squares = [base if exponent >= 0 else reciprocal(base)]
    digits = f"{abs(exponent):b}"[::-1]
    for _ in digits[1:]:
        squares.append(multiply(squares[-1], squares[-1]))
    return reduce(multiply, (square for square, digit in zip(squares, digits) if digit == "1"), ONE)


def _hyperbolic(first: str, second: str) -> Callable[[Scalar, Scalar], Scalar]:
    return lambda x, y: pair(
        s.multiply(s.call(first, x), s.call("cos", y)), s.multiply(s.call(second, x), s.call("sin", y))
    )


def _turned(name: str, factor: complex) -> Callable[[Scalar, Scalar], Scalar]:
    """A circular function is a hyperbolic one of i z."""
    return lambda x, y: scale(factor, call(name, scale(1j, pair(x, y))))


def _tanh(x: Scalar, y: Scalar) -> Scalar:
    p, q = s.call("tanh", x), s.call("tan", y)
    return multiply(pair(p, q), reciprocal(pair(ONE, s.multiply(p, q))))


# Functions without a cut, from the two parts of the argument.
_BY_REAL_FUNCTIONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "exp": _hyperbolic("exp", "exp"),
    "sinh": _hyperbolic("sinh", "cosh"),
    "cosh": _hyperbolic("cosh", "sinh"),
    "tanh": _tanh,
    "sin": _turned("sinh", -1j),
    "cos": _turned("cosh", 1),
    "tan": _turned("tanh", -1j),
}


def call(name: str, *operands: Scalar) -> Scalar:
    """A function of scalars.FUNCTIONS."""
    if not _any_pair(operands):
        return s.call(name, *operands)
    senses, (first, *rest) = senses_of(*operands), map(parts, operands)
    if name == "conditional" and first[1] == ZERO:
        real, imaginary = (s.call(name, first[0], a, b) for a, b in zip(*rest))
        return pair(real, imaginary, senses)
    if name in _BY_REAL_FUNCTIONS and first[1] != ZERO:
        return pair(*parts(_BY_REAL_FUNCTIONS[name](*first)), senses)
    if name in s.COMPLEX_FUNCTIONS and first[1] != ZERO:
        return principal_value(name, operands[0])
    if all(map(is_real, operands)):
        value = s.call(name, first[0], *(real for real, _ in rest))
    elif name == "abs":
        value = s.call("hypot", *first)
    elif name == "eq":
        value = s.call("and", *(s.call("eq", a, b) for a, b in zip(first, rest[0])))
    else:
        raise form_error(
            f"Complex numbers have no order, so they cannot stand in {name}. Take hc.real, hc.imag or abs first."
        )
    return pair(value, ZERO, in_both_senses(senses))
