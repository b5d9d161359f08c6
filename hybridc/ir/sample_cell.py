"""Evaluate the local algebra with NumPy on one irregular cell, with arbitrary positive data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hybridc.ir import matrices as m
from hybridc.ir.bases import Bases
from hybridc.ir.leaves import Entry, Member, Position, Quantity
from hybridc.ir.matrices import FIRST, Matrix, Span
from hybridc.ir.sites import Site, loop_of
from hybridc.language.node import fold
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.terminals import VARYING
from hybridc_runtime import monomials
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule

_NOISE = 1e-11
_SKEW = np.array([[0.83, -0.47, 0.29], [0.53, 0.89, -0.37], [-0.19, 0.41, 0.97]])


@dataclass(frozen=True, eq=False)
class _Entity:
    simplices: np.ndarray  # (count, corners, dim)
    origin: np.ndarray
    frame: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        edges = self.simplices[:, 1:] - self.simplices[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(len(self.frame))

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = simplex_rule(len(self.frame), min(degree, MAX_DEGREE))
        x = self.simplices[:, :1] + points @ (self.simplices[:, 1:] - self.simplices[:, :1])
        return x.reshape(-1, x.shape[-1]), np.outer(self.sizes / self.sizes.sum(), weights).ravel()

    def monomials(self, x: np.ndarray, degree: int, axis: int | None = None) -> np.ndarray:
        exponents = np.array(monomials.exponents(len(self.frame), degree), dtype=int)
        local = ((x - self.origin) @ self.frame.T)[:, None]
        if axis is None:
            return np.prod(local**exponents, axis=2)
        lowered = np.maximum(exponents - np.eye(len(self.frame), dtype=int)[:, None], 0)
        slopes = (exponents[:, i] * np.prod(local ** lowered[i], axis=2) for i in range(len(self.frame)))
        return np.tensordot(self.frame[:, axis], list(slopes), 1)


@cache
def _basis(entity: _Entity, degree: int) -> np.ndarray:
    x, weights = entity.rule(2 * degree)
    triangle: Any = np.linalg.qr(np.sqrt(weights)[:, None] * entity.monomials(x, degree), mode="r")
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]).T


@cache
def _entities(dim: int) -> dict[str, list[_Entity]]:
    """A polygon or a bipyramid that is no special case: it has more facets than the highest degree, and neither it nor
    its frame is aligned with anything. So what vanishes here vanishes on every cell."""
    n = 13 if dim == 2 else 7
    angles = 2 * np.pi * (np.arange(n) + 0.3 * np.sin(np.arange(n) ** 2)) / n
    points = np.column_stack([1.1 * np.cos(angles), np.sin(angles), np.zeros(n)])[:, :dim]
    facets = edges = [[i, (i + 1) % n] for i in range(n)]
    if dim == 3:
        points = np.vstack([points, [[0.1, 0.2, 1.2], [-0.2, 0.1, -1.1]]])
        facets = [[*edge, pole] for edge in edges for pole in (n, n + 1)]
        edges = edges + [[i, pole] for i in range(n) for pole in (n, n + 1)]

    points = points @ _SKEW[:dim, :dim].T

    def simplex(corners: np.ndarray) -> _Entity:
        tangents = corners[1:] - corners[0]
        return _Entity(corners[None], corners.mean(axis=0), 2 * np.linalg.pinv(tangents).T)

    cones = np.concatenate([np.zeros((len(facets), 1, dim)), points[np.array(facets)]], axis=1)
    return {
        "cell": [_Entity(cones, np.zeros(dim), _SKEW[:dim, :dim] @ _SKEW[:dim, :dim])],
        "facet": [simplex(points[facet]) for facet in facets],
        "edge": [simplex(points[edge]) for edge in edges],
        "vertex": [_Entity(point[None, None], point, np.zeros((0, dim))) for point in points],
    }


def arbitrary_value(item: Scalar, salt: int = 0) -> float:
    """A number in [1, 2) that depends on the node alone."""
    return 1 + int(item.digest[8 * salt : 8 * salt + 12], 16) / 16**12


def _without_noise(value: np.ndarray, size_of_terms: np.ndarray) -> np.ndarray:
    """What cancels becomes exactly zero, so that ranks can be judged whatever the size of the numbers in a form."""
    return np.where(np.abs(value) > _NOISE * size_of_terms, value, 0.0)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _without_noise(a @ b, np.abs(a) @ np.abs(b))


def equilibration(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column and a row of weights that bring each row and column that is not zero to size 1."""
    diagonal = np.abs(matrix.diagonal())
    down = across = np.where(diagonal > 0, diagonal, 1.0) ** -0.5 * (diagonal > 0)
    size = np.abs(matrix)
    for sweep in range(12):
        largest = (size * across).max(axis=1), (size.T * down).max(axis=1)
        wanted = [np.divide(1, each, out=np.full(len(each), float(sweep > 0)), where=each > 0) for each in largest]
        down, across = (np.where(old > 0, np.sqrt(old * new), new) for old, new in zip((down, across), wanted))
    return down[:, None], across[None]


