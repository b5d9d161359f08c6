"""Constructors of matrix nodes. They simplify as they build, which is where most flops are saved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from hybridc.ir.matrices import (
    FIRST,
    NOTHING,
    Box,
    Identity,
    Interval,
    Matrix,
    MatrixProduct,
    MatrixSum,
    OverEntities,
    Solve,
    View,
)
from hybridc.ir.sites import Site
from hybridc.language import scalars as s
from hybridc.language.scalars import ONE, ZERO, Scalar


def split_scale(matrix: Matrix) -> tuple[Scalar, Matrix]:
    if isinstance(matrix, MatrixSum) and len(matrix.terms) == 1:
        return matrix.terms[0]
    return ONE, matrix


def _view(matrix: Matrix, transposed: bool, shift: tuple[int, int], box: Box) -> Matrix:
    if not (box[0] and box[1]):
        return NOTHING
    scale, base = split_scale(matrix)
    if isinstance(base, View):
        inner = base.shift[::-1] if transposed else base.shift
        transposed, shift, base = transposed != base.transposed, (shift[0] + inner[0], shift[1] + inner[1]), base.base
    if isinstance(base, Identity):
        diagonal = box[0].moved(-shift[0]) & box[1].moved(-shift[1]) & base.span
        if not diagonal:
            return NOTHING
        box = diagonal.moved(shift[0]), diagonal.moved(shift[1])
        base, transposed, shift = Identity(box[0]), False, (0, shift[1] - shift[0])
    is_whole = not transposed and shift == (0, 0) and box == base.box
    view = View(base, transposed, shift, box)
    if isinstance(base, MatrixSum) and not is_whole:
        rows, columns = view.in_base(box)
        alive = [(c, term) for c, term in base.terms if term.rows & rows and term.columns & columns]
        if len(alive) < len(base.terms):
            rest = combination(alive)
            return scaled(scale, window(shifted(transpose(rest) if transposed else rest, *shift), *box))
    return scaled(scale, base if is_whole else view)


def window(matrix: Matrix, rows: Interval | None = None, columns: Interval | None = None) -> Matrix:
    box = matrix.rows & rows, matrix.columns & columns
    return matrix if box == matrix.box else _view(matrix, False, (0, 0), box)


def transpose(matrix: Matrix) -> Matrix:
    return _view(matrix, True, (0, 0), (matrix.columns, matrix.rows))


def shifted(matrix: Matrix, down: int, right: int = 0) -> Matrix:
    return _view(matrix, False, (down, right), (matrix.rows.moved(down), matrix.columns.moved(right)))


def scaled(scale: Scalar, matrix: Matrix) -> Matrix:
    return matrix if scale == ONE else combination([(scale, matrix)])


def as_entry(scalar: Scalar) -> Matrix:
    return scaled(scalar, Identity(FIRST))


def total(matrices: Iterable[Matrix]) -> Matrix:
    return combination((ONE, matrix) for matrix in matrices)


def combination(terms: Iterable[tuple[Scalar, Matrix]]) -> Matrix:
    scales: dict[Matrix, Scalar] = {}
    for scale, matrix in terms:
        own, base = split_scale(matrix)
        if base:
            scales[base] = s.add(scales.get(base, ZERO), s.multiply(scale, own))
    kept = sorted(((c, m) for m, c in scales.items() if c != ZERO), key=lambda term: term[1].digest)
    cancelled = _cancel_overlap(kept)
    if cancelled is not None:
        return combination(cancelled)
    if not kept:
        return NOTHING
    return kept[0][1] if len(kept) == 1 and kept[0][0] == ONE else MatrixSum(tuple(kept))


def _cancel_overlap(terms: list[tuple[Scalar, Matrix]]) -> list[tuple[Scalar, Matrix]] | None:
    """A matrix minus its own first columns is its last columns, as in a function minus its projection."""
    seen: dict[tuple, tuple[Scalar, View]] = {}
    for scale, view in terms:
        if isinstance(view, View):
            corner = (view.base, view.transposed, view.shift, view.rows, view.columns.lo)
            other = seen.get((corner, s.scale(-1, scale)))
            if other is not None:
                (_, narrow), (wide_scale, wide) = sorted([other, (scale, view)], key=lambda t: t[1].columns.hi)
                rest = replace(wide, window=(wide.rows, Interval(narrow.columns.hi, wide.columns.hi)))
                return [term for term in terms if term[1] not in (narrow, wide)] + [(wide_scale, rest)]
            seen[corner, scale] = scale, view
    return None


def _identity_offset(matrix: Matrix) -> int | None:
    """Column minus row of the ones, if the matrix is a shifted identity."""
    if isinstance(matrix, View) and isinstance(matrix.base, Identity):
        return matrix.shift[1] - matrix.shift[0]
    return 0 if isinstance(matrix, Identity) else None


def product(left: Matrix, right: Matrix) -> Matrix:
    while left and right and left.columns != right.rows:
        inner = left.columns & right.rows
        left, right = window(left, None, inner), window(right, inner)
    if not (left and right):
        return NOTHING
    (left_scale, left), (right_scale, right) = split_scale(left), split_scale(right)
    return scaled(s.multiply(left_scale, right_scale), _plain_product(left, right))


def _plain_product(left: Matrix, right: Matrix) -> Matrix:
    if (offset := _identity_offset(left)) is not None:
        return shifted(right, -offset)
    if (offset := _identity_offset(right)) is not None:
        return shifted(left, 0, offset)
    if isinstance(right, Solve) and right.factor.operand in (left, transpose(left) if right.factor.symmetric else None):
        return right.rhs
    # One of a product and its transpose is kept, so that they are one subexpression.
    direct, mirrored = MatrixProduct(left, right), MatrixProduct(transpose(right), transpose(left))
    return direct if direct.digest <= mirrored.digest else transpose(mirrored)


def is_symmetric(matrix: Matrix) -> bool:
    """Whether its formula shows it, as that of A' A does."""
    if isinstance(matrix, MatrixSum):
        return all(is_symmetric(term) for _, term in matrix.terms)
    if isinstance(matrix, OverEntities):
        return matrix.height == matrix.width and is_symmetric(matrix.operand)
    if isinstance(matrix, View):
        return matrix.rows == matrix.columns and matrix.shift[0] == matrix.shift[1] and is_symmetric(matrix.base)
    return isinstance(matrix, Identity) or (
        isinstance(matrix, MatrixProduct) and matrix.left == transpose(matrix.right)
    )


def over_entities(site: Site, operand: Matrix, height: int = 0, width: int = 0) -> Matrix:
    return OverEntities(site, operand, height, width) if operand and site.is_loop else operand


def stacked(columns: Iterable[tuple[Matrix, int]]) -> tuple[Matrix, int]:
    """Columns of the given lengths, end to end, and the whole length."""
    parts, length = [], 0
    for column, size in columns:
        parts.append(shifted(window(column, Interval(0, size)), length))
        length += size
    return total(parts), length
