"""`Expr`: the tensor-valued expression that a form file computes with."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np

from hybridc.language import scalars as s
from hybridc.language.differentiation import partial
from hybridc.language.location import form_error
from hybridc.language.printing import describe_tensor
from hybridc.language.rewriting import restrict
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.terminals import TEST

_OPERATOR_OF_UFUNC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "power": operator.pow,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}


class Expr:
    """A tensor of scalar nodes. `dim` is the dimension of the domain, or None for plain numbers."""

    def __init__(self, entries: Iterable[Scalar], shape: tuple[int, ...], dim: int | None) -> None:
        self.entries = tuple(entries)
        self.shape = shape
        self.dim = dim

    @classmethod
    def from_array(cls, array: Any, dim: int | None) -> Expr:
        array = np.asarray(array, dtype=object)
        return cls(array.ravel(), array.shape, dim)

    @property
    def array(self) -> np.ndarray:
        return np.array(self.entries, dtype=object).reshape(self.shape)

    @property
    def traits(self) -> frozenset[str]:
        return frozenset().union(*(entry.traits for entry in self.entries))

    def map(self, function: Callable[[Scalar], Scalar]) -> Expr:
        return Expr(map(function, self.entries), self.shape, self.dim)

    def scalar(self, context: str) -> Scalar:
        if self.shape:
            raise form_error(f"{context} takes a scalar, not shape {self.shape}. Use inner, dot or an index.")
        return self.entries[0]

    def __add__(self, other: Any) -> Expr:
        return _binary(self, other, lambda a, b: entrywise("+", s.add, a, b))

    def __radd__(self, other: Any) -> Expr:
        return self + other

    def __sub__(self, other: Any) -> Expr:
        return _binary(self, other, lambda a, b: entrywise("-", s.subtract, a, b))

    def __rsub__(self, other: Any) -> Expr:
        return _binary(other, self, lambda a, b: entrywise("-", s.subtract, a, b))

    def __neg__(self) -> Expr:
        return self.map(lambda entry: s.scale(-1, entry))

    def __pos__(self) -> Expr:
        return self

    def __mul__(self, other: Any) -> Expr:
        return _binary(self, other, _times)

    def __rmul__(self, other: Any) -> Expr:
        return _binary(other, self, _times)

    def __matmul__(self, other: Any) -> Expr:
        return _binary(self, other, dot)

    def __rmatmul__(self, other: Any) -> Expr:
        return _binary(other, self, dot)

    def __truediv__(self, other: Any) -> Expr:
        return _binary(self, other, _over)

    def __rtruediv__(self, other: Any) -> Expr:
        return _binary(other, self, _over)

    def __pow__(self, other: Any) -> Expr:
        return _binary(self, other, _power)

    def __rpow__(self, other: Any) -> Expr:
        return _binary(other, self, _power)

    def __abs__(self) -> Expr:
        refuse_test_function("abs", self)
        return self.map(lambda entry: s.call("abs", entry))

    def __lt__(self, other: Any) -> Expr:
        return function("lt", self, other)

    def __le__(self, other: Any) -> Expr:
        return function("le", self, other)

    def __gt__(self, other: Any) -> Expr:
        return function("lt", other, self)

    def __ge__(self, other: Any) -> Expr:
        return function("le", other, self)

    def __eq__(self, other: Any) -> Any:
        return _comparison(self, other, equal=True)

    def __ne__(self, other: Any) -> Any:
        return _comparison(self, other, equal=False)

    def __hash__(self) -> int:
        return hash(self.entries)

    def __and__(self, other: Any) -> Expr:
        return function("and", self, other)

    def __or__(self, other: Any) -> Expr:
        return function("or", self, other)

    def __invert__(self) -> Expr:
        return function("not", self)

    def __xor__(self, other: Any) -> Expr:
        raise form_error("Python writes a power as **, not ^.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy's numbers and arrays call this when they stand on the left of an operator."""
        if method != "__call__" or options or ufunc.__name__ not in _OPERATOR_OF_UFUNC:
            raise form_error(
                f"np.{ufunc.__name__} works on numbers. In a form, use hybridc's, such as hc.sin or hc.ln."
            )
        return _OPERATOR_OF_UFUNC[ufunc.__name__](*map(as_expr, inputs))

    def _sympy_(self) -> Any:
        raise form_error("SymPy cannot hold a form's expression. Wrap the SymPy part in hc.from_sympy(part, domain).")

    def __bool__(self) -> bool:
        raise form_error(
            "An expression has no truth value until the solve. Use conditional, min_value, max_value, And, Or or Not."
        )

    def __float__(self) -> float:
        if self.shape or not isinstance(self.entries[0], s.Number):
            raise form_error("An expression has no value until the solve. Use hc.sin, hc.sqrt, ..., not math's.")
        return self.entries[0].value

    def __len__(self) -> int:
        if not self.shape:
            raise form_error("A scalar expression has no components.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Expr:
        parts = index if isinstance(index, tuple) else (index,)
        try:
            if not all(isinstance(part, (Integral, slice)) or part is Ellipsis for part in parts):
                raise IndexError
            return Expr.from_array(self.array[parts], self.dim)
        except IndexError:
            raise form_error(f"The index {index!r} does not fit an expression of shape {self.shape}.") from None

    def __call__(self, side: str) -> Expr:
        if not isinstance(side, str) or side not in ("+", "-"):
            raise form_error('An expression can be called only with a side, "+" or "-". Is a * missing?')
        return self.map(lambda entry: restrict(entry, "+-".index(side)))

    @property
    def T(self) -> Expr:
        if len(self.shape) != 2:
            raise form_error(f"Only a matrix has a transpose; this has shape {self.shape}.")
        return Expr.from_array(self.array.T, self.dim)

    def dx(self, *axes: int) -> Expr:
        """The partial derivative along each of the axes in turn."""
        if not axes:
            return self
        if not isinstance(axes[0], Integral) or not 0 <= axes[0] < (self.dim or 3):
            raise form_error(f"There is no axis {axes[0]!r} in {self.dim}D.")
        return self.map(lambda entry: partial(entry, int(axes[0]))).dx(*axes[1:])

    def __repr__(self) -> str:
        return describe_tensor(self.entries, self.shape)


class Comparison(Expr):
    """A condition in a form. To Python, as in a dictionary or a list, it tells whether the two sides are the same."""

    def __init__(self, condition: Expr, structurally: bool) -> None:
        super().__init__(condition.entries, (), condition.dim)
        self._structurally = structurally

    def __bool__(self) -> bool:
        return self._structurally


def _comparison(a: Expr, b: Any, equal: bool) -> Any:
    if not isinstance(b, (Expr, Real)):
        return NotImplemented
    b = as_expr(b)
    structurally = ((a.shape, a.entries) == (b.shape, b.entries)) == equal
    if a.shape or b.shape or TEST in a.traits | b.traits or len({a.dim, b.dim} - {None}) > 1:
        return structurally
    return Comparison(function("eq", a, b) if equal else ~function("eq", a, b), structurally)


def as_expr(value: Any) -> Expr:
    """Numbers, arrays and nested lists of expressions become expressions."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, Real):
        return Expr([s.number(float(value))], (), None)
    if isinstance(value, np.ndarray):
        return as_expr(value.tolist())
    if isinstance(value, (list, tuple)) and value:
        rows = [as_expr(row) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise form_error(f"The rows of a tensor must have one shape, not {[row.shape for row in rows]}.")
        return Expr((e for row in rows for e in row.entries), (len(rows), *rows[0].shape), common_dim(*rows))
    hint = "Pass a function or an array as run-time data, through hc.Coefficient."
    if str(type(value).__module__).startswith("sympy") or hasattr(value, "free_symbols"):
        hint = "Wrap a SymPy expression in hc.from_sympy(expression, domain)."
    raise form_error(f"A {type(value).__name__} cannot be part of an expression. {hint}")


def common_dim(*operands: Any) -> int | None:
    dims = {operand.dim for operand in operands} - {None}
    if len(dims) > 1:
        raise form_error("This mixes a 2D and a 3D domain.")
    return dims.pop() if dims else None


def _binary(a: Any, b: Any, operation: Callable[[Expr, Expr], Expr]) -> Expr:
    if getattr(b, "integrates", False):  # a measure or a form takes over
        return NotImplemented
    return operation(as_expr(a), as_expr(b))


def entrywise(symbol: str, operation: Callable[[Scalar, Scalar], Scalar], a: Expr, b: Expr) -> Expr:
    # A plain 0 fits any shape, as in Python's sum().
    if a.entries == (ZERO,) and not a.shape:
        a = Expr([ZERO] * len(b.entries), b.shape, a.dim)
    if b.entries == (ZERO,) and not b.shape:
        b = Expr([ZERO] * len(a.entries), a.shape, b.dim)
    if a.shape != b.shape:
        raise form_error(f"The two sides of {symbol} must have one shape, not {a.shape} and {b.shape}.")
    return Expr(map(operation, a.entries, b.entries), a.shape, common_dim(a, b))


def refuse_test_function(context: str, *operands: Expr) -> None:
    if any(TEST in operand.traits for operand in operands):
        raise form_error(f"A form must be linear in its test function, which cannot stand in {context}.")


def contract(a: Expr, b: Expr, axes: int) -> Expr:
    """Sum over the last `axes` axes of a and the first of b."""
    if TEST in a.traits:
        refuse_test_function("both factors of a product", b)
    rows, columns = a.shape[: len(a.shape) - axes], b.shape[axes:]
    inner = int(np.prod(b.shape[:axes]))
    left, right = a.array.reshape(-1, inner), b.array.reshape(inner, -1).T
    entries = (s.add(*map(s.multiply, row, column)) for row in left for column in right)
    return Expr(entries, rows + columns, common_dim(a, b))


def dot(a: Any, b: Any) -> Expr:
    """Contract the last axis of a with the first of b."""
    a, b = as_expr(a), as_expr(b)
    if a.shape[-1:] != b.shape[:1]:
        raise form_error(f"dot needs the last axis of {a.shape} to match the first of {b.shape}. Use * to scale.")
    return contract(a, b, 1 if a.shape else 0)


def _times(a: Expr, b: Expr) -> Expr:
    if not a.shape or not b.shape:
        return contract(a, b, 0)
    if len(a.shape) == 2 and len(b.shape) <= 2:
        return dot(a, b)
    raise form_error(f"* cannot multiply shapes {a.shape} and {b.shape}. Use inner, dot or outer.")


def _over(a: Expr, b: Expr) -> Expr:
    refuse_test_function("a denominator", b)
    return contract(a, Expr([s.divide(ONE, b.scalar("A denominator"))], (), b.dim), 0)


def _power(a: Expr, b: Expr) -> Expr:
    exponent = b.scalar("An exponent")
    if exponent == ONE:
        return a
    refuse_test_function("a power", a, b)
    if a.shape and exponent == s.number(2):
        return contract(a, a, len(a.shape))
    return Expr([s.power(a.scalar("The base of a power"), exponent)], (), common_dim(a, b))


def function(name: str, *operands: Any) -> Expr:
    """A scalar function of scalars."""
    expressions = [as_expr(operand) for operand in operands]
    refuse_test_function(name, *expressions)
    if any(isinstance(operand, np.ndarray) and operand.ndim for operand in operands):
        raise form_error(f"hc.{name} builds a form's expression. On an array of numbers, use NumPy's function.")
    return Expr([s.call(name, *(each.scalar(name) for each in expressions))], (), common_dim(*expressions))
