"""Warn of tags that select nothing, since their conditions and integrals would vanish without a trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import warn

_ENTITIES = {"boundary": "boundary facet", "interior": "interior facet"}
_HINTS = {"boundary": " Interior facets take dS or dF.", "interior": " Boundary facets take ds or dF."}


def warn_of_empty_tags(compiled: Compiled, is_empty: Callable[[Mask], bool]) -> None:
    """`is_empty` judges a mask of one tag by the whole mesh. All ranks call it for the same masks, in one order."""
    conditions = {entry["kernel"]: compiled.fields[entry["field"]].name for entry in compiled.manifest["conditions"]}
    judged: set[Mask] = set()
    for name in sorted(compiled.kernels, key=lambda name: name not in conditions):
        kernel = compiled.kernels[name]
        for mask in (*(kernel.support or ()), *kernel.masks):
            for tag in mask.tags or ():
                own = replace(mask, tags=(tag,))
                # Under dF, dE and dV a tag may be of cells or of facets.
                twins = [replace(own, kind=kind) for kind in ("cell", "facet")] if mask.where == "seen" else [own]
                is_new = twins[0] not in judged
                judged.add(twins[0])
                if is_new and all(map(is_empty, twins)):
                    warn(_message(own, conditions.get(name), is_empty))


def _message(mask: Mask, field: str | None, is_empty: Callable[[Mask], bool]) -> str:
    assert mask.tags is not None
    entity = _ENTITIES.get(mask.where, "cell" if mask.kind == "cell" else "facet")
    effect = f"the Dirichlet condition on {field!r} has no effect" if field else "the integrals are zero"
    if mask.where in _HINTS and not is_empty(replace(mask, where="all")):
        hint = _HINTS[mask.where]
    else:
        hint = " If a rule of coordinates made the tag, allow for rounding, as np.isclose does."
    return f"The tag {mask.tags[0]!r} selects no {entity} of the mesh, so {effect} there.{hint}"
