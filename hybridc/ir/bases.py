"""Polynomials that are linear in some unknowns, and their derivatives, traces and monomial coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from hybridc.ir import algebra as la
from hybridc.ir.matrices import FIRST, Basis, Derivative, Dofs, Identity, Matrix, Span, Trace
from hybridc.ir.sites import Site
from hybridc.language.node import Node, node
from hybridc_runtime import monomials
from hybridc_runtime.entities import entity_dimension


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
        return 0, source.unknown.index, source.site, source.current, source.component
    if isinstance(source, Result):
        return 1, [matrix.digest for _, matrix in source.columns], source.digest
    return (2,)


@dataclass(frozen=True)
class Atom:
    """`matrix` takes the source to coefficients on the cell of side `cell`, or on the entity of integration."""

    source: Source
    matrix: Matrix
    cell: int | None

    @property
    def order(self) -> tuple:
        return self.matrix.digest, -1 if self.cell is None else self.cell


UNIT = Atom(KNOWN, Identity(FIRST), None)


@dataclass(frozen=True)
class Bases:
    """The index arithmetic of the hierarchical bases in one dimension."""

    dim: int

    def up_to(self, site: Site, degree: int) -> Span:
        return Span(0, monomials.count(entity_dimension(site.kind, self.dim), degree))

    def degree(self, site: Site, span: Span) -> int:
        """The degree of the last function in a span."""
        degree = 0
        while self.up_to(site, degree).hi < span.hi and site.kind != "vertex":
            degree += 1
        return degree

    def atom_degree(self, atom: Atom, site: Site) -> int:
        return self.degree(site if atom.cell is None else Site("cell"), atom.matrix.rows)

    def derivative(self, cell: Site, axis: int, coefficients: Matrix) -> Matrix:
        rows = self.up_to(cell, self.degree(cell, coefficients.rows) - 1)
        return la.product(la.window(Derivative(cell, axis), rows, Span(1, coefficients.rows.hi)), coefficients)

    def on_site(self, site: Site, cell: int | None, coefficients: Matrix) -> Matrix:
        """Coefficients in the basis of the entity of integration."""
        if cell is None or site.kind == "cell":
            return coefficients
        rows = self.up_to(site, self.degree(Site("cell"), coefficients.rows))
        return la.product(la.window(Trace(Site(site.kind, cell, site.shared)), rows), coefficients)

    def in_monomials(self, site: Site, coefficients: Matrix) -> Matrix:
        if coefficients.rows.hi <= 1:
            return coefficients
        return la.product(
            la.transpose(la.window(Basis(site), coefficients.rows, Span(0, coefficients.rows.hi))), coefficients
        )
