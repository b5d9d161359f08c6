"""Tensor algebra and calculus, with UFL's names and meanings."""

from __future__ import annotations

import numpy as np

from hybridc.language import complex_numbers as c
from hybridc.language.expression import Expr, ExprLike, as_expr, contract, dot
from hybridc.language.location import form_error
from hybridc.language.spaces import whole_number


def _of_rank(name: str, value: ExprLike, rank: int) -> Expr:
    tensor = as_expr(value)
    if len(tensor.shape) != rank:
        raise form_error(f"{name} takes a {('vector', 'matrix')[rank - 1]}, not shape {tensor.shape}.")
    return tensor


def _square(name: str, value: ExprLike) -> Expr:
    matrix = _of_rank(name, value, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise form_error(f"{name} takes a square matrix, not shape {matrix.shape}.")
    return matrix


def as_tensor(entries: ExprLike) -> Expr:
    """The tensor of `entries`: nested lists of expressions or numbers."""
    return as_expr(entries)


def as_vector(entries: ExprLike) -> Expr:
    """The vector of `entries`, a list of scalars."""
    return _of_rank("as_vector", entries, 1)


def as_matrix(rows: ExprLike) -> Expr:
    """The matrix of `rows`, a list of vectors or of lists."""
    return _of_rank("as_matrix", rows, 2)


def Identity(size: int) -> Expr:
    """The identity matrix with `size` rows."""
    return as_expr(np.eye(whole_number(size, "The size of Identity")))


def inner(a: ExprLike, b: ExprLike) -> Expr:
    """The sum of the products of corresponding entries of `a` and `b`, with `b` conjugated."""
    a, b = as_expr(a), as_expr(b)
    if a.shape != b.shape:
        raise form_error(f"inner needs two operands of one shape, not {a.shape} and {b.shape}.")
    return contract(a, b.map(c.conjugate), len(a.shape))


def outer(a: ExprLike, b: ExprLike) -> Expr:
    """The tensor with the entries a[i] * b[j]. It conjugates neither."""
    return contract(as_expr(a), as_expr(b), 0)


def cross(a: ExprLike, b: ExprLike) -> Expr:
    """A vector in 3D; its third component in 2D."""
    a, b = as_expr(a), as_expr(b)
    if a.shape != b.shape or a.shape not in ((2,), (3,)):
        raise form_error(f"cross needs two vectors of length 2 or 3, not shapes {a.shape} and {b.shape}.")
    return _axial(outer(a, b))


def _axial(m: Expr) -> Expr:
    if m.shape == (2, 2):
        return m[0, 1] - m[1, 0]
    return as_expr([m[1, 2] - m[2, 1], m[2, 0] - m[0, 2], m[0, 1] - m[1, 0]])


def transpose(a: ExprLike) -> Expr:
    """The transpose of a matrix."""
    return as_expr(a).T


def tr(a: ExprLike) -> Expr:
    """The trace of a square matrix."""
    a = _square("tr", a)
    return Expr([c.add(*a.array.diagonal())], (), a.domain)


def sym(a: ExprLike) -> Expr:
    """The symmetric part of a square matrix."""
    a = _square("sym", a)
    return (a + a.T) / 2


def skew(a: ExprLike) -> Expr:
    """The skew-symmetric part of a square matrix."""
    a = _square("skew", a)
    return (a - a.T) / 2


def dev(a: ExprLike) -> Expr:
    """A square matrix minus the multiple of the identity that has its trace."""
    a = _square("dev", a)
    return a - tr(a) / len(a) * Identity(len(a))


def _cofactor(a: Expr, i: int, j: int) -> Expr:
    if len(a) == 1:
        return as_expr(1)
    return (-1) ** (i + j) * det(Expr.from_array(np.delete(np.delete(a.array, i, 0), j, 1), a.domain))


def det(a: ExprLike) -> Expr:
    """The determinant of a matrix of up to 6 rows."""
    if not as_expr(a).shape:
        return as_expr(a)
    a = _square("det", a)
    if len(a) > 6:
        raise form_error(f"det and inv take matrices of up to 6 rows, not {len(a)}.")
    return as_expr(sum(a[0, j] * _cofactor(a, 0, j) for j in range(len(a))))


def inv(a: ExprLike) -> Expr:
    """The inverse of a matrix of up to 6 rows."""
    if not as_expr(a).shape:
        return 1 / as_expr(a)
    a = _square("inv", a)
    determinant = det(a)
    return as_expr([[_cofactor(a, j, i) for j in range(len(a))] for i in range(len(a))]) / determinant


def grad(f: ExprLike) -> Expr:
    """grad(v)[i, j] is dv_i/dx_j. Of anything that holds a facet or edge function, the tangential gradient."""
    f = as_expr(f)
    if f.dim is None:
        raise form_error("grad cannot tell the dimension of a plain number. Use a hc.Constant.")
    return Expr.from_array(np.stack([f.dx(axis).array for axis in range(f.dim)], axis=-1), f.domain)


def div(f: ExprLike) -> Expr:
    """The divergence over the last axis."""
    f = as_expr(f)
    if not f.shape or f.shape[-1] != (f.dim or f.shape[-1]):
        raise form_error(f"div needs a last axis of length {f.dim}, not shape {f.shape}.")
    return as_expr(sum(f.dx(axis)[..., axis] for axis in range(f.shape[-1])))


def curl(f: ExprLike) -> Expr:
    """In 2D, the curl of a vector is a scalar and that of a scalar is a vector."""
    f = as_expr(f)
    if f.dim == 2 and not f.shape:
        return as_expr([f.dx(1), -f.dx(0)])
    if f.shape != (f.dim,):
        raise form_error(f"curl takes a vector of the domain's dimension, or a scalar in 2D, not shape {f.shape}.")
    return _axial(grad(f).T)


def avg(v: ExprLike) -> Expr:
    """The mean of the values on the two sides of an interior facet."""
    v = as_expr(v)
    return (v("+") + v("-")) / 2


def jump(v: ExprLike, n: ExprLike | None = None) -> Expr:
    """v("+") - v("-"); with the normal, the sum over both sides of v n for a scalar, and of dot(v, n) otherwise."""
    v = as_expr(v)
    if n is None:
        return v("+") - v("-")
    flux = dot(v, n) if v.shape else v * n
    return flux("+") + flux("-")
