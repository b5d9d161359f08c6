"""Evaluate the local algebra with NumPy on one irregular cell, with arbitrary positive data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hybridc.ir import matrices as m
from hybridc.ir.bases import Bases
from hybridc.ir.leaves import Direction, DirectionSlope, FirstEntry, Incidence, Member, Position, Quantity, Seam
from hybridc.ir.matrices import FIRST, Interval, Matrix
from hybridc.ir.sample_geometry import Entity, basis, entities
from hybridc.ir.sites import Site, loops_of
from hybridc.language.node import Node, fold
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.terminals import VARYING

_NOISE = 1e-11
_DEPENDENT = 1e-9  # of a singular value beside the largest

Turn = tuple[tuple[Site, int], ...]  # which entity each loop is at; a loop that is left out is at its first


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


def _relevant(turn: Turn, item: Node) -> Turn:
    return tuple((site, index) for site, index in turn if index and site.loop_traits <= item.traits)


class SampleCell:
    """`centre` is the kind of entity whose first one lies near the origin."""

    def __init__(self, bases: Bases, centre: str = "cell") -> None:
        self.bases, self.entities = bases, entities(bases.dim, centre)
        self._values: dict[tuple, np.ndarray] = {}

    def _size(self, span: Interval) -> int:
        return len(span) * (len(self.entities[span.per.kind]) if span.per else 1)

    def _entity(self, site: Site, turn: Turn) -> Entity:
        return self.entities[site.kind][dict(turn).get(site, 0)]

    def value(self, matrix: Matrix, rows: Interval, columns: Interval, turn: Turn = ()) -> np.ndarray:
        """The entries in a window, at one turn of the loops over entities."""
        turn = _relevant(turn, matrix)
        key = matrix, rows, columns, turn
        if key not in self._values:
            result = self._values[key] = np.zeros((self._size(rows), self._size(columns)))
            inner = matrix.rows & rows, matrix.columns & columns
            if inner[0] and inner[1]:
                top, left = inner[0].lo - rows.lo, inner[1].lo - columns.lo
                block = self._compute(matrix, *inner, turn)
                result[top : top + block.shape[0], left : left + block.shape[1]] = block
        return self._values[key]

    def _range(self, node: m.Orthonormal, turn: Turn) -> np.ndarray:
        runs = np.split(
            self.value(node.operand, *node.operand_box, turn), np.cumsum(node.widths[:-1], dtype=int), axis=1
        )
        directions, strengths, _ = np.linalg.svd(np.hstack([run / (abs(run).max(initial=0) or 1) for run in runs]))
        return directions[:, : node.rank or np.count_nonzero(strengths > _DEPENDENT * strengths[0])]

    def rank(self, node: m.Orthonormal) -> int:
        return self._range(node, ()).shape[1]

    def _compute(self, node: Any, rows: Interval, columns: Interval, turn: Turn) -> np.ndarray:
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
            return self._over_entities(node, rows, columns, turn)
        if isinstance(node, m.Solve):
            span = node.factor.span
            square, rhs = self.value(node.factor.operand, span, span, turn), self.value(node.rhs, span, columns, turn)
            down, across = equilibration(square)
            inverse = np.linalg.pinv(down * square * across)
            inverse = across.T * _without_noise(inverse, np.abs(inverse).max()) * down.T
            return _product(inverse, rhs)[rows.lo - span.lo : rows.hi - span.lo]
        return self._leaf(node, rows, columns, turn)[rows.lo :, columns.lo :][: self._size(rows), : self._size(columns)]

    def _over_entities(self, node: m.OverEntities, rows: Interval, columns: Interval, turn: Turn) -> np.ndarray:
        result = np.zeros((2, self._size(rows), self._size(columns)))
        box = Interval(0, node.height) or rows, Interval(0, node.width) or columns
        parents = [self._entity(site, turn) for site in loops_of(node.traits)]
        for i, entity in enumerate(self.entities[node.site.kind]):
            if all(parent.incidence(entity) for parent in parents):
                block = self.value(node.operand, *box, (*turn, (node.site, i)))
                result[:, i * node.height :, i * node.width :][:, : len(block), : block.shape[1]] += block, abs(block)
        return _without_noise(*result)

    def _leaf(self, node: Any, rows: Interval, columns: Interval, turn: Turn) -> np.ndarray:
        """At least the first rows.hi rows and columns.hi columns."""
        if isinstance(node, m.Identity):
            return np.eye(node.span.lo + self._size(node.span))
        if isinstance(node, m.Numbers):
            return np.array(node.values)
        if isinstance(node, (m.Present, m.Orthonormal)):
            random = np.random.default_rng([int(node.digest[:8], 16), *(index for _, index in turn)])
            if isinstance(node, m.Present):
                return random.uniform(1, 2, (rows.hi, 1))
            # A kernel's basis differs from cell to cell, so this one must be no special one.
            turned = self._range(node, turn) @ np.linalg.qr(random.normal(size=(node.rank, node.rank)))[0]
            return _without_noise(turned, np.ones(1))
        if isinstance(node, m.Ends):
            return np.eye(len(self.entities["vertex"]))[list(self._entity(node.site, turn).vertices)]
        moments = node.moments if isinstance(node, m.WeightedMass) else node
        site = moments.rule.site if isinstance(moments, m.Moments) else node.site
        home_site = node.home if isinstance(node, m.Trace) else site
        entity, home = self._entity(site, turn), self._entity(home_site, turn)
        p, q = self.bases.degree(site, rows), self.bases.degree(home_site, columns)
        if isinstance(node, m.Basis):
            return basis(entity, max(p, q))
        x, weights = entity.rule(max(p + q + 2, moments.rule.degree if isinstance(moments, m.Moments) else 0))
        tested = entity.monomials(x, p).T * weights
        if isinstance(moments, m.Moments):
            return _product(tested * self._scalar(moments.multiplier, turn, entity, x), entity.monomials(x, q))
        values = home.monomials(x, q, node.axis if isinstance(node, m.Derivative) else None)
        return _product(basis(entity, p) @ tested, values @ basis(home, q).T)

    def _quantity(self, item: Quantity, turn: Turn) -> float:
        entity = self._entity(item.site, turn)
        if item.name in ("normal", "orientation"):
            sign = np.sign(entity.oriented_normal @ (entity.origin - self.entities["cell"][0].origin))
            return sign * entity.oriented_normal[item.index] if item.index else sign
        if item.name == "measure":
            return entity.sizes.sum()
        return (entity.tangents if item.name == "tangent" else entity.origin)[item.index]

    def _scalar(self, scalar: Scalar, turn: Turn, entity: Entity | None = None, x: np.ndarray | None = None) -> Any:
        """Functions count as arbitrary positive numbers: a sample must not land on a branch that is zero."""

        def is_masked(item: Node) -> bool:
            return isinstance(item, Call) and isinstance(item.operands[0], (Member, Incidence))

        def visit(item: Any, values: list[Any]) -> Any:
            if isinstance(item, Sum):
                return item.constant + sum(value * weight for value, (_, weight) in zip(values, item.terms))
            if isinstance(item, Product):
                return math.prod(value**exponent for value, (_, exponent) in zip(values, item.factors))
            if isinstance(item, Position) and x is not None:
                return x[:, item.axis]
            if isinstance(item, Direction) and entity is not None:
                is_facet = len(entity.tangents) == self.bases.dim - 1
                return (entity.oriented_normal if is_facet else entity.tangents[0])[item.axis]
            if isinstance(item, DirectionSlope):
                return _NOISE**2  # the sample is straight, but a form may divide by this
            if isinstance(item, FirstEntry):
                return self.value(item.column, FIRST, FIRST, turn)[0, 0] or arbitrary_value(item)
            if isinstance(item, Quantity) and item.name != "diameter":
                return self._quantity(item, turn)
            if isinstance(item, Incidence):
                return self._entity(item.parent, turn).incidence(self._entity(item.site, turn))
            if is_masked(item):
                return values[1] if values[0] else values[2]
            if isinstance(item, (Number, Member, Seam)):
                return item.value if isinstance(item, Number) else float(isinstance(item, Member))
            phase = 100 * arbitrary_value(item) * (1 + sum(index for _, index in _relevant(turn, item)))
            slopes = [arbitrary_value(item, salt) for salt in range(self.bases.dim)]
            return 1.5 + 0.5 * np.sin(phase + (x @ slopes if x is not None and VARYING in item.traits else 0))

        return fold(scalar, visit, lambda i: i.children() if isinstance(i, (Sum, Product)) or is_masked(i) else ())
