"""Dirichlet conditions."""

from __future__ import annotations

import numpy as np

from hybridc.language import complex_numbers as c
from hybridc.language.components import components_of
from hybridc.language.expression import Expr, ExprLike, as_expr
from hybridc.language.location import form_error, user_location
from hybridc.language.measures import check_place
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import TagsLike, as_tags
from hybridc.language.symbols import Function
from hybridc.language.terminals import MEMORY, RATE, RESTRICTED, STEP, TEST, TRIAL, Argument, Unknown


class DirichletBC:
    """Fix a facet, edge or vertex field to the L2 projection of a value. Where two conditions meet, the later holds.

    Args:
        field: a trial function, or components of one.
        value: an expression of data and geometry.
        tags: those of the facets on which it holds, interior ones too.
        component: an index or a slice, to fix only part of a vector or tensor.

    Example:
        `hc.DirichletBC(uF, 0, "left", component=0)`
    """

    def __init__(
        self,
        field: Expr,
        value: ExprLike,
        tags: TagsLike = "boundary",
        component: int | slice | tuple[int, ...] | None = None,
    ) -> None:
        self.location = user_location()
        self.tags = as_tags(tags)
        self.unknown = _unknown_of(field)
        space = self.unknown.space
        if space.kind in ("cell", "global"):
            raise form_error(
                f"{self.unknown.name!r} is a {space.kind} field, so it has no boundary values to fix. "
                "Put the condition on a facet field, or impose it weakly with terms under ds."
            )
        value = as_expr(value)
        if component is not None:
            value = value[component] if value.shape == field.shape else value
            field = field[component]
        if value.shape != field.shape and value.entries != (ZERO,):
            raise form_error(f"The boundary value has shape {value.shape}, but the field has shape {field.shape}.")
        if value.traits & {TRIAL, TEST, STEP, RESTRICTED, RATE, MEMORY}:
            raise form_error(
                "A boundary value may hold data and geometry, but no trial or test function, side, Dt or State."
            )
        if value.dim not in (None, field.dim):
            raise form_error("The boundary value and the field are on domains of different dimensions.")
        check_place(value.traits, [space.kind], f"as the boundary value of a {space.kind} field")
        values = Expr(np.broadcast_to(value.array, field.shape).ravel(), field.shape, space.domain).entries
        self.values: dict[int, Scalar] = {}  # by component
        if space.tangential or space.images:
            if not isinstance(field, Function):
                raise form_error(f"The components of {self.unknown.name!r} are not independent. Fix all of it.")
            self.values = dict(enumerate(components_of(space, values) if space.modes else ()))
        else:
            pairs = (
                pair for leaves, entry in zip(field.entries, values) for pair in zip(c.parts(leaves), c.parts(entry))
            )
            self.values = {leaf.component: part for leaf, part in pairs if isinstance(leaf, Argument)}

    def __repr__(self) -> str:
        return f"<DirichletBC on {self.unknown.name!r}, components {list(self.values)}, tags {self.tags}>"


def _unknown_of(field: object) -> Unknown:
    if isinstance(field, Function) and field.role == TRIAL:
        return field.unknown
    entries = [c.parts(entry)[0] for entry in field.entries] if isinstance(field, Expr) else []
    leaves = [e for e in entries if isinstance(e, Argument) and e.role == TRIAL and not e.derivative]
    if len(leaves) != len(entries) or len({leaf.unknown for leaf in leaves}) != 1:
        raise form_error(
            "DirichletBC takes a trial function, or a component of one that is not tangential, as its first argument."
        )
    return leaves[0].unknown
