"""The leaves of multipliers, once the entity and the side that each refers to are known."""

from __future__ import annotations

from hybridc.ir.matrices import Matrix
from hybridc.ir.sites import Mask, Site
from hybridc.language.node import node
from hybridc.language.scalars import Scalar
from hybridc.language.terminals import VARYING


@node
class OfEntity(Scalar):
    site: Site

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return self.site.loop_traits


@node
class Quantity(OfEntity):
    """An entity's measure, diameter, normal, orientation, origin, frame or orthonormal tangents."""

    name: str
    index: tuple[int, ...] = ()


@node
class Member(OfEntity):
    """1 on the entities of a mask, otherwise 0."""

    mask: Mask


@node
class Incidence(OfEntity):
    """0 unless the entity bounds the parent. Then 1 if it is the parent's end or runs along its loop, otherwise -1."""

    parent: Site

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return self.site.loop_traits | self.parent.loop_traits


@node
class Seam(Scalar):
    """How far the other cell's copy of the shared facet lies from the first one's. It is 0 off a periodic seam."""

    axis: int


def memberships(site: Site, mask: Mask | None, within: Mask | None) -> list[Scalar]:
    """What must hold for an entity to be in a mask, and for its cell to be within another."""
    return [Member(where, each) for where, each in ((site, mask), (Site("cell", site.side), within)) if each]


@node
class Value(OfEntity):
    """A component of a Constant. With `both_sides`, the runtime checks that the two cells agree."""

    name: str
    component: int
    mask: Mask | None
    both_sides: bool
    within: Mask | None


@node
class FirstEntry(Scalar):
    """The first entry of a column: the value of a polynomial of degree 0."""

    column: Matrix

    def children(self) -> list[Matrix]:
        return [self.column]


class AtPoint(Scalar):
    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited | {VARYING}


@node
class Position(AtPoint):
    axis: int


@node
class Direction(AtPoint):
    """The oriented normal of a facet, or the tangent of an edge, as it comes with the entity's own rule."""

    axis: int


@node
class DirectionSlope(AtPoint):
    """The derivative of a component of that direction, along the entity."""

    component: int
    axis: int


@node
class Stored(AtPoint):
    """A component of a State."""

    name: str
    component: int


@node
class Sample(AtPoint):
    """A component of a Coefficient, which the runtime evaluates. No side means that both must agree."""

    name: str
    component: int
    derivative: tuple[int, ...]
    side: int | None


@node
class Evaluated(AtPoint):
    """A known polynomial, from its coefficients in the monomials of the entity of integration."""

    column: Matrix

    def children(self) -> list[Matrix]:
        return [self.column]
