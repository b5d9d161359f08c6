"""Whole numbers that depend on counts known only at run time, such as 6 + 2 * facets."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from hybridc.ir.matrices import Interval
from hybridc.ir.sites import Site

PLURALS = {"facet": "facets", "edge": "edges", "vertex": "vertices"}


@dataclass(frozen=True)
class Size:
    """A polynomial: each term is the names that it multiplies, and a factor."""

    terms: tuple[tuple[tuple[str, ...], float], ...] = ()

    @staticmethod
    def of(value: Size | float | str) -> Size:
        if isinstance(value, Size):
            return value
        return _collected([((value,), 1)] if isinstance(value, str) else [((), value)])

    def __add__(self, other: Size | float) -> Size:
        return _collected(self.terms + Size.of(other).terms)

    __radd__ = __add__

    def __mul__(self, other: Size | float | str) -> Size:
        return _collected((tuple(sorted(a + b)), x * y) for a, x in self.terms for b, y in Size.of(other).terms)

    __rmul__ = __mul__

    def __sub__(self, other: Size | float) -> Size:
        return self + Size.of(other) * -1

    @property
    def constant(self) -> int | None:
        return None if any(names for names, _ in self.terms) else int(sum(factor for _, factor in self.terms))

    def covers(self, other: Size) -> bool:
        return all(factor >= 0 for _, factor in (self - other).terms)

    def typical(self) -> float:
        """The value on a cell with six of everything, to compare costs."""
        return sum(factor * 6 ** len(names) for names, factor in self.terms)

    def __str__(self) -> str:
        parts = [" * ".join([str(f)] * (f != 1 or not names) + list(names)) for names, f in self.terms]
        return " + ".join(parts).replace("+ -", "- ") or "0"


def _collected(terms: Iterable[tuple[tuple[str, ...], float]]) -> Size:
    factors: dict[tuple[str, ...], float] = {}
    for names, factor in terms:
        factors[names] = factors.get(names, 0) + factor
    return Size(tuple(sorted((names, factor) for names, factor in factors.items() if factor)))


def count_of(site: Site | None) -> Size:
    """How many turns a site's loop makes."""
    return Size.of("other_" * site.side + PLURALS[site.kind] if site and site.is_loop else 1)


def extent(span: Interval) -> Size:
    return count_of(span.per) * len(span)
