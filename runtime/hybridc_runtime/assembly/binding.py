"""Match the names given to a solve with the form's Constants and Coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data, bind, bind_state, real_pairs
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.reserved import PATCH_FRAME

Bound = dict[str, Data]


def bind_all(view: MeshView, given: Mapping[str, Any], quadrature_degree: int | None = None) -> Bound:
    compiled, mesh = view.compiled, view.mesh
    check_names(given, compiled.data, "data", "The form")
    missing = [name for name, declared in compiled.data.items() if name not in given and declared.default is None]
    if missing:
        example = f"{missing[0]}=..." if missing[0].isidentifier() else f"**{{{missing[0]!r}: ...}}"
        raise DataError(f"Missing data: {', '.join(map(repr, missing))}. Give each by name, as in solve({example}).")
    values = {name: given.get(name, declared.default) for name, declared in compiled.data.items()}
    bound = {name: bind_one(view, name, value, quadrature_degree) for name, value in values.items()}
    if any(PATCH_FRAME in kernel.data_names for kernel in compiled.kernels.values()):
        bound[PATCH_FRAME] = bind(PATCH_FRAME, view.patch_frames, (mesh.dim + 1, mesh.dim), mesh, varying=False)
    return bound


def bind_one(
    view: MeshView, name: str, value: Any, quadrature_degree: int | None, tags: KnownTags | None = None
) -> Data:
    compiled, (shape, varying, _) = view.compiled, view.compiled.data[name]
    if name in compiled.complex_data:
        value, shape = real_pairs(name, value, shape), (*shape, 2)
    if name in compiled.states:
        degrees = compiled.state_degree(quadrature_degree), compiled.own_degree(quadrature_degree)
        return bind_state(name, value, shape, compiled.state_components[name], view.mesh, *degrees)
    return bind(name, value, shape, view.mesh, varying=varying, tags_of=tags_meant(compiled, name), tags=tags)


@lru_cache(1024)
def tags_meant(compiled: Compiled, name: str) -> str | None:
    """Mesh files number cell and facet groups separately, so where a datum is used tells which a number means."""
    uses = [(use.site, use.mask) for kernel in compiled.kernels.values() for use in kernel.values if use.name == name]
    for kernel in compiled.kernels.values():
        rules = (kernel.rules[rule] for (rule, _), at in kernel.samples.items() if any(n == name for n, _ in at))
        uses += [(rule.site, rule.mask) for rule in rules]
    if any(site.kind == "cell" for site, _ in uses):
        return "cells"
    return "facets" if uses and all(mask is not None for _, mask in uses) else None
