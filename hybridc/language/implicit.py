"""Scalars that a kernel finds by a small solve at each point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from hybridc.language import scalars as s
from hybridc.language.node import Node, node
from hybridc.language.scalars import ONE, Scalar
from hybridc.language.terminals import ROOT

_ROLE = "root variable "


def variable_role(level: int) -> str:
    """Each level of nested roots has its own variables."""
    return f"{_ROLE}{level}"


def variable_roles(item: Node) -> set[str]:
    return {trait for trait in item.traits if trait.startswith(_ROLE)}


@node
class Variable(Scalar):
    """An unknown of a `RootSystem`."""

    role: str
    index: int

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return frozenset([self.role])


@node
class RootSystem(Scalar):
    """The values of the variables of a role at which all equations vanish, or NaN if Newton's method fails."""

    role: str
    equations: tuple[Scalar, ...]
    guess: tuple[Scalar, ...]

    @property
    def variables(self) -> list[Variable]:
        return [Variable(self.role, index) for index in range(len(self.guess))]

    def children(self) -> tuple[Scalar, ...]:
        return self.equations + self.guess

    def rebuilt(self, children: Sequence) -> Scalar:
        return replace(self, equations=tuple(children[: len(self.guess)]), guess=tuple(children[len(self.guess) :]))

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return (inherited - {self.role}) | {ROOT}


@node
class Inverse(Scalar):
    """The inverse of a square matrix, both by rows."""

    entries: tuple[Scalar, ...]

    def children(self) -> tuple[Scalar, ...]:
        return self.entries

    def rebuilt(self, children: Sequence) -> Scalar:
        return Inverse(tuple(children))

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited | {ROOT}


@node
class RootPart(Scalar):
    """One number of a `RootSystem` or an `Inverse`."""

    whole: Scalar
    index: int

    def children(self) -> list[Scalar]:
        return [self.whole]

    def rebuilt(self, children: Sequence) -> Scalar:
        return RootPart(children[0], self.index)


def inverted(entries: Sequence[Scalar]) -> list[Scalar]:
    if len(entries) == 1:
        return [s.divide(ONE, entries[0])]
    whole = Inverse(tuple(entries))
    return [RootPart(whole, index) for index in range(len(entries))]
