"""Tensor algebra and calculus on arrays of dense scalars, spelled as in the form language."""

from functools import partial, reduce
from itertools import permutations
from operator import mul

import numpy as np
from properties import dense_scalars as s


def _plane(kind, i, j):
    return s.Scalar(lambda p: p.on(kind).axes[:, i] @ p.on(kind).axes[:, j], kinds=frozenset([kind]))


class Tensor:
    dim = inner = None  # those of the text that is being run

    def __init__(self, array):
        self.array = np.asarray(array, dtype=object)
        self.shape = self.array.shape

    @property
    def scalar(self):
        return self.array.item()

    @property
    def T(self):
        return Tensor(self.array.T)

    def map(self, function):
        return Tensor(np.frompyfunc(function, 1, 1)(self.array))

    def dx(self, *axes):
        if not axes:
            return self
        kind = next((kind for kind in ("edge", "facet") if any(kind in a.kinds for a in self.array.flat)), None)
        if kind is None:
            return self.map(lambda a: a.dx(axes[0])).dx(*axes[1:])
        along = (self.map(lambda a, j=j: _plane(kind, axes[0], j) * a.dx(j)) for j in range(Tensor.dim))
        return sum(along).dx(*axes[1:])

    def __call__(self, side):
        return self.map(lambda a: a.side("+-".index(side)))

    def __getitem__(self, index):
        return Tensor(self.array[index])

    def __add__(self, other):
        return Tensor(self.array + as_tensor(other).array)

    def __mul__(self, other):
        if hasattr(other, "integrated"):
            return other.integrated(self)
        other = as_tensor(other)
        return dot(self, other) if self.shape and other.shape else Tensor(self.array * other.array)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -as_tensor(other)

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * as_tensor(other) ** -1

    def __rtruediv__(self, other):
        return self**-1 * other

    def __pow__(self, other):
        if isinstance(other, Tensor):
            return NAMES["exp"](other * NAMES["ln"](self))
        return self.inner(self) if self.shape else Tensor(s.power(self.scalar, other))

    def __abs__(self):
        return self * sign(self)


def as_tensor(value):
    if isinstance(value, list):
        return Tensor(np.stack([as_tensor(row).array for row in value]))
    return value if isinstance(value, Tensor) else Tensor(s.number(value))


def _contracted(a, b, axes):
    products = outer(a, b).array
    first = len(a.shape) - axes
    for left in range(axes, 0, -1):
        products = np.trace(products, axis1=first, axis2=first + left)
    return Tensor(products)


def outer(a, b):
    return Tensor(np.multiply.outer(a.array, b.array))


def dot(a, b):
    return _contracted(a, b, 1 if a.shape else 0)


def inner(a, b):
    return _contracted(a, b, len(a.shape))


def cross(a, b):
    if a.shape == (2,):
        return a[0] * b[1] - a[1] * b[0]
    return as_tensor([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def Identity(size):
    return as_tensor(np.eye(size).tolist())


def tr(a):
    return Tensor(np.trace(a.array))


def det(a):
    size = a.shape[0]
    return sum(
        reduce(mul, (a[i, j] for i, j in enumerate(order))) * round(np.linalg.det(np.eye(size)[list(order)]))
        for order in permutations(range(size))
    )


def inv(a):
    """By the theorem of Cayley and Hamilton."""
    if a.shape == (2, 2):
        return (tr(a) * Identity(2) - a) / det(a)
    return ((tr(a) ** 2 - tr(a * a)) / 2 * Identity(3) - tr(a) * a + a * a) / det(a)


def grad(dim, f):
    return Tensor(np.stack([f.dx(axis).array for axis in range(dim)], axis=-1))


def curl(f):
    if len(f.array.flat) < 3:
        return f.dx(0)[1] - f.dx(1)[0] if f.shape else as_tensor([f.dx(1), -f.dx(0)])
    return as_tensor([f.dx((i + 1) % 3)[i - 1] - f.dx((i + 2) % 3)[i - 2] for i in range(3)])


def jump(v, n=None):
    if n is None:
        return v("+") - v("-")
    return sum(dot(v(side), n(side)) if v.shape else v(side) * n(side) for side in "+-")


def _test(compare, *operands):
    return Tensor(s.truth(compare, *(as_tensor(each).scalar for each in operands)))


def conditional(guard, a, b):
    return Tensor(np.frompyfunc(partial(s.choice, guard.scalar), 2, 1)(as_tensor(a).array, as_tensor(b).array))


def sign(a):
    return _test(np.sign, a)


def atan2(y, x):
    return NAMES["atan"](y / x) + conditional(_test(np.less, x, 0), np.pi * sign(y), 0)


_TESTS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal}
_TESTS |= {"ne": np.not_equal, "And": np.logical_and, "Or": np.logical_or, "Not": np.logical_not}
NAMES = {
    **{f.__name__: f for f in (outer, dot, inner, cross, Identity, tr, det, inv, curl, jump, conditional, sign, atan2)},
    **dict.fromkeys(("as_tensor", "as_vector", "as_matrix"), as_tensor),
    **{name: partial(_test, compare) for name, compare in _TESTS.items()},
    **{name: lambda a, name=name: as_tensor(a).map(partial(s.call, name)) for name in s.FUNCTION_NAMES},
    "min_value": lambda a, b: conditional(_test(np.less, a, b), a, b),
    "max_value": lambda a, b: conditional(_test(np.less, a, b), b, a),
    **{f.__name__: lambda a, f=f: a.map(partial(s.by_parts, f)) for f in (np.real, np.imag)},
    "conj": lambda a: a.map(partial(s.by_parts, np.conj)),
    "transpose": lambda a: a.T,
    "sym": lambda a: (a + a.T) / 2,
    "skew": lambda a: (a - a.T) / 2,
    "dev": lambda a: a - tr(a) / a.shape[0] * Identity(a.shape[0]),
    "div": lambda f: sum(f.dx(axis)[..., axis] for axis in range(f.shape[-1])),
    "avg": lambda v: (v("+") + v("-")) / 2,
}
