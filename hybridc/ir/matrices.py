"""The local algebra IR: a graph of small dense matrices.

A polynomial is a column of coefficients in its entity's basis, which is hierarchical and orthonormal for
the mean. So a mass matrix is a multiple of the identity, and an L2 projection drops rows. Each node knows
the window of rows and columns outside which it is zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from hybridc.ir.sites import Rule, Site
from hybridc.language.node import Node, node
from hybridc.language.scalars import Scalar
from hybridc.language.spaces import Datum
from hybridc.language.terminals import VARYING, Unknown


@dataclass(frozen=True)
class Interval:
    """Indices lo..hi-1. With `per`, that many for each entity of a site, a count known only at run time."""

    lo: int
    hi: int
    per: Site | None = None

    def __len__(self) -> int:
        return max(self.hi - self.lo, 0)

    def __and__(self, other: Interval | None) -> Interval:
        if other is None or (self.per and other):
            return self
        return other if other.per and self else Interval(max(self.lo, other.lo), min(self.hi, other.hi))

    def __or__(self, other: Interval) -> Interval:
        if not self or not other:
            return self or other
        return Interval(min(self.lo, other.lo), max(self.hi, other.hi), self.per)

    def moved(self, by: int) -> Interval:
        return Interval(self.lo + by, self.hi + by, self.per)


EMPTY, FIRST, ENDLESS = Interval(0, 0), Interval(0, 1), Interval(0, 1 << 30)
Box = tuple[Interval, Interval]


class Matrix(Node):
    @cached_property
    def box(self) -> Box:
        return self.support()

    def support(self) -> Box:
        raise NotImplementedError

    @property
    def rows(self) -> Interval:
        return self.box[0]

    @property
    def columns(self) -> Interval:
        return self.box[1]

    def __bool__(self) -> bool:
        return bool(self.rows and self.columns)


@node
class Identity(Matrix):
    span: Interval

    def support(self) -> Box:
        return self.span, self.span


NOTHING = Identity(EMPTY)


@node
class Numbers(Matrix):
    values: tuple[tuple[float, ...], ...]

    def support(self) -> Box:
        return Interval(0, len(self.values)), Interval(0, len(self.values[0]))


@node
class Table(Matrix):
    """A matrix that depends on geometry alone. It is computed up to the degree that its users need."""

    site: Site

    def support(self) -> Box:
        return ENDLESS, ENDLESS

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return self.site.loop_traits


@node
class Basis(Table):
    """Row i holds basis function i in the monomials of the entity's frame."""


@node
class Derivative(Table):
    """One component of the gradient within the entity."""

    axis: int

    def children(self) -> list[Matrix]:
        return [Basis(self.site)]


@node
class Trace(Table):
    """From the basis of a cell, facet or edge to that of an entity on its boundary."""

    home: Site

    def children(self) -> list[Matrix]:
        return [Basis(self.site), Basis(self.home)]

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited


@node
class Ends(Table):
    """Picks the values at an edge's two ends from those at all the vertices of a cell."""

    def support(self) -> Box:
        return Interval(0, 2), Interval(0, 1, Site("vertex", self.site.side))


@node
class Dofs(Node):
    """The unknowns of one component of a field, `size` on each entity of a site or only on the loop's `current` one.

    In a gradient, the values of a Constant count as unknowns too.
    """

    unknown: Unknown | Datum
    component: int
    site: Site
    size: int
    current: bool = False

    @property
    def span(self) -> Interval:
        return Interval(0, self.size, self.site if self.site.is_loop and not self.current else None)


@node
class Present(Matrix):
    """The present values of unknowns, or their entries in the runtime's `second` vector."""

    dofs: Dofs
    second: bool = False

    def support(self) -> Box:
        return self.dofs.span, FIRST

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return self.dofs.site.loop_traits


@node
class Moments(Matrix):
    """The mean of a multiplier times each monomial. All quadrature of data happens here."""

    multiplier: Scalar
    rule: Rule

    def children(self) -> list[Scalar]:
        return [self.multiplier]

    def support(self) -> Box:
        return ENDLESS, FIRST

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return (inherited - {VARYING}) | self.rule.site.loop_traits


@node
class Update(Moments):
    """No moments, but the multiplier itself is stored at each point as the next value of a State's component."""

    name: str
    component: int

    def support(self) -> Box:
        return FIRST, FIRST


@node
class WeightedMass(Matrix):
    """The mean of a multiplier times each product of two monomials: a rearrangement of its moments."""

    moments: Moments

    def children(self) -> list[Matrix]:
        return [self.moments]

    def support(self) -> Box:
        return ENDLESS, ENDLESS


@node
class View(Matrix):
    """Entry (i, j) of the window is entry (i - shift[0], j - shift[1]) of the base, or of its transpose."""

    base: Matrix
    transposed: bool
    shift: tuple[int, int]
    window: Box

    def children(self) -> list[Matrix]:
        return [self.base]

    def support(self) -> Box:
        return self.window

    def in_base(self, box: Box) -> Box:
        rows, columns = box[0].moved(-self.shift[0]), box[1].moved(-self.shift[1])
        return (columns, rows) if self.transposed else (rows, columns)


@node
class MatrixSum(Matrix):
    terms: tuple[tuple[Scalar, Matrix], ...]

    def children(self) -> list[Node]:
        return [part for term in self.terms for part in term]

    def support(self) -> Box:
        rows = columns = EMPTY
        for _, term in self.terms:
            rows, columns = rows | term.rows, columns | term.columns
        return rows, columns


@node
class MatrixProduct(Matrix):
    left: Matrix
    right: Matrix

    def children(self) -> list[Matrix]:
        return [self.left, self.right]

    def support(self) -> Box:
        return self.left.rows, self.right.columns


@node
class OverEntities(Matrix):
    """The sum over a site's entities. With a height or a width, each gets its own rows or columns."""

    site: Site
    operand: Matrix
    height: int
    width: int

    def children(self) -> list[Matrix]:
        return [self.operand]

    def support(self) -> Box:
        return (
            Interval(0, self.height, self.site) if self.height else self.operand.rows,
            Interval(0, self.width, self.site) if self.width else self.operand.columns,
        )

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited - self.site.loop_traits


@node
class CurrentRows(Matrix):
    """The rows of the loop's entity, from a matrix that has some for each."""

    operand: Matrix

    def children(self) -> list[Matrix]:
        return [self.operand]

    def support(self) -> Box:
        return Interval(0, self.operand.rows.hi), self.operand.columns

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited | (self.operand.rows.per or Site("cell")).loop_traits


@node
class Orthonormal(Matrix):
    """A basis of the range of a matrix. Its columns come in runs of the given `widths`, each in its own units."""

    operand: Matrix
    height: int
    widths: tuple[int, ...]
    rank: int

    @property
    def operand_box(self) -> Box:
        return Interval(0, self.height), Interval(0, sum(self.widths))

    def children(self) -> list[Matrix]:
        return [self.operand]

    def support(self) -> Box:
        return Interval(0, self.height), Interval(0, self.rank)


@node
class Factor(Matrix):
    """The factors of the square block `span` of a matrix."""

    operand: Matrix
    span: Interval
    symmetric: bool
    operator: str = field(compare=False)

    def children(self) -> list[Matrix]:
        return [self.operand]

    def support(self) -> Box:
        return self.span, self.span


@node
class Solve(Matrix):
    factor: Factor
    rhs: Matrix
    source: str = field(compare=False)  # what the columns stand for, to name them in C

    def children(self) -> list[Matrix]:
        return [self.factor, self.rhs]

    def support(self) -> Box:
        return self.factor.span, self.rhs.columns
