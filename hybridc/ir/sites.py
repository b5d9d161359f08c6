"""Where a quantity lives, seen from the cell (or the two cells) that a kernel works on."""

from __future__ import annotations

from typing import NamedTuple

from hybridc_runtime.entities import LOOPED_KINDS, Mask, Rule, Site

__all__ = ["Loops", "Mask", "Extent", "Rule", "Site", "loops_of", "once_each"]

Loops = tuple[Site, ...]  # the outermost first


def once_each(kind: str) -> Site:
    """The site for a value that is the same from every cell: a facet is then visited once, not in a loop."""
    return Site(kind, shared=kind == "facet")


_LOOPS = {trait: site for kind in LOOPED_KINDS for site in (Site(kind), Site(kind, 1)) for trait in site.loop_traits}


def loops_of(traits: frozenset[str]) -> Loops:
    """The loops in whose turns a node differs. There are two on the boundary of each facet or edge."""
    return tuple(site for trait, site in _LOOPS.items() if trait in traits)


class Extent(NamedTuple):
    """The entity of integration, and the facet or edge of whose boundary it is taken as a part.

    Cells of one vector differ in which edges bound which facet, so a kernel visits every pair that does in any lane.
    """

    site: Site
    parent: Site | None = None
