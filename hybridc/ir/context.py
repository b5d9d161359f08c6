"""Where an expression is lowered, and its geometry and data there."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hybridc.ir.leaves import (
    Direction,
    DirectionSlope,
    Incidence,
    Member,
    Position,
    Quantity,
    Sample,
    Seam,
    Stored,
    Value,
    memberships,
)
from hybridc.ir.sites import Extent, Mask, Rule, Site
from hybridc.language import scalars as s
from hybridc.language.location import form_error
from hybridc.language.measures import boundary_of, entity_of
from hybridc.language.scalars import Scalar
from hybridc.language.terminals import GEOMETRY, DataLeaf, Geometry, Integral, Integrals


def mask_of(integral: Integral, dim: int) -> Mask | None:
    """The entities that a measure runs over, or None for all."""
    kind, tags = entity_of(integral.measure, dim), None if integral.cell_tags else integral.tags
    where = {"dx": "all", "ds": "boundary", "dS": "interior"}.get(integral.measure, "seen")
    return None if tags is None and where != "boundary" else Mask(kind, tags, where)


@dataclass(frozen=True)
class Context:
    """The entity of integration, the cell that unrestricted functions belong to, and where the value is needed."""

    site: Site
    side: int | None = 0
    mask: Mask | None = None  # of the owner
    within: Mask | None = None  # of cells
    parent: Site | None = None
    guards: tuple[Scalar, ...] = ()  # further conditions, which the runtime need not know

    @property
    def region(self) -> Extent:
        return Extent(self.site, self.parent)

    @property
    def owner(self) -> Site:
        """The entity whose tags count: under a measure of boundaries, the one that is bounded."""
        return self.parent or self.site

    @property
    def site_mask(self) -> Mask | None:
        return self.mask and replace(self.mask, kind=self.site.kind)

    def side_of(self, own: int | None) -> int:
        return own if own is not None else self.side or 0

    def entity(self, kind: str, side: int = 0) -> Site:
        """The entity of a kind that is at hand. Only a cell or a shared facet differs with the side."""
        site = Site("cell") if kind == "cell" else self.site if self.site.kind == kind else self.owner
        return replace(site, side=side) if site.shared or kind == "cell" else site

    def limited_to(self, mask: Mask | None) -> Context:
        if mask is None or mask in (self.mask, self.within):
            return self
        if mask.kind == "cell" and self.within is None:
            return replace(self, within=mask)
        if mask.kind == self.owner.kind != "cell" and self.mask is None:
            return replace(self, mask=mask)
        return replace(self, guards=(*self.guards, Member(self.entity(mask.kind, self.side or 0), mask)))

    def under(self, integral: Integral, dim: int) -> Context:
        """That of an integral over this entity, or over this cell's entities."""
        kind, mask = entity_of(integral.measure, dim), mask_of(integral, dim)
        if self.site.kind == "cell":
            context = replace(self, site=Site(kind, self.site.side), mask=mask)
        else:
            context = self.limited_to(mask)
        context = context.limited_to(Mask("cell", integral.tags) if integral.cell_tags else None)
        if not integral.boundary:
            return context
        return replace(context, site=Site(boundary_of(kind, dim), context.site.side), parent=context.site)

    def rule(self, degree: int, adjustable: bool) -> Rule:
        return Rule(self.site, self.site_mask, degree, adjustable, self.within)

    def conditions(self, with_rule: bool = False) -> list[Scalar]:
        """All that must hold here, less what a loop over the points of a rule checks by itself."""
        if self.parent is None:
            return [*self.guards, *([] if with_rule else memberships(self.site, self.mask, self.within))]
        return [*self.guards, *memberships(self.parent, self.mask, self.within), Incidence(self.site, self.parent)]

    def value_site(self, side: int | None) -> Site:
        """Where a Constant is read."""
        if self.owner.is_loop and self.owner.side != self.side_of(side):
            raise from_the_other_side()
        return self.entity(self.owner.kind, self.side_of(side))


CELL, INTERFACE = Context(Site("cell")), Context(Site("facet", shared=True), None)


def terms_on(host: Context, form: Integrals) -> list[Integral]:
    """The terms that belong to the kernel on CELL, or to that on INTERFACE."""
    return [term for term in form.terms if (term.measure == "dS") == host.site.shared]


def support_of(terms: Iterable[Integral], dim: int) -> tuple[Mask, ...] | None:
    """Masks away from which all terms are zero, or None."""
    masks = dict.fromkeys(mask_of(term, dim) for term in terms)
    return None if None in masks else tuple(filter(None, masks))


def from_the_other_side() -> Exception:
    return form_error(
        'An operator onto edges or vertices cannot take data or cell functions from the "-" side of dS. '
        "Write the term under dF.boundary."
    )


def bound_data(leaf: DataLeaf, context: Context) -> Scalar:
    side, name = context.side if leaf.side is None else leaf.side, leaf.datum.name
    if leaf.datum.memory:
        return Stored(name, leaf.component)
    if leaf.datum.varying:
        return Sample(name, leaf.component, leaf.derivative, side)
    return Value(context.value_site(side), name, leaf.component, context.mask, side is None, context.within)


def bound_geometry(leaf: Geometry, context: Context) -> Scalar:
    side, index = context.side_of(leaf.side), leaf.index
    kind, sides = GEOMETRY[leaf.name]
    if sides == "seam":
        here = Position(*index) if kind is None else Quantity(context.entity(kind, context.site.side), "origin", index)
        return s.add(here, Seam(*index)) if side > context.site.side else here
    if leaf.name == "incidence":
        assert context.parent is not None
        return Incidence(context.site, context.parent)
    if leaf.name.startswith("true_"):
        return DirectionSlope(*index, *leaf.derivative) if leaf.derivative else Direction(*index)
    if kind is None:
        return _conormal(context, side, *index)
    site, name = context.entity(kind, side if sides else context.site.side), leaf.name.removeprefix(f"{kind}_")
    if name == "oriented_normal":
        return _oriented_normal(site, *index)
    if name == "plane" and kind == "edge":
        return s.multiply(*(Quantity(site, "tangent", (0, axis)) for axis in index))
    if name == "plane":
        across = s.multiply(*(Quantity(site, "normal", (axis,)) for axis in index))
        return s.subtract(s.number(index[0] == index[1]), across)
    return Quantity(site, {"n": "normal", "centroid": "origin"}.get(name, name), index)


def _oriented_normal(facet: Site, axis: int) -> Scalar:
    return s.multiply(Quantity(facet, "orientation"), Quantity(facet, "normal", (axis,)))


def _conormal(context: Context, side: int, axis: int) -> Scalar:
    site, parent = context.region
    if parent is None:
        return Quantity(context.entity("facet", side), "normal", (axis,))
    if site.kind == "vertex":
        return s.multiply(Incidence(site, parent), Quantity(parent, "tangent", (0, axis)))
    i, j = (axis + 1) % 3, (axis + 2) % 3  # a facet's loop runs counter-clockwise about its oriented normal
    terms = (s.multiply(Quantity(site, "tangent", (0, a)), _oriented_normal(parent, b)) for a, b in ((i, j), (j, i)))
    return s.multiply(Incidence(site, parent), s.subtract(*terms))
