"""Reads named formulas from the command line, which may refer to one another, into SymPy."""

from __future__ import annotations

import ast
import inspect
import signal
import threading
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from operator import add, matmul, mul, neg, sub, truediv
from typing import Any

import numpy as np
import sympy

from hybridc.cli import calculus
from hybridc.cli.calculus import Meaningless, entrywise, from_language, tensor
from hybridc.cli.options import UsageError
from hybridc.cli.syntax import parse, quoted
from hybridc_runtime.checks import did_you_mean

Value = np.ndarray | dict[Any, np.ndarray]  # a tensor, or one for each tag
_MAX_SECONDS = 20


class _OutOfTime(BaseException):
    """Not an Exception, which SymPy catches in places."""


@contextmanager
def limited_time() -> Iterator[None]:
    """Bound the processor time of symbolic work: SymPy takes exponential time over some short formulas."""

    def stop(*_: object) -> None:
        raise _OutOfTime

    if threading.current_thread() is not threading.main_thread():  # signals reach no other
        yield
        return
    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MAX_SECONDS)
    try:
        yield
    except _OutOfTime:
        raise UsageError(
            f"The formulas take over {_MAX_SECONDS} s to work out. Give such data from a script."
        ) from None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: add,
    ast.Sub: sub,
    ast.Mult: mul,
    ast.Div: truediv,
    ast.MatMult: matmul,
}
_COMPARISONS = {ast.Lt: sympy.Lt, ast.LtE: sympy.Le, ast.Gt: sympy.Gt, ast.GtE: sympy.Ge}


def _tag(node: ast.expr | None) -> Any:
    match node:
        case ast.Name(name):
            return name
        case ast.Constant(str() | int() as tag):
            return tag
        case ast.Tuple(tags):
            return tuple(map(_tag, tags))
    raise Meaningless("a tag is a name, a quoted text or a whole number")


