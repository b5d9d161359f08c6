"""The leaves of scalar expressions, integrals, and local operators, which hold integrals in turn.

Traits summarise a node for the checks at construction. Besides the constants here, each role that an
`Argument` below the node plays is a trait.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hybridc.language.location import Location
from hybridc.language.node import Node, node
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import MixedSpace, Space

TEST, TRIAL, STEP = "test", "trial", "step"  # a step is the direction in which a Jacobian differentiates
VARYING = "varying"  # not constant on the entity of integration
UNRESTRICTED, RESTRICTED = "unrestricted", "restricted"
ON_FACET, ON_EDGE, ON_VERTEX = "facet", "edge", "vertex"  # exists on that kind of entity only
PLACES = frozenset({ON_FACET, ON_EDGE, ON_VERTEX})
_POINTWISE = PLACES | {VARYING, UNRESTRICTED, RESTRICTED}

Tags = tuple[str | int, ...]


def result_role(level: int) -> str:
    """Each level of nested local operators has its own result and test function."""
    return f"r{level}"


def local_test_role(level: int) -> str:
    return f"w{level}"


def _sidedness(side: int | None) -> str:
    return UNRESTRICTED if side is None else RESTRICTED


def _space_traits(space: Space, order: int, side: int | None) -> set[str]:
    traits = {VARYING} if space.degree > order else set()
    if space.kind == "cell":
        traits.add(_sidedness(side))
    return traits | ({space.kind} & PLACES)


@node
class Geometry(Scalar):
    """One of x, n, cell_diameter, cell_volume, facet_diameter, facet_area."""

    name: str
    axis: int = 0
    side: int | None = None

    @property
    def two_sided(self) -> bool:
        return self.name in ("n", "cell_diameter", "cell_volume")

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        traits = {_sidedness(self.side)} if self.two_sided else set()
        if self.name == "x":
            traits.add(VARYING)
        elif not self.name.startswith("cell"):
            traits.add(ON_FACET)
        return frozenset(traits)


@dataclass(frozen=True)
class Datum:
    """The declaration of a Constant or a Coefficient."""

    name: str
    shape: tuple[int, ...]
    varying: bool
    default: tuple[float, ...] | None


@node
class Data(Scalar):
    datum: Datum
    component: int
    derivative: tuple[int, ...] = ()
    side: int | None = None
    location: Location | None = field(default=None, compare=False)

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return frozenset([VARYING] * self.datum.varying + [RESTRICTED] * (self.side is not None))


@node
class Unknown(Node):
    """A field of a mixed space."""

    owner: MixedSpace
    index: int

    @property
    def name(self) -> str:
        return self.owner.members[self.index][0]

    @property
    def space(self) -> Space:
        return self.owner.members[self.index][1]


@node
class Argument(Scalar):
    """A component of a trial or test function, or of a local operator's result or test function."""

    role: str
    unknown: Unknown
    component: int
    derivative: tuple[int, ...] = ()
    side: int | None = None

    @property
    def space(self) -> Space:
        return self.unknown.space

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return frozenset({self.role} | _space_traits(self.space, len(self.derivative), self.side))


@node
class Integral(Node):
    """`measure` is dx, dF, ds, dS, dE or dV. No tags means everywhere.

    `degree` is the user's choice of rule. `estimate` is the compiler's, when it must outlast differentiation.
    """

    integrand: Scalar
    measure: str
    tags: Tags | None
    degree: int | None
    location: Location | None = field(default=None, compare=False)
    estimate: int | None = None

    def children(self) -> list[Scalar]:
        return [self.integrand]

    def rebuilt(self, children: Sequence) -> Integral:
        return replace(self, integrand=children[0])


@node
class Integrals(Node):
    """A sum of scalar integrals."""

    terms: tuple[Integral, ...]

    def children(self) -> tuple[Integral, ...]:
        return self.terms

    def rebuilt(self, children: Sequence) -> Integrals:
        return Integrals(tuple(term for term in children if term.integrand != ZERO))


@node
class Application(Node):
    """A local operator on given arguments: lhs[0](r, w) = rhs[0](w), and lhs[i](r) = rhs[i] as constraints."""

    name: str
    space: Space
    level: int
    lhs: tuple[Integrals, ...]
    rhs: tuple[Integrals, ...]
    location: Location | None = field(default=None, compare=False)

    def children(self) -> tuple[Integrals, ...]:
        return self.lhs + self.rhs

    def rebuilt(self, children: Sequence) -> Application:
        return replace(self, lhs=tuple(children[: len(self.lhs)]), rhs=tuple(children[len(self.lhs) :]))

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited - {result_role(self.level), local_test_role(self.level)}


@node
class Applied(Scalar):
    """A component of a local operator's result."""

    application: Application
    component: int
    derivative: tuple[int, ...] = ()
    side: int | None = None

    @property
    def space(self) -> Space:
        return self.application.space

    def children(self) -> list[Application]:
        return [self.application]

    def rebuilt(self, children: Sequence) -> Scalar:
        is_zero = not any(side.terms for side in children[0].rhs)
        return ZERO if is_zero else replace(self, application=children[0])

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        own = _space_traits(self.space, len(self.derivative), self.side)
        return (
            (inherited - _POINTWISE)
            | own
            | ({_sidedness(self.side)} if UNRESTRICTED in inherited or self.side is not None else set())
        )


@node
class Projected(Scalar):
    """The L2 projection of a scalar. On a cell it has a side; on a facet the operand has."""

    operand: Scalar
    space: Space
    derivative: tuple[int, ...] = ()
    side: int | None = None

    def children(self) -> list[Scalar]:
        return [self.operand]

    def rebuilt(self, children: Sequence) -> Scalar:
        return ZERO if children[0] == ZERO else replace(self, operand=children[0])

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        dropped = _POINTWISE if self.space.kind == "cell" else {VARYING}
        return (inherited - dropped) | _space_traits(self.space, len(self.derivative), self.side)


@node
class ContinuousTrace(Scalar):
    """On each edge of a polygon, the polynomial with given end values and given moments up to degree - 2."""

    at_vertices: Scalar
    moments: Scalar
    space: Space
    side: int | None = None

    def children(self) -> list[Scalar]:
        return [self.at_vertices, self.moments]

    def rebuilt(self, children: Sequence) -> Scalar:
        return (
            ZERO if children[0] == children[1] == ZERO else replace(self, at_vertices=children[0], moments=children[1])
        )

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        sides = {_sidedness(self.side)} if UNRESTRICTED in inherited or self.side is not None else set()
        return (inherited - _POINTWISE) | {ON_FACET, VARYING} | sides


POLYNOMIALS = (Argument, Applied, Projected, ContinuousTrace)


def operands(item: Any) -> Sequence[Any]:
    """Children for a traversal that stays at one point: it does not enter local operators."""
    return () if isinstance(item, POLYNOMIALS) else item.children()
