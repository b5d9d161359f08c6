"""Where a quantity lives, seen from the cell (or the two cells) that a kernel works on."""

from __future__ import annotations

from dataclasses import dataclass

from hybridc_runtime.entities import LOOPED_KINDS, Mask, Rule, Site

__all__ = ["Context", "Mask", "Rule", "Site", "loop_of", "once_each"]


def once_each(kind: str) -> Site:
    """The site for a value that is the same from every cell: a facet is then visited once, not in a loop."""
    return Site(kind, shared=kind == "facet")


_LOOPS = {trait: site for kind in LOOPED_KINDS for site in (Site(kind), Site(kind, 1)) for trait in site.loop_traits}


def loop_of(traits: frozenset[str]) -> Site | None:
    return next((site for trait, site in _LOOPS.items() if trait in traits), None)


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
