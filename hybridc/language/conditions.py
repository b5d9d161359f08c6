"""Dirichlet conditions."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc.language.expression import Expr, as_expr
from hybridc.language.forms import as_tags, check_place
from hybridc.language.location import form_error, user_location
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.symbols import Function
from hybridc.language.terminals import RESTRICTED, STEP, TEST, TRIAL, Argument


class DirichletBC:
    """Fix a facet, edge or vertex field to the L2 projection of `value` on the tagged facets.

    Where two conditions meet, the later one holds.
    """

    def __init__(self, field: Any, value: Any, tags: Any = "boundary", component: Any = None) -> None:
        self.location = user_location()
        self.tags = as_tags(tags)
        leaves = _trial_components(field)
        self.unknown = field.unknown if isinstance(field, Function) else leaves[0].unknown
        kind = self.unknown.space.kind
        if kind in ("cell", "global"):
            raise form_error(
                f"{self.unknown.name!r} is a {kind} field, so it has no boundary values to fix. "
                "Put the condition on a facet field, or impose it weakly with terms under ds."
            )
        value = as_expr(value)
        if component is not None:
            value = value[component] if value.shape == field.shape else value
            field = field[component]
        if value.shape != field.shape and value.entries != (ZERO,):
            raise form_error(f"The boundary value has shape {value.shape}, but the field has shape {field.shape}.")
        if value.traits & {TRIAL, TEST, STEP, RESTRICTED}:
            raise form_error("A boundary value may hold data and geometry, but no trial or test function and no side.")
        if value.dim not in (None, field.dim):
            raise form_error("The boundary value and the field are on domains of different dimensions.")
        check_place(value.traits, kind, f"as the boundary value of a {kind} field")
        values = np.broadcast_to(value.array, field.shape).ravel()
        self.values: dict[int, Scalar] = {
            leaf.component: entry for leaf, entry in zip(field.entries, values) if isinstance(leaf, Argument)
        }

    def __repr__(self) -> str:
        return f"<DirichletBC on {self.unknown.name!r}, components {list(self.values)}, tags {self.tags}>"


def _trial_components(field: Any) -> list[Argument]:
    if isinstance(field, Function) and field.role == TRIAL:
        return [leaf for leaf in field.entries if isinstance(leaf, Argument)]
    entries = field.entries if isinstance(field, Expr) else ()
    leaves = [e for e in entries if isinstance(e, Argument) and e.role == TRIAL and not e.derivative]
    if len(leaves) != len(entries) or len({leaf.unknown for leaf in leaves}) != 1:
        raise form_error("DirichletBC takes a trial function, or a component of one, as its first argument.")
    return leaves
