"""Scalar arithmetic in a canonical form. Tensors are arrays of these nodes."""

from __future__ import annotations

import cmath
import math
import sys
from collections.abc import Callable, Iterable, Sequence

from hybridc.language.location import form_error
from hybridc.language.node import Node, fold, node

_PRIME = 1267650600225923558487489511391
# A ratio is near 1 in any units, but its two parts are not: in pascals, s**50 overflows where (s / s0)**50 is harmless.
# Up to this power, parts as far from 1 as Planck's constant can be raised on their own.
_HIGHEST_EXPANDED_POWER = 4


class Scalar(Node):
    """A real number at each point."""

    def rebuilt(self, children: Sequence[Node]) -> Scalar:
        """The same operation on other children, simplified."""
        return self


@node
class Number(Scalar):
    value: float


@node
class Sum(Scalar):
    constant: float
    terms: tuple[tuple[Scalar, float], ...]

    def children(self) -> list[Scalar]:
        return [term for term, _ in self.terms]

    def rebuilt(self, children: Sequence) -> Scalar:
        return combine(zip(children, (weight for _, weight in self.terms)), self.constant)


@node
class Product(Scalar):
    factors: tuple[tuple[Scalar, int], ...]

    def children(self) -> list[Scalar]:
        return [factor for factor, _ in self.factors]

    def rebuilt(self, children: Sequence) -> Scalar:
        return product(zip(children, (exponent for _, exponent in self.factors)))


@node
class Call(Scalar):
    """A function of FUNCTIONS. Truth values are 0 and 1."""

    name: str
    operands: tuple[Scalar, ...]

    def children(self) -> tuple[Scalar, ...]:
        return self.operands

    def rebuilt(self, children: Sequence) -> Scalar:
        return call(self.name, *children)


def _part_of(function: Callable[[complex], complex], part: str) -> Callable[[float, float], float]:
    return lambda x, y: getattr(function(complex(x, y)), part)


# Each gives two functions of the two parts of its argument, such as sqrt_real and sqrt_imag.
COMPLEX_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    **{name: getattr(cmath, name) for name in ("sqrt", "asin", "acos", "atan")},
    "ln": cmath.log,
    "reciprocal": lambda z: 1 / z,
}
COMPLEX_PARTS = ("real", "imag")

_FROM_MATH = ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "pow")
FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in _FROM_MATH},
    **{f"{name}_{part}": _part_of(f, part) for name, f in COMPLEX_FUNCTIONS.items() for part in COMPLEX_PARTS},
    "ln": math.log,
    "hypot": math.hypot,
    "abs": abs,
    "sign": lambda a: (a > 0) - (a < 0),
    "min": min,
    "max": max,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "eq": lambda a, b: a == b,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "not": lambda a: not a,
    "conditional": lambda condition, a, b: a if condition else b,
}


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise form_error(f"The expression holds the number {value}; numbers in a form must be finite.")
    return float(value) + 0.0  # turns -0.0 into 0.0


def number(value: float) -> Number:
    return Number(_finite(value))


ZERO: Scalar = number(0)
ONE: Scalar = number(1)


def split_weight(scalar: Scalar) -> tuple[float, Scalar]:
    """A number and a rest whose product is the scalar."""
    if isinstance(scalar, Number):
        return scalar.value, ONE
    if isinstance(scalar, Sum) and not scalar.constant and len(scalar.terms) == 1:
        return scalar.terms[0][1], scalar.terms[0][0]
    return 1.0, scalar


def combine(terms: Iterable[tuple[Scalar, float]], constant: float = 0.0) -> Scalar:
    """A weighted sum."""
    weights: dict[Scalar, float] = {}
    for term, weight in terms:
        if isinstance(term, Number):
            constant += weight * term.value
        elif isinstance(term, Sum):
            constant += weight * term.constant
            for inner, inner_weight in term.terms:
                weights[inner] = weights.get(inner, 0.0) + weight * inner_weight
        else:
            weights[term] = weights.get(term, 0.0) + weight
    kept = sorted(((t, _finite(w)) for t, w in weights.items() if w), key=lambda pair: pair[0].digest)
    if not kept:
        return number(constant)
    if not constant and len(kept) == 1 and kept[0][1] == 1:
        return kept[0][0]
    return Sum(_finite(constant), tuple(kept))


def product(factors: Iterable[tuple[Scalar, int]]) -> Scalar:
    """A product of integer powers. A high power of a product stays whole, as one factor."""
    weight = 1.0
    exponents: dict[Scalar, int] = {}
    for factor, exponent in factors:
        if abs(exponent) > 1 and _expands_too_far(factor, exponent):
            exponents[factor] = exponents.get(factor, 0) + exponent
            continue
        own_weight, rest = split_weight(factor)
        weight = _times_power(weight, own_weight, exponent)
        for inner, power in _factors_of(rest):
            exponents[inner] = exponents.get(inner, 0) + power * exponent
    kept = sorted(((f, e) for f, e in exponents.items() if e and f != ONE), key=lambda pair: pair[0].digest)
    if not kept or not weight:
        return number(weight)
    if changes := _simplifying_factors(dict(kept)):
        return scale(weight, product(changes))
    high = [(f, e) for f, e in kept if abs(e) > _HIGHEST_EXPANDED_POWER and not _has_parts(f)]
    if len(high) > 1:
        return scale(weight, _with_powers_joined(kept, high))
    result = kept[0][0] if len(kept) == 1 and kept[0][1] == 1 else Product(tuple(kept))
    return scale(weight, result)


