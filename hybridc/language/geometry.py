"""Positions, directions and sizes. Each function takes the `Domain`."""

from __future__ import annotations

from hybridc.language.expression import Expr
from hybridc.language.spaces import Domain, dimension_of
from hybridc.language.terminals import Geometry


def _name(domain: Domain, name: str) -> str:
    return name.replace("edge", "facet") if dimension_of(domain) == 2 else name


def _size(domain: Domain, name: str) -> Expr:
    return Expr([Geometry(_name(domain, name))], (), domain)


def _vector(domain: Domain, name: str, *row: int) -> Expr:
    name = _name(domain, name)
    return Expr((Geometry(name, (*row, axis)) for axis in range(domain.dim)), (domain.dim,), domain)


def SpatialCoordinate(domain: Domain) -> Expr:
    """The position x. On a periodic seam `x("+")` and `x("-")` differ, and plain x is the first."""
    return _vector(domain, "x")


def FacetNormal(domain: Domain) -> Expr:
    """The unit normal that points out of the cell."""
    return _vector(domain, "n")


def Conormal(domain: Domain) -> Expr:
    """Under `measure.boundary`, the unit vector that lies in the entity and points out of it."""
    return _vector(domain, "conormal")


def OrientedNormal(domain: Domain) -> Expr:
    """A facet's unit normal, the same from both cells."""
    return _vector(domain, "oriented_normal")


def OrientedTangent(domain: Domain) -> Expr:
    """An edge's unit tangent, the same from every cell."""
    return _vector(domain, "edge_tangent", 0)


def CellDiameter(domain: Domain) -> Expr:
    """The largest distance between two vertices of the cell."""
    return _size(domain, "cell_diameter")


def FacetDiameter(domain: Domain) -> Expr:
    """The largest distance between two vertices of the facet."""
    return _size(domain, "facet_diameter")


def CellVolume(domain: Domain) -> Expr:
    """The cell's volume, or in 2D its area."""
    return _size(domain, "cell_measure")


def FacetArea(domain: Domain) -> Expr:
    """The facet's area, or in 2D its length."""
    return _size(domain, "facet_measure")


def EdgeLength(domain: Domain) -> Expr:
    """The edge's length."""
    return _size(domain, "edge_measure")


def CellCentroid(domain: Domain) -> Expr:
    """The cell's centre of mass."""
    return _vector(domain, "cell_centroid")


def FacetCentroid(domain: Domain) -> Expr:
    """The facet's centre of mass."""
    return _vector(domain, "facet_centroid")


def EdgeCentroid(domain: Domain) -> Expr:
    """The edge's midpoint."""
    return _vector(domain, "edge_centroid")
