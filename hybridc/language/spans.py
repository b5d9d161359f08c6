"""Spaces that are the image of another under a linear map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from hybridc.language import complex_numbers as c
from hybridc.language import scalars as s
from hybridc.language.degrees import estimate_degree
from hybridc.language.expression import Expr, ExprLike, as_expr, common_domain
from hybridc.language.location import form_error
from hybridc.language.measures import check_place
from hybridc.language.node import walk
from hybridc.language.rewriting import data_names, is_linear, with_leaves
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import Image, Space, real_everywhere, spanned
from hybridc.language.symbols import functions_of
from hybridc.language.terminals import RESTRICTED, SOURCE, UNRESTRICTED, Argument, DataLeaf, Geometry


def Span(space: Space, function: Callable[[Expr], ExprLike]) -> Space:
    """The image of a space under a linear map that gives polynomials. Dependent functions are dropped.

    Args:
        space: a space on cells, facets, edges or vertices. The image has its `on` and `split`.
        function: takes a function of `space`. It may use the position and the geometry of the entity.

    Example:
        `hc.Span(hc.CellSpace(domain, k + 1), hc.grad)`
    """
    if not isinstance(space, Space) or space.kind == "global" or not callable(function):
        raise form_error("Span takes a space on cells, facets, edges or vertices, and a function of its functions.")
    source = real_everywhere(space)
    (argument,) = functions_of(source, SOURCE)
    image = as_expr(function(argument))
    common_domain(image, space)
    if not all(is_linear(entry, SOURCE) for entry in image.entries):
        raise form_error("The function of a Span must be linear in its argument.")
    if not all(map(c.is_real, image.entries)):
        raise form_error("The function of a Span must be real. On a complex domain, its coefficients are complex.")
    others = any(isinstance(n, Argument) and n.role in image.traits - {SOURCE} for n in walk(image.entries))
    if others or data_names(image.entries) or RESTRICTED in image.traits:
        raise form_error("The function of a Span may hold its argument and geometry, but no data or other function.")
    check_place(image.traits, [space.kind], f"in a Span on each {space.kind}")
    entries = tuple(image.entries if space.kind == "cell" else _same_from_every_cell(image, space.kind))
    degrees = [estimate_degree(entry, 0) for entry in entries]
    if not all(degree.exact for degree in degrees):
        raise form_error("The function of a Span must give polynomials.")
    if all(entry == ZERO for entry in entries):
        return replace(spanned(space, 0, image.shape, ()), zero_mean=True)  # the empty space
    highest = 0 if space.kind == "vertex" else max(degree.value for degree in degrees)
    return spanned(space, highest, image.shape, (Image(source, entries),))


def _same_from_every_cell(image: Expr, kind: str) -> list[Scalar]:
    """The outward normal may serve for the oriented one where its sign does not change the span."""

    def with_normal(sign: float) -> list[Scalar]:
        def oriented(leaf: DataLeaf | Geometry) -> Scalar:
            is_normal = isinstance(leaf, Geometry) and leaf.name == "n"
            return s.scale(sign, replace(leaf, name="oriented_normal")) if is_normal else leaf  # type: ignore[arg-type]

        return [with_leaves(entry, oriented) for entry in image.entries]

    entries, flipped = with_normal(1), with_normal(-1)
    is_same = any(all(s.same_value(a, s.scale(sign, b)) for a, b in zip(entries, flipped)) for sign in (1, -1))
    if not is_same or any(UNRESTRICTED in entry.traits for entry in entries):
        raise form_error(
            f"A Span on each {kind} must be the same from every cell. "
            "Leave out the cell's geometry, and use hc.OrientedNormal for the normal."
        )
    return entries
