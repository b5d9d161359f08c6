"""Kinds and sets of mesh entities, as the compiler and the runtime both name them."""

from __future__ import annotations

from dataclasses import dataclass

Tag = str | int  # names a set of cells or of facets
LOOPED_KINDS = ("facet", "edge", "vertex")  # a cell has several of each; in the order of the kernels' hc_kind


def entity_dimension(kind: str, dim: int) -> int:
    return {"global": dim, "cell": dim, "facet": dim - 1, "edge": 1, "vertex": 0}[kind]


@dataclass(frozen=True, order=True)
class Site:
    """A cell, or each of its facets, edges or vertices. `shared` is the one facet between the two sides."""

    kind: str
    side: int = 0
    shared: bool = False

    @property
    def is_loop(self) -> bool:
        return self.kind in LOOPED_KINDS and not self.shared

    @property
    def loop_traits(self) -> frozenset[str]:
        """Nodes that differ from one turn of this site's loop to the next carry this trait."""
        return frozenset([f"each {self.kind} {self.side}"] * self.is_loop)

    def __str__(self) -> str:
        return "other " * self.side + "shared " * self.shared + self.kind


@dataclass(frozen=True)
class Mask:
    """A set of entities. `where` is "all", "boundary" or "interior". Edges and vertices take their facets' tags."""

    kind: str
    tags: tuple[str | int, ...] | None
    where: str = "all"


@dataclass(frozen=True)
class Rule:
    """A quadrature rule. A solver's quadrature_degree replaces the degree of an `adjustable` one."""

    site: Site
    mask: Mask | None
    degree: int
    adjustable: bool
    within: Mask | None = None  # of cells, besides the mask of entities
