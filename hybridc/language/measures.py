"""Measures, and what may stand under each."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from hybridc.language.expression import ExprLike, as_expr
from hybridc.language.forms import Form, as_form, summed
from hybridc.language.location import form_error, user_location
from hybridc.language.spaces import Tags, TagsLike, as_tags, whole_number
from hybridc.language.terminals import CONORMAL, MEMORY, PLACES, RESTRICTED, UNRESTRICTED, Integral
from hybridc_runtime.quadrature import MAX_DEGREE as MAX_QUADRATURE_DEGREE

_ENTITY_OF_MEASURE = {"dx": "cell", "dF": "facet", "ds": "facet", "dS": "facet", "dE": "edge", "dV": "vertex"}
MEASURE_OF_ENTITY = {"cell": "dx", "facet": "dF", "edge": "dE", "vertex": "dV"}
_ONLY_THERE = {
    "facet": "A facet unknown, a normal or a facet's size exists only on facets. Use dF, ds or dS",
    "edge": "An edge unknown, a tangent or an edge's size exists only on edges. Use dE or dF.boundary",
    "vertex": "A vertex unknown exists only at vertices. Use dV, dE.boundary or hc.continuous_trace",
    CONORMAL: "A conormal exists only on the boundary of an entity. Use a measure such as dF.boundary",
}


def entity_of(measure: str, dim: int) -> str:
    """The kind of entity that a measure runs over. The edges of a polygon are its facets."""
    return "facet" if (measure, dim) == ("dE", 2) else _ENTITY_OF_MEASURE[measure]


def boundary_of(kind: str, dim: int) -> str:
    return {"cell": "facet", "facet": "edge" if dim == 3 else "vertex", "edge": "vertex"}[kind]


def check_place(traits: frozenset[str], places: Collection[str], context: str) -> None:
    """Refuse what has no value at these places: kinds of entities, or CONORMAL."""
    for place in sorted((traits & {*PLACES, CONORMAL}).difference(places)):
        raise form_error(f"{_ONLY_THERE[place]}; it has no value {context}.")


@dataclass(frozen=True)
class Measure:
    """`integrand * measure` is a form. Call a measure to choose tags or a quadrature degree, as in `ds("top")`."""

    name: str
    tags: Tags | None = None
    degree: int | None = None
    of_boundaries: bool = False
    cell_tags: bool = False

    integrates = True
    __array_ufunc__ = None

    def __call__(self, tags: TagsLike | None = None, *more_tags: str | int, degree: int | None = None) -> Measure:
        tags = (*as_tags(tags), *as_tags(more_tags)) if more_tags else tags
        if degree is not None and whole_number(degree, "A quadrature degree") > MAX_QUADRATURE_DEGREE:
            raise form_error(f"Quadrature degree {degree} is beyond the limit of {MAX_QUADRATURE_DEGREE}.")
        chosen = self if tags is None else replace(self, tags=as_tags(tags), cell_tags=False)
        return chosen if degree is None else replace(chosen, degree=int(degree))

    @property
    def boundary(self) -> Measure:
        """The boundary of each entity that this measure runs over, seen from that entity."""
        if self.of_boundaries or self.name == "dV":
            raise form_error(f"{self} has no boundary. For the ends of each edge, use dE.boundary.")
        if self.name == "dx":
            return replace(self, name="dF", cell_tags=self.tags is not None)
        return replace(self, of_boundaries=True)

    def __str__(self) -> str:
        return self.name + ".boundary" * self.of_boundaries

    def __add__(self, other: Measure | Measures) -> Measures:
        return Measures((self,)) + other

    def __mul__(self, other: object) -> Form:
        raise form_error(f"The measure comes last: write integrand * {self}.")

    def __rmul__(self, integrand: ExprLike) -> Form:
        integrand = as_expr(integrand)
        name = "dF" if (self.name, integrand.dim) == ("dE", 2) else self.name
        self._check(integrand.traits, name, integrand.dim or 3)
        options = self.of_boundaries, self.cell_tags, MEMORY in integrand.traits
        like = Integral(integrand.entries[0], name, self.tags, self.degree, user_location(), None, *options)
        return Form((summed([like.rebuilt([e])]) for e in integrand.entries), integrand.shape, integrand.domain)

    def _check(self, traits: frozenset[str], name: str, dim: int) -> None:
        kind = entity_of(name, dim)
        places = {kind, boundary_of(kind, dim), CONORMAL} if self.of_boundaries else {kind}
        check_place(traits, places | ({CONORMAL} if name in ("dF", "ds") else set()), f"under {self}")
        if name == "dS" and UNRESTRICTED in traits:
            raise form_error(
                "Under dS, a cell function, a split function, a normal or a cell's size has a value on each side. "
                'Restrict it with ("+") or ("-"), or use jump or avg.'
            )
        if name != "dS" and RESTRICTED in traits:
            raise form_error(f'jump, avg, ("+") and ("-") need two sides, so they belong under dS, not {self}.')
        if name != "dx" and MEMORY in traits:
            raise form_error(f"A State has values at the points of dx only, not {self}. Use its projection onto cells.")


@dataclass(frozen=True)
class Measures:
    """A sum of measures, as in `f * v * (ds("top") + ds("left"))`."""

    parts: tuple[Measure, ...]

    integrates = True
    __array_ufunc__ = None

    @property
    def boundary(self) -> Measures:
        """The sum of the parts' boundaries."""
        return Measures(tuple(part.boundary for part in self.parts))

    def __add__(self, other: Measure | Measures) -> Measures:
        if not isinstance(other, (Measure, Measures)):
            raise form_error("A measure can be added only to a measure. Is an integrand missing?")
        return Measures(self.parts + ((other,) if isinstance(other, Measure) else other.parts))

    def __rmul__(self, integrand: ExprLike) -> Form:
        return as_form(sum(part.__rmul__(integrand) for part in self.parts))


dx = Measure("dx")
"""Each cell."""
dF = Measure("dF")
"""Each facet of each cell, seen from that cell."""
ds = Measure("ds")
"""The boundary facets."""
dS = Measure("dS")
"""The interior and periodic facets, once each."""
dE = Measure("dE")
"""Each edge of each cell; in 2D this is `dF`."""
dV = Measure("dV")
"""Each vertex of each cell, as a sum of values."""