class SampleCell:
    def __init__(self, dim: int) -> None:
        self.bases, self.entities = Bases(dim), _entities(dim)
        self._values: dict[tuple, np.ndarray] = {}

    def _size(self, span: Span) -> int:
        return len(span) * (len(self.entities[span.per.kind]) if span.per else 1)

    def _entity(self, site: Site, turn: int) -> _Entity:
        return self.entities[site.kind][turn if site.is_loop else 0]

    def value(self, matrix: Matrix, rows: Span, columns: Span, turn: int = 0) -> np.ndarray:
        """The entries in a window, at one turn of the loop over entities."""
        turn = turn if loop_of(matrix.traits) else 0
        key = matrix, rows, columns, turn
        if key not in self._values:
            result = self._values[key] = np.zeros((self._size(rows), self._size(columns)))
            inner = matrix.rows & rows, matrix.columns & columns
            if inner[0] and inner[1]:
                top, left = inner[0].lo - rows.lo, inner[1].lo - columns.lo
                block = self._compute(matrix, *inner, turn)
                result[top : top + block.shape[0], left : left + block.shape[1]] = block
        return self._values[key]

    def _compute(self, node: Any, rows: Span, columns: Span, turn: int) -> np.ndarray:
        if isinstance(node, m.View):
            block = self.value(node.base, *node.in_base((rows, columns)), turn)
            return block.T if node.transposed else block
        if isinstance(node, m.MatrixSum):
            terms = np.array([self._scalar(c, turn) * self.value(t, rows, columns, turn) for c, t in node.terms])
            return _without_noise(terms.sum(axis=0), np.abs(terms).sum(axis=0))
        if isinstance(node, m.MatrixProduct):
            inner = node.left.columns
            return _product(self.value(node.left, rows, inner, turn), self.value(node.right, inner, columns, turn))
        if isinstance(node, m.OverEntities):
            return self._over_entities(node, rows, columns)
        if isinstance(node, m.Solve):
            span = node.factor.span
            square, rhs = self.value(node.factor.operand, span, span, turn), self.value(node.rhs, span, columns, turn)
            down, across = equilibration(square)
            inverse = np.linalg.pinv(down * square * across)
            inverse = across.T * _without_noise(inverse, np.abs(inverse).max()) * down.T
            return _product(inverse, rhs)[rows.lo - span.lo : rows.hi - span.lo]
        return self._leaf(node, rows, columns, turn)[rows.lo :, columns.lo :][: self._size(rows), : self._size(columns)]

    def _over_entities(self, node: m.OverEntities, rows: Span, columns: Span) -> np.ndarray:
        result = np.zeros((2, self._size(rows), self._size(columns)))
        box = Span(0, node.height) or rows, Span(0, node.width) or columns
        for turn in range(len(self.entities[node.site.kind])):
            block = self.value(node.operand, *box, turn)
            result[:, turn * node.height :, turn * node.width :][:, : len(block), : block.shape[1]] += block, abs(block)
        return _without_noise(*result)

    def _leaf(self, node: Any, rows: Span, columns: Span, turn: int) -> np.ndarray:
        """At least the first rows.hi rows and columns.hi columns."""
        if isinstance(node, m.Identity):
            return np.eye(node.span.lo + self._size(node.span))
        if isinstance(node, m.Numbers):
            return np.array(node.values)
        if isinstance(node, m.State):
            return np.random.default_rng([int(node.digest[:8], 16), turn]).uniform(1, 2, (rows.hi, 1))
        if isinstance(node, m.Ends):
            count = len(self.entities["vertex"])
            return np.eye(count)[[turn, (turn + 1) % count]]
        moments = node.moments if isinstance(node, m.WeightedMass) else node
        site = moments.rule.site if isinstance(moments, m.Moments) else node.site
        entity, cell = self._entity(site, turn), self.entities["cell"][0]
        p, q = (
            self.bases.degree(site, rows),
            self.bases.degree(Site("cell") if isinstance(node, m.Trace) else site, columns),
        )
        if isinstance(node, m.Basis):
            return _basis(entity, max(p, q))
        x, weights = entity.rule(p + q + 2)
        tested = entity.monomials(x, p).T * weights
        if isinstance(moments, m.Moments):
            return _product(tested * self._scalar(moments.multiplier, turn, x), entity.monomials(x, q))
        values = cell.monomials(x, q, node.axis if isinstance(node, m.Derivative) else None)
        return _product(_basis(entity, p) @ tested, values @ _basis(cell, q).T)

    def _scalar(self, scalar: Scalar, turn: int, x: np.ndarray | None = None) -> Any:
        """Functions count as arbitrary positive numbers: a sample must not land on a branch that is zero."""

        def is_masked(item: Any) -> bool:
            return isinstance(item, Call) and isinstance(item.operands[0], Member)

        def visit(item: Any, values: list[Any]) -> Any:
            if isinstance(item, Sum):
                return item.constant + sum(value * weight for value, (_, weight) in zip(values, item.terms))
            if isinstance(item, Product):
                return math.prod(value**exponent for value, (_, exponent) in zip(values, item.factors))
            if isinstance(item, Position) and x is not None:
                return x[:, item.axis]
            if isinstance(item, Entry):
                return self.value(item.column, FIRST, FIRST, turn)[0, 0] or arbitrary_value(item)
            if isinstance(item, Quantity) and item.name == "measure":
                return self._entity(item.site, turn).sizes.sum()
            if isinstance(item, Quantity) and item.name == "normal":
                facet = self._entity(item.site, turn)
                normal = np.linalg.svd(facet.frame)[2][-1]
                return normal[item.index] * np.sign(normal @ facet.origin)
            if is_masked(item):
                return values[1]
            if isinstance(item, Number):
                return item.value
            phase = 100 * arbitrary_value(item) * (1 + turn * bool(loop_of(item.traits)))
            slopes = [arbitrary_value(item, salt) for salt in range(self.bases.dim)]
            return 1.5 + 0.5 * np.sin(phase + (x @ slopes if x is not None and VARYING in item.traits else 0))

        return fold(scalar, visit, lambda i: i.children() if isinstance(i, (Sum, Product)) or is_masked(i) else ())
