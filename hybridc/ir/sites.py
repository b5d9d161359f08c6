"""Where a quantity lives, seen from the cell (or the two cells) that a kernel works on."""

from __future__ import annotations

from dataclasses import dataclass

from hybridc.language.terminals import Tags
from hybridc_runtime.entities import LOOPED_KINDS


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
        return "shared " * self.shared + self.kind + " of the other cell" * self.side


def once_each(kind: str) -> Site:
    """The site for a value that is the same from every cell: a facet is then visited once, not in a loop."""
    return Site(kind, shared=kind == "facet")


_LOOPS = {trait: site for kind in LOOPED_KINDS for site in (Site(kind), Site(kind, 1)) for trait in site.loop_traits}


def loop_of(traits: frozenset[str]) -> Site | None:
    return next((site for trait, site in _LOOPS.items() if trait in traits), None)


@dataclass(frozen=True)
class Mask:
    """A set of entities. `where` is "all", "boundary" or "interior". Edges and vertices take their facets' tags."""

    kind: str
    tags: Tags | None
    where: str = "all"


@dataclass(frozen=True)
class Rule:
    """A quadrature rule. A solver's quadrature_degree replaces the degree of an `adjustable` one."""

    site: Site
    mask: Mask | None
    degree: int
    adjustable: bool
    within: Mask | None = None  # of cells, besides the mask of entities


@dataclass(frozen=True)
class Context:
    """The entity of integration, the cell that unrestricted functions belong to, and where the value is needed."""

    site: Site
    side: int | None = 0
    mask: Mask | None = None
    within: Mask | None = None  # the cells on which an enclosing integral needs a local operator

    def side_of(self, own: int | None) -> int:
        return own if own is not None else self.side or 0

    def seen_from(self, side: int) -> Site:
        return Site(self.site.kind, side, self.site.shared)
