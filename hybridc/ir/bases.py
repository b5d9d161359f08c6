"""Polynomials that are linear in some unknowns, and their derivatives, traces and monomial coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from hybridc.ir import algebra as la
from hybridc.ir.context import from_the_other_side
from hybridc.ir.matrices import FIRST, Basis, Derivative, Dofs, Identity, Interval, Matrix, Trace
from hybridc.ir.sites import Extent, Site
from hybridc.language.node import Node, node
from hybridc_runtime import monomials
from hybridc_runtime.entities import entity_dimension

# On a smooth curved facet a cell's polynomial is no polynomial of the chord, but each further degree gains a power of
# the curvature times h. With two, the error is far below that of any method.
_DEGREES_FOR_CURVATURE = 2


@node
class Known(Node):
    """The source of known polynomials: a single column, with no unknown behind it."""


KNOWN = Known()


@node
class Result(Node):
    """The coefficients of a local operator's result, as one matrix for each set of unknowns.

    Forms are first built on these few coefficients and only then carried to the unknowns, which are many.
    """

    columns: tuple[tuple[Dofs, Matrix], ...]


Source = Dofs | Result | Known


def source_order(source: Source) -> tuple:
    """An order that treats all components alike, so that their equal blocks become one node."""
    if isinstance(source, Dofs):
        return (
            0,
            getattr(source.unknown, "index", -1),
            source.site,
            source.current,
            source.component,
            source.unknown.name,
        )
    if isinstance(source, Result):
        return 1, [matrix.digest for _, matrix in source.columns], source.digest
    return (2,)


@dataclass(frozen=True)
class Atom:
    """`matrix` takes the source to coefficients on its `home`, or on the entity of integration."""

    source: Source
    matrix: Matrix
    home: Site | None

    @property
    def order(self) -> tuple:
        return self.matrix.digest, (self.home.side, self.home.kind) if self.home else ()


UNIT = Atom(KNOWN, Identity(FIRST), None)


@dataclass(frozen=True)
class Bases:
    """The index arithmetic of the hierarchical bases in one dimension."""

    dim: int
    curved: bool = False

    def up_to(self, site: Site, degree: int) -> Interval:
        return Interval(0, monomials.count(entity_dimension(site.kind, self.dim), degree))

    def degree(self, site: Site, span: Interval) -> int:
        """The degree of the last function in a span."""
        degree = 0
        while self.up_to(site, degree).hi < span.hi and site.kind != "vertex":
            degree += 1
        return degree

    def derivative(self, site: Site, axis: int, coefficients: Matrix) -> Matrix:
        rows = self.up_to(site, self.degree(site, coefficients.rows) - 1)
        return la.product(la.window(Derivative(site, axis), rows, Interval(1, coefficients.rows.hi)), coefficients)

    def on_site(self, region: Extent, home: Site | None, coefficients: Matrix) -> Matrix:
        """Coefficients in the basis of the entity of integration."""
        site, parent = region
        if home is None or site.kind == home.kind or coefficients.rows.hi <= 1:
            return coefficients
        if site.is_loop and home.side != site.side:  # the cells meet in the shared facet, also across a periodic seam
            if parent is None:
                raise from_the_other_side()
            return self.on_site(region, parent, self.on_site(Extent(parent), home, coefficients))
        rows = self.up_to(site, self.degree(home, coefficients.rows) + _DEGREES_FOR_CURVATURE * self.curved)
        return la.product(la.window(Trace(Site(site.kind, home.side, site.shared), home), rows), coefficients)

    def in_monomials(self, site: Site, coefficients: Matrix) -> Matrix:
        if coefficients.rows.hi <= 1:
            return coefficients
        return la.product(
            la.transpose(la.window(Basis(site), coefficients.rows, Interval(0, coefficients.rows.hi))), coefficients
        )
