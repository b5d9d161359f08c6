"""The leaves of scalar expressions, integrals, and local operators, which hold integrals in turn.

Traits summarise a node for the checks at construction. Besides the constants here, each role that an
`Argument` below the node plays is a trait.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field, replace
from typing import NamedTuple

from hybridc.language.location import Location
from hybridc.language.node import Node, node
from hybridc.language.scalars import ZERO, Number, Scalar
from hybridc.language.spaces import Datum, MixedSpace, Space, Tags

TEST, TRIAL, STEP = "test", "trial", "step"  # a step is the direction in which a Jacobian differentiates
SECOND = "second"  # known values besides the trial functions': a time step's history, or an adjoint solution
SOURCE = "source"  # the argument of a Span's function
RATE, MEMORY, ROOT = "rate", "memory", "root"  # holds a Dt, a State, a root
VARYING = "varying"  # not constant on the entity of integration
UNRESTRICTED, RESTRICTED = "unrestricted", "restricted"
ON_FACET, ON_EDGE, ON_VERTEX = "facet", "edge", "vertex"  # exists on that kind of entity only
CONORMAL = "conormal"
CURVATURE = "curvature"  # holds what is zero unless an entity is curved
PLACES = frozenset({ON_FACET, ON_EDGE, ON_VERTEX})
_ALONG = {kind: f"along each {kind}" for kind in (ON_VERTEX, ON_EDGE, ON_FACET)}
_POINTWISE = PLACES | {VARYING, UNRESTRICTED, RESTRICTED, CONORMAL, MEMORY, *_ALONG.values()}


def lowest_entity(traits: frozenset[str]) -> str | None:
    """The smallest kind of entity that carries a function in an expression, which has derivatives only along it."""
    return next((kind for kind, trait in _ALONG.items() if trait in traits), None)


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
    return traits | ({space.kind, _ALONG[space.kind]} if space.kind in PLACES else set())


class _Quantity(NamedTuple):
    kind: str | None  # of the entity that it belongs to
    sides: str = ""  # "two" if it needs a side under dS, "seam" if its sides differ on a periodic seam alone


GEOMETRY = {
    "x": _Quantity(None, "seam"),
    "conormal": _Quantity(None),
    "incidence": _Quantity(None),  # the sign with which an entity bounds the one whose boundary it is part of
    "n": _Quantity("facet", "two"),
    "oriented_normal": _Quantity("facet"),
    "true_normal": _Quantity("facet"),  # these two come with the points of an entity's own rule
    "true_tangent": _Quantity("edge"),
    "facet_orientation": _Quantity("facet", "two"),  # n is this sign times the oriented normal
    **{f"cell_{name}": _Quantity("cell", "two") for name in ("diameter", "measure", "centroid")},
    **{f"{kind}_centroid": _Quantity(kind, "seam") for kind in ("facet", "edge")},
    **{
        f"{kind}_{n}": _Quantity(kind)
        for kind in ("facet", "edge")
        for n in ("diameter", "measure", "tangent", "plane", "bending")
    },
}
# What is constant on a straight entity, but turns along a curved one.
TURNING = frozenset(
    {"n", "oriented_normal", "conormal"}
    | {f"{kind}_{name}" for kind in ("facet", "edge") for name in ("tangent", "plane", "bending")}
)


@node
class Geometry(Scalar):
    """An entry of a quantity in GEOMETRY. A `tangent` is an orthonormal frame, and `plane` the projector onto it.

    The derivative along axis a of entry b of a tangential gradient g gains the sum of `bending`[a, b, j] * g[j].
    """

    name: str
    index: tuple[int, ...] = ()
    side: int | None = None
    derivative: tuple[int, ...] = ()

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        kind, sides = GEOMETRY[self.name]
        traits = {place for place in PLACES if place == kind}
        if self.name == "x" or self.name.startswith("true_"):
            traits.add(VARYING)
        if self.name == "conormal":
            traits.add(CONORMAL)
        if self.derivative or self.name.endswith("bending"):
            traits.add(CURVATURE)
        if kind and self.name.endswith("plane"):
            traits.add(_ALONG[kind])
        return frozenset(traits | ({_sidedness(self.side)} if sides == "two" else set()))


@node
class DataLeaf(Scalar):
    """A real component of a datum."""

    datum: Datum
    component: int
    derivative: tuple[int, ...] = ()
    side: int | None = None
    location: Location | None = field(default=None, compare=False)

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        traits = [VARYING] * self.datum.varying + [MEMORY] * self.datum.memory
        return frozenset(traits + [RESTRICTED] * (self.side is not None))


def reserved_number(name: str, component: int = 0, shape: tuple[int, ...] = ()) -> DataLeaf:
    """A number that the runtime gives."""
    return DataLeaf(Datum(name, shape, False, None), component)


@node
class Variation(Scalar):
    """A change of a Constant's value on the entity where it is read. It plays the test function in a gradient."""

    of: DataLeaf

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return self.of.traits | {TEST}


@node
class Rate(Scalar):
    """The time derivative of a scalar."""

    operand: Scalar

    role = RATE

    def children(self) -> list[Scalar]:
        return [self.operand]

    def rebuilt(self, children: Sequence) -> Scalar:
        return ZERO if isinstance(children[0], Number) else Rate(children[0])

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited | {RATE}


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
        sides = {_sidedness(self.side)} if self.space.split else set()
        return frozenset({self.role} | sides | _space_traits(self.space, len(self.derivative), self.side))


@node
class Integral(Node):
    """`measure` is dx, dF, ds, dS, dE or dV; with `boundary`, the boundary of each of its entities. No tags means
    everywhere, and with `cell_tags` they choose cells whatever the measure.

    `degree` is the user's choice of rule. `estimate` is the compiler's, when it must outlast differentiation.
    """

    integrand: Scalar
    measure: str
    tags: Tags | None
    degree: int | None
    location: Location | None = field(default=None, compare=False)
    estimate: int | None = None
    boundary: bool = False
    cell_tags: bool = False
    at_states: bool = False  # it takes the rule that all States share, even once it has been differentiated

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
    """On each edge, the polynomial with given end values and given moments up to degree - 2."""

    at_vertices: Scalar
    moments: Scalar
    space: Space
    derivative: tuple[int, ...] = ()
    side: int | None = None

    def children(self) -> list[Scalar]:
        return [self.at_vertices, self.moments]

    def rebuilt(self, children: Sequence) -> Scalar:
        return (
            ZERO if children[0] == children[1] == ZERO else replace(self, at_vertices=children[0], moments=children[1])
        )

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        sides = {_sidedness(self.side)} if UNRESTRICTED in inherited or self.side is not None else set()
        return (inherited - _POINTWISE) | _space_traits(self.space, len(self.derivative), self.side) | sides


POLYNOMIALS = (Argument, Applied, Projected, ContinuousTrace)


def operands(item: Node) -> Sequence[Node]:
    """Children for a traversal that stays at one point: it does not enter local operators."""
    return () if isinstance(item, POLYNOMIALS) else item.children()
