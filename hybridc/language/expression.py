"""`Expr`: the tensor-valued expression that a form file computes with."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Complex, Integral
from typing import Any, NoReturn, Protocol, Union

import numpy as np

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.differentiation import partial
from hybridc.language.implicit import variable_roles
from hybridc.language.location import caller_compares, form_error
from hybridc.language.printing import describe_tensor
from hybridc.language.rewriting import restrict
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.spaces import Domain
from hybridc.language.terminals import TEST, lowest_entity

ExprLike = Union["Expr", complex, np.ndarray, np.number, Sequence["ExprLike"]]

_NO_TRUTH = "An expression has no truth value until the solve. Use conditional, min_value, max_value, And, Or or Not."
_NO_ROUNDING = "is not defined for an expression. Divide with /, choose with conditional, or pass the result as data."
_FOR_NUMPY = {
    **dict.fromkeys(("where", "select", "piecewise", "heaviside"), "hc.conditional(condition, a, b)"),
    **dict.fromkeys(("clip", "maximum", "minimum", "fmax", "fmin"), "hc.max_value or hc.min_value"),
    **{name: f"hc.{name}" for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")},
    **{f"arc{name}": f"hc.a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "log": "hc.ln",
    "absolute": "abs",
    "conjugate": "hc.conj",
    "norm": "hc.sqrt(hc.inner(v, v))",
}
_OPERATOR_OF_UFUNC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "power": operator.pow,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}


def _numpy_error(name: str) -> Exception:
    return form_error(f"np.{name} works on numbers. In a form, use {_FOR_NUMPY.get(name, 'the functions of hybridc')}.")


class Expr:
    """A scalar, vector or tensor in a form: a function, data, geometry, or anything computed from them.

    It takes Python's arithmetic, indices and comparisons. `expr("+")` is its value on one side of an interior facet.

    Attributes:
        shape: `()` for a scalar, `(dim,)` for a vector, and so on.
    """

    def __init__(self, entries: Iterable[Scalar], shape: tuple[int, ...], domain: Domain | None) -> None:
        self.entries = tuple(entries)
        self.shape = shape
        self.domain = domain
        if domain is not None and domain.dtype is float and not all(map(c.is_real, self.entries)):
            raise form_error(
                "A complex number such as 1j cannot stand in a real form. Use hc.Domain(dim, dtype=complex)."
            )

    @classmethod
    def from_array(cls, array: Any, domain: Domain | None) -> Expr:
        """From a NumPy array of the compiler's scalars. `hc.as_tensor` takes expressions."""
        array = np.asarray(array, dtype=object)
        return cls(array.ravel(), array.shape, domain)

    @property
    def dim(self) -> int | None:
        """The dimension of the domain, or None for plain numbers."""
        return self.domain.dim if self.domain else None

    @property
    def array(self) -> np.ndarray:
        """The compiler's scalars, in this shape."""
        return np.array(self.entries, dtype=object).reshape(self.shape)

    @property
    def traits(self) -> frozenset[str]:
        """What the entries hold, for the compiler's checks."""
        return frozenset().union(*(entry.traits for entry in self.entries))

    def map(self, function: Callable[[Scalar], Scalar]) -> Expr:
        """The expression with `function` applied to each of the compiler's scalars."""
        return Expr(map(function, self.entries), self.shape, self.domain)

    def scalar(self, context: str) -> Scalar:
        """The only entry; otherwise an error that names the `context`."""
        if self.shape:
            raise form_error(f"{context} takes a scalar, not shape {self.shape}. Use inner, dot or an index.")
        return self.entries[0]

    def __add__(self, other: ExprLike) -> Expr:
        return _binary(self, other, lambda a, b: entrywise("+", c.add, a, b))

    def __radd__(self, other: ExprLike) -> Expr:
        return self + other

    def __sub__(self, other: ExprLike) -> Expr:
        return _binary(self, other, lambda a, b: entrywise("-", c.subtract, a, b))

    def __rsub__(self, other: ExprLike) -> Expr:
        return _binary(other, self, lambda a, b: entrywise("-", c.subtract, a, b))

    def __neg__(self) -> Expr:
        return self.map(lambda entry: c.scale(-1, entry))

    def __pos__(self) -> Expr:
        return self

    def __mul__(self, other: ExprLike) -> Expr:
        return _binary(self, other, _times)

    def __rmul__(self, other: ExprLike) -> Expr:
        return _binary(other, self, _times)

    def __matmul__(self, other: ExprLike) -> Expr:
        return _binary(self, other, dot)

    def __rmatmul__(self, other: ExprLike) -> Expr:
        return _binary(other, self, dot)

    def __truediv__(self, other: ExprLike) -> Expr:
        return _binary(self, other, _over)

    def __rtruediv__(self, other: ExprLike) -> Expr:
        return _binary(other, self, _over)

    def __pow__(self, other: ExprLike) -> Expr:
        return _binary(self, other, _power)

    def __rpow__(self, other: ExprLike) -> Expr:
        return _binary(other, self, _power)

    def __abs__(self) -> Expr:
        refuse_test_function("abs", self)
        return self.map(lambda entry: c.call("abs", entry))

    def __lt__(self, other: ExprLike) -> Expr:
        return function("lt", self, other)

    def __le__(self, other: ExprLike) -> Expr:
        return function("le", self, other)

    def __gt__(self, other: ExprLike) -> Expr:
        return function("lt", other, self)

    def __ge__(self, other: ExprLike) -> Expr:
        return function("le", other, self)

    def __eq__(self, other: object) -> Any:
        return _comparison(self, other, equal=True)

    def __ne__(self, other: object) -> Any:
        return _comparison(self, other, equal=False)

    def __hash__(self) -> int:
        return hash(self.entries)

    def __and__(self, other: ExprLike) -> Expr:
        return function("and", self, other)

    def __or__(self, other: ExprLike) -> Expr:
        return function("or", self, other)

    def __invert__(self) -> Expr:
        return function("not", self)

    def __xor__(self, other: ExprLike) -> Expr:
        raise form_error("Python writes a power as **, not ^.")

    def __floordiv__(self, other: object) -> NoReturn:
        raise form_error(f"// {_NO_ROUNDING}")

    def __mod__(self, other: object) -> NoReturn:
        raise form_error(f"% {_NO_ROUNDING}")

    def __round__(self, digits: int = 0) -> NoReturn:
        raise form_error(f"round() {_NO_ROUNDING}")

    def __int__(self) -> int:
        if self.shape or not isinstance(self.entries[0], s.Number):
            raise form_error(f"int() {_NO_ROUNDING} A number that shapes the form is an argument of `problem`.")
        return int(self.entries[0].value)

    __rfloordiv__ = __divmod__ = __rdivmod__ = __floordiv__
    __rmod__ = __mod__

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        if function.__name__ in _FOR_NUMPY or not hasattr(function, "_implementation"):
            raise _numpy_error(function.__name__)
        return function._implementation(*arguments, **options)  # as for any other sequence

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy's numbers and arrays call this when they stand on the left of an operator."""
        if method != "__call__" or options or ufunc.__name__ not in _OPERATOR_OF_UFUNC:
            raise _numpy_error(ufunc.__name__)
        return _OPERATOR_OF_UFUNC[ufunc.__name__](*map(as_expr, inputs))

    def _sympy_(self) -> Any:
        raise form_error("SymPy cannot hold a form's expression. Wrap the SymPy part in hc.from_sympy(part, domain).")

    def __bool__(self) -> bool:
        raise form_error(_NO_TRUTH)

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
            return Expr.from_array(self.array[parts], self.domain)
        except IndexError:
            raise form_error(f"The index {index!r} does not fit an expression of shape {self.shape}.") from None

    def __call__(self, side: str) -> Expr:
        if not isinstance(side, str) or side not in ("+", "-"):
            raise form_error('An expression can be called only with a side, "+" or "-". Is a * missing?')
        return self.map(lambda entry: restrict(entry, "+-".index(side)))

    @property
    def T(self) -> Expr:
        """The transpose of a matrix."""
        if len(self.shape) != 2:
            raise form_error(f"Only a matrix has a transpose; this has shape {self.shape}.")
        return Expr.from_array(self.array.T, self.domain)

    def dx(self, *axes: int) -> Expr:
        """The partial derivative along each of the `axes` in turn. On facets and edges it is a tangential one."""
        if not axes:
            return self
        if not isinstance(axes[0], Integral) or not 0 <= axes[0] < (self.dim or 3):
            raise form_error(f"There is no axis {axes[0]!r} in {self.dim}D.")
        if any(map(variable_roles, self.entries)):
            raise form_error("The unknown of root is a value at one point, and has no gradient.")
        along = lowest_entity(self.traits)
        return self.map(lambda entry: partial(entry, int(axes[0]), along, self.dim or 0)).dx(*axes[1:])

    def __repr__(self) -> str:
        return describe_tensor(self.entries, self.shape)