def _factors_of(scalar: Scalar) -> Sequence[tuple[Scalar, int]]:
    return scalar.factors if isinstance(scalar, Product) else ((scalar, 1),)


def _has_parts(scalar: Scalar) -> bool:
    weight, rest = split_weight(scalar)
    return rest != ONE and (abs(weight) != 1 or len(_factors_of(rest)) > 1)


def _expands_too_far(base: Scalar, exponent: int) -> bool:
    highest = max(abs(power * exponent) for _, power in _factors_of(split_weight(base)[1]))
    return highest > _HIGHEST_EXPANDED_POWER and _has_parts(base)


def _simplifying_factors(exponents: dict[Scalar, int]) -> list[tuple[Scalar, int]] | None:
    """The factors of an equal product that is defined and smooth at more points, if there is one."""
    for factor, exponent in exponents.items():
        others = [(other, power) for other, power in exponents.items() if other != factor]
        if exponent % 2 == 0 and (square := _square_of_root(factor)) is not None:
            return [*others, (square, exponent // 2)]
        if not _has_parts(factor):
            continue
        if abs(exponent) == 1 or not _expands_too_far(factor, exponent):
            return [*others, (factor, exponent)]
        # (q / s)**5 / q is 0 / 0 at q = 0, so a power is taken out to cancel q.
        if any(power * exponent * exponents.get(part, 0) < 0 for part, power in _factors_of(split_weight(factor)[1])):
            sign = 1 if exponent > 0 else -1
            return [*others, (factor, exponent - sign), (factor, sign)]
    return None


def _square_of_root(scalar: Scalar) -> Scalar | None:
    if isinstance(scalar, Call) and scalar.name == "hypot":
        return add(*(multiply(side, side) for side in scalar.operands))
    return scalar.operands[0] if isinstance(scalar, Call) and scalar.name == "sqrt" else None


def _with_powers_joined(factors: list[tuple[Scalar, int]], high: list[tuple[Scalar, int]]) -> Scalar:
    """a**7 / b**5 becomes (a / b)**5 * a**2, so that a ratio that is multiplied by itself stays a ratio."""
    common = min(abs(exponent) for _, exponent in high)
    shares = [(factor, int(exponent / common)) for factor, exponent in high]
    taken_out = [(factor, -share * common) for factor, share in shares]
    return product([(product(shares), common), *factors, *taken_out])


def _times_power(weight: float, base: float, exponent: int) -> float:
    try:
        result = weight * base**exponent
    except (ZeroDivisionError, OverflowError):
        raise form_error("The expression divides by zero or overflows.") from None
    if abs(result) < sys.float_info.min <= min(abs(weight), abs(base)):
        raise form_error("The numbers of this product underflow. Write a power of a ratio with **, as (s / s0)**n.")
    return result


def add(*terms: Scalar) -> Scalar:
    return combine((term, 1.0) for term in terms)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    return combine([(a, 1.0), (b, -1.0)])


def scale(weight: float, a: Scalar) -> Scalar:
    return a if weight == 1 else combine([(a, weight)])


def multiply(*factors: Scalar) -> Scalar:
    return product((factor, 1) for factor in factors)


def divide(a: Scalar, b: Scalar) -> Scalar:
    return product([(a, 1), (b, -1)])


def power(base: Scalar, exponent: Scalar) -> Scalar:
    if isinstance(exponent, Number):
        if exponent.value.is_integer() and abs(exponent.value) <= 1024:
            return product([(base, int(exponent.value))])
        if exponent.value == 0.5:
            return call("sqrt", base)
    return call("pow", base, exponent)


def call(name: str, *operands: Scalar) -> Scalar:
    if name == "conditional":
        condition, if_true, if_false = operands
        if isinstance(condition, Number):
            return if_true if condition.value else if_false
        if if_true == if_false:
            return if_true
    values = [operand.value for operand in operands if isinstance(operand, Number)]
    if len(values) < len(operands):
        return Call(name, operands)
    try:
        return number(FUNCTIONS[name](*values))
    except (ValueError, ArithmeticError):
        raise form_error(f"{name}({', '.join(map(str, values))}) is not a finite real number.") from None


def only_if(condition: Scalar, value: Scalar) -> Scalar:
    """Zero where the condition fails, even if the value is undefined there."""
    return call("conditional", condition, value, ZERO)


def _residue(value: float) -> int:
    """Rounded first, so that weights which differ by their order of evaluation agree."""
    mantissa, exponent = math.frexp(value)
    return round(mantissa * 2**44) * pow(2, exponent - 44, _PRIME) % _PRIME


def _fingerprint(scalar: Scalar) -> int:
    def visit(item: Scalar, values: list[int]) -> int:
        if isinstance(item, Sum):
            return (_residue(item.constant) + sum(v * _residue(w) for v, (_, w) in zip(values, item.terms))) % _PRIME
        if isinstance(item, Product):
            return math.prod(pow(v, e % (_PRIME - 1), _PRIME) for v, (_, e) in zip(values, item.factors)) % _PRIME
        return _residue(item.value) if isinstance(item, Number) else int(item.digest, 16)

    return fold(scalar, visit, lambda item: item.children() if isinstance(item, (Sum, Product)) else ()) % _PRIME


def same_value(a: Scalar, b: Scalar) -> bool:
    """Equality as rational functions of all other nodes, tested exactly at one arbitrary point modulo a prime."""
    return a == b or _fingerprint(a) == _fingerprint(b)
