"""Straight-line programs over arrays of points: how formulas are evaluated and stored.

Each instruction refers to earlier ones by index:
    ["number", value]
    ["x", axis]
    ["input", which, flat component, [derivative axes]]
    ["sum", constant, [[index, coefficient], ...]]
    ["product", [[index, integer exponent], ...]]
    ["call", name, [indices]]     truth values are 0 and 1; in memory, `name` may also be a function
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

Tape = Sequence[Sequence[Any]]
InputReader = Callable[[int, int, tuple[int, ...]], np.ndarray]


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(float)


def _complex_part(function: Callable[[Any], Any], part: str) -> Callable[[Any, Any], Any]:
    """A function of the two parts of a complex argument. A part that is zero counts as +0, as in the kernels."""
    return lambda x, y: getattr(function((x + 0.0) + 1j * (y + 0.0)), part)


_COMPLEX_FUNCTIONS = {
    "sqrt": np.sqrt,
    "ln": np.log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "reciprocal": np.reciprocal,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"{name}_{part}": _complex_part(f, part) for name, f in _COMPLEX_FUNCTIONS.items() for part in ("real", "imag")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign")},
    "ln": np.log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "pow": np.power,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "and": _truth(lambda *values: reduce(np.logical_and, values)),
    "or": _truth(lambda *values: reduce(np.logical_or, values)),
    "not": _truth(np.logical_not),
    "conditional": lambda condition, yes, no: np.where(condition != 0, yes, no),
}


def operands(instruction: Sequence[Any]) -> list[int]:
    """The earlier instructions that this one reads."""
    if instruction[0] in ("sum", "product"):
        return [index for index, _ in instruction[-1]]
    return list(instruction[2]) if instruction[0] == "call" else []


class Program:
    """The part of a tape that some outputs need, with each intermediate array freed after its last use.

    `steps` lists each instruction's index, and the instructions that it is the last to read.
    """

    def __init__(self, tape: Tape, outputs: Sequence[int]) -> None:
        self.tape, self.outputs = tape, list(outputs)
        needed = set(outputs)
        self.steps: list[tuple[int, set[int]]] = []
        for index in range(len(tape) - 1, -1, -1):
            if index in needed:
                last_used_here = set(operands(tape[index])) - needed
                needed |= last_used_here
                self.steps.append((index, last_used_here))
        self.steps.reverse()

    def run(self, x: np.ndarray, read_input: InputReader | None = None) -> np.ndarray:
        """The outputs, of shape (outputs,) + x.shape[1:]. They may hold NaN; the caller checks."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index, finished in self.steps:
                values[index] = _execute(self.tape[index], values, x, read_input)
                for operand in finished:
                    del values[operand]
        results = [np.broadcast_to(values[index], x.shape[1:]) for index in self.outputs]
        return results[0][None] if len(results) == 1 else np.stack(results)


def _execute(instruction: Sequence[Any], values: dict[int, Any], x: np.ndarray, read_input: InputReader | None) -> Any:
    match instruction:
        case ["number", value]:
            return np.float64(value)
        case ["x", axis]:
            return x[axis]
        case ["input", which, component, axes] if read_input is not None:
            return read_input(which, component, tuple(axes))
        case ["sum", constant, terms]:
            scaled = (values[index] if factor == 1 else factor * values[index] for index, factor in terms)
            return reduce(np.add, scaled, np.float64(constant)) if constant or not terms else reduce(np.add, scaled)
        case ["product", factors]:
            above = [_power(values[index], exponent) for index, exponent in factors if exponent > 0]
            below = [_power(values[index], -exponent) for index, exponent in factors if exponent < 0]
            return reduce(np.divide, below, reduce(np.multiply, above or [np.float64(1)]))
        case ["call", name, arguments]:
            return (name if callable(name) else FUNCTIONS[name])(*(values[index] for index in arguments))
    raise ValueError(f"unknown instruction {instruction!r}")


def _power(base: Any, exponent: int) -> Any:
    """By squaring, which is several times faster than pow()."""
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