class Formulas:
    """`texts` are the user's definitions. They hide `known` values, which hide the constants; nothing hides x, y, z."""

    def __init__(self, texts: Mapping[str, str], known: Mapping[str, Any], dim: int, is_complex: bool = False) -> None:
        self._texts, self._dim, self._is_complex = dict(texts), dim, is_complex
        self._coordinates = {str(x): tensor(x) for x in calculus.COORDINATES[:dim]}
        self._functions = calculus.functions(dim)
        constants = {"pi": sympy.pi, "π": sympy.pi, "e": sympy.E, "I": sympy.eye(dim).tolist(), **known}
        self._values: dict[str, Value] = {name: tensor(constants[name]) for name in constants if name not in texts}
        # Python's parser normalises names: it reads the micro sign as a Greek mu.
        self._spellings = {unicodedata.normalize("NFKC", name): name for name in (*self._values, *texts)}
        self._in_progress: list[str] = []

    def __getitem__(self, name: str) -> Value:
        if name not in self._values:
            if name in self._in_progress:
                raise UsageError(f"A formula refers to itself: {' -> '.join([*self._in_progress, name])}.")
            self._in_progress.append(name)
            try:
                self._values[name] = self._read(name)
            finally:
                self._in_progress.pop()
        return self._values[name]

    def _read(self, name: str) -> Value:
        text = self._texts[name]
        tree = parse(text)
        try:
            if isinstance(tree, ast.Dict):
                tags = [_tag(key) for key in tree.keys]
                if len(set(tags)) < len(tags):
                    raise Meaningless("a tag comes twice")
                return dict(zip(tags, map(self._value, tree.values)))
            return self._value(tree)
        except RecursionError:
            cause: object = "it is nested too deeply"
        except (ArithmeticError, TypeError, ValueError, NotImplementedError) as error:  # ours, or SymPy's refusals
            cause = error
        raise UsageError(f"Cannot use {name} = {quoted(text)}: {str(cause).strip().rstrip('.')}.".replace("?.", "?"))

    def _value(self, node: ast.expr) -> np.ndarray:
        value = calculus.bounded(self._evaluate(node))
        if not self._is_complex and any(map(calculus.is_complex, value.flat)):
            raise Meaningless("a number in it is complex")
        return value

    def _evaluate(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return tensor(sympy.Float(number, 17) if isinstance(number, float) else number)
            case ast.Constant(complex() as number):
                return tensor(sympy.I * (1 if number == 1j else sympy.Float(number.imag, 17)))
            case ast.Name(name):
                return self._look_up(name)
            case ast.UnaryOp(ast.USub(), operand):
                return entrywise(neg, self._value(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._value(operand)
            case ast.BinOp(left, ast.Pow(), right):
                return calculus.power(self._value(left), self._value(right))
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                operation, a, b = _ARITHMETIC[type(operator)], self._value(left), self._value(right)
                are_scalars = not (a.ndim or b.ndim or operation is matmul)
                return entrywise(operation, a, b) if are_scalars else from_language(operation, self._dim, a, b)
            case ast.List(items) | ast.Tuple(items) if items:
                rows = [self._value(item) for item in items]
                if len({row.shape for row in rows}) > 1:
                    raise Meaningless("the entries of a list have different shapes")
                return np.stack(rows)
            case ast.Subscript(operand, index):
                return self._component(self._value(operand), index)
            case ast.Attribute(operand, "T"):
                return self._functions["transpose"](self._value(operand))
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, arguments)
            case ast.IfExp(test, if_true, if_false):
                return self._choose(test, self._value(if_true), self._value(if_false))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
                return self._choose(node, tensor(1), tensor(0))
        raise Meaningless(f"{quoted(ast.unparse(node))} is not mathematics that can be used here (see --help)")

    def _look_up(self, name: str) -> np.ndarray:
        if name in self._coordinates:
            return self._coordinates[name]
        if name not in self._spellings:
            known = [*self._coordinates, *self._spellings]
            hint = f"It is a function: write {name}(...)" if name in self._functions else f"Known: {', '.join(known)}"
            hint += ". For 3D, add -D dim=3" * (name == "z")
            raise Meaningless(f"{name!r} has no value.{did_you_mean(name, known)} {hint}")
        value = self[self._spellings[name]]
        if isinstance(value, dict):
            raise Meaningless(f"{name!r} is given by tag, so it cannot be part of a formula")
        return value

    def _call(self, name: str, arguments: list[ast.expr]) -> np.ndarray:
        if name not in self._functions:
            raise Meaningless(f"there is no function {name!r}.{did_you_mean(name, self._functions)}")
        function = self._functions[name]
        if len(arguments) != (count := len(inspect.signature(function).parameters)):
            raise Meaningless(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        return function(*map(self._value, arguments))

    def _component(self, value: np.ndarray, index: ast.expr) -> np.ndarray:
        for node in index.elts if isinstance(index, ast.Tuple) else [index]:
            position = node.value if isinstance(node, ast.Constant) else None
            if not (isinstance(position, int) and value.ndim and position < len(value)):
                raise Meaningless(f"{ast.unparse(node)} is no index into shape {value.shape}; indices start at 0")
            value = value[int(position), ...]
        return value

    def _choose(self, test: ast.expr, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
        condition = self._condition(test)
        return entrywise(lambda a, b: sympy.Piecewise((a, condition), (b, True)), if_true, if_false)

    def _condition(self, node: ast.expr) -> sympy.Basic:
        match node:
            case ast.BoolOp(operator, parts):
                return (sympy.And if isinstance(operator, ast.And) else sympy.Or)(*map(self._condition, parts))
            case ast.UnaryOp(ast.Not(), operand):
                return sympy.Not(self._condition(operand))
            case ast.Compare(first, operators, others) if all(type(each) in _COMPARISONS for each in operators):
                sides = [self._value(side) for side in (first, *others)]
                if not any(side.ndim for side in sides):
                    links = zip(operators, sides, sides[1:])
                    return sympy.And(*(_COMPARISONS[type(each)](a.item(), b.item()) for each, a, b in links))
        raise Meaningless("a condition compares scalars by <, <=, > or >=")


def as_sympy(value: Value) -> Any:
    """A scalar, column, matrix or array in the plain symbols that `sympy.symbols("x y z")` gives."""
    if isinstance(value, dict):
        return {tag: as_sympy(piece) for tag, piece in value.items()}
    plain = {x: sympy.Symbol(x.name) for x in (*calculus.COORDINATES, calculus.TIME)}
    entries = entrywise(lambda entry: sympy.sympify(entry, strict=True).xreplace(plain), value).tolist()
    return entries if value.ndim == 0 else sympy.Matrix(entries) if value.ndim < 3 else sympy.Array(entries)