class Comparison(Expr):
    """A condition in a form. Python may test it only if no data could change the answer.

    A list or a dictionary that looks for an expression among others learns whether the two are the same one.
    """

    def __init__(self, condition: Expr, known: bool | None) -> None:
        super().__init__(condition.entries, (), condition.domain)
        self._known = known

    def __bool__(self) -> bool:
        if self._known is None:
            raise form_error(_NO_TRUTH)
        return self._known


class _NoCondition:
    """What == gives for tensors or test functions, which is neither a condition nor a truth value."""

    def __bool__(self) -> bool:
        raise form_error(_NO_TRUTH)


def _comparison(a: Expr, b: object, equal: bool) -> Any:
    if not isinstance(b, (Expr, Complex, list, tuple, np.ndarray)):
        return NotImplemented
    is_lookup = isinstance(b, Expr) and not caller_compares()
    b = as_expr(b)
    same, same_dim = (a.shape, a.entries) == (b.shape, b.entries), len({a.dim, b.dim} - {None}) < 2
    are_numbers = all(isinstance(part, s.Number) for entry in a.entries + b.entries for part in c.parts(entry))
    is_known = same or are_numbers or is_lookup or not same_dim
    known = same == equal if is_known else None
    if a.shape or b.shape or TEST in a.traits | b.traits or not same_dim:
        return _NoCondition() if known is None else known
    return Comparison(function("eq", a, b) if equal else ~function("eq", a, b), known)


def as_expr(value: object) -> Expr:
    """Numbers, arrays and nested lists of expressions become expressions."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, Complex):
        return Expr([c.number(complex(value))], (), None)
    if isinstance(value, np.ndarray):
        return as_expr(value.tolist())
    if isinstance(value, (list, tuple)) and value:
        rows = [as_expr(row) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise form_error(f"The rows of a tensor must have one shape, not {[row.shape for row in rows]}.")
        return Expr((e for row in rows for e in row.entries), (len(rows), *rows[0].shape), common_domain(*rows))
    if isinstance(value, _NoCondition):
        raise form_error("== and != compare scalars without test functions. Compare the entries one by one.")
    hint = "Pass a function or an array as run-time data, through hc.Coefficient."
    if str(type(value).__module__).startswith("sympy") or hasattr(value, "free_symbols"):
        hint = "Wrap a SymPy expression in hc.from_sympy(expression, domain)."
    raise form_error(f"A {type(value).__name__} cannot be part of an expression. {hint}")


class _OnDomain(Protocol):
    @property
    def domain(self) -> Domain | None: ...


def common_domain(*operands: _OnDomain) -> Domain | None:
    """Of a real and a complex domain, the complex one."""
    domains = [operand.domain for operand in operands if operand.domain is not None]
    if len({domain.dim for domain in domains}) > 1:
        raise form_error("This mixes a 2D and a 3D domain.")
    return max(domains, key=lambda domain: domain.dtype is complex, default=None)


def _binary(a: ExprLike, b: ExprLike, operation: Callable[[Expr, Expr], Expr]) -> Expr:
    if getattr(b, "integrates", False):  # a measure or a form takes over
        return NotImplemented
    return operation(as_expr(a), as_expr(b))


def entrywise(symbol: str, operation: Callable[[Scalar, Scalar], Scalar], a: Expr, b: Expr) -> Expr:
    # A plain 0 fits any shape, as in Python's sum().
    if a.entries == (ZERO,) and not a.shape:
        a = Expr([ZERO] * len(b.entries), b.shape, a.domain)
    if b.entries == (ZERO,) and not b.shape:
        b = Expr([ZERO] * len(a.entries), a.shape, b.domain)
    if a.shape != b.shape:
        raise form_error(f"The two sides of {symbol} must have one shape, not {a.shape} and {b.shape}.")
    return Expr(map(operation, a.entries, b.entries), a.shape, common_domain(a, b))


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
    entries = (c.add(*map(c.multiply, row, column)) for row in left for column in right)
    return Expr(entries, rows + columns, common_domain(a, b))


def dot(a: ExprLike, b: ExprLike) -> Expr:
    """Contract the last axis of `a` with the first of `b`. It conjugates neither."""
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
    return contract(a, Expr([c.reciprocal(b.scalar("A denominator"))], (), b.domain), 0)


def _power(a: Expr, b: Expr) -> Expr:
    exponent = b.scalar("An exponent")
    if exponent == ONE:
        return a
    refuse_test_function("a power", a, b)
    if a.shape and exponent == s.number(2):
        return contract(a, a.map(c.conjugate), len(a.shape))
    return Expr([c.power(a.scalar("The base of a power"), exponent)], (), common_domain(a, b))


def function(name: str, *operands: ExprLike) -> Expr:
    """A scalar function of scalars."""
    expressions = [as_expr(operand) for operand in operands]
    refuse_test_function(name, *expressions)
    if any(isinstance(operand, np.ndarray) and operand.ndim for operand in operands):
        raise form_error(f"hc.{name} builds a form's expression. On an array of numbers, use NumPy's function.")
    return Expr([c.call(name, *(each.scalar(name) for each in expressions))], (), common_domain(*expressions))
