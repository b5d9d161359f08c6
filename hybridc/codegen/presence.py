"""Fields that live on some tags only. A group of cells that lacks one has no room for it and skips its work."""

from __future__ import annotations

from collections.abc import Iterable

from hybridc.codegen.sizes import Size, extent
from hybridc.ir.matrices import Dofs
from hybridc.language.terminals import Unknown

Flags = frozenset[str]  # C variables that must all be 1


class Presence:
    def __init__(self, layout: Iterable[Dofs]) -> None:
        self._flags: dict[tuple, str] = {}
        self.definitions: dict[str, str] = {}
        for dofs in layout:
            if isinstance(dofs.unknown, Unknown) and dofs.unknown.space.on and _key(dofs) not in self._flags:
                index, side = dofs.unknown.index, dofs.site.side
                name = self._flags[_key(dofs)] = "other_" * side + f"has_field_{index}"
                self.definitions[name] = f"const int {name} = call->group->present[{side}] >> {index} & 1;"

    def flags(self, *blocks: Dofs) -> Flags:
        return frozenset(self._flags[_key(dofs)] for dofs in blocks if _key(dofs) in self._flags)

    def size(self, dofs: Dofs) -> Size:
        return extent(dofs.span) * next(iter(self.flags(dofs)), 1)


def _key(dofs: Dofs) -> tuple:
    """Fields on the same entities come and go together."""
    space = dofs.unknown.space if isinstance(dofs.unknown, Unknown) else None
    return (space.kind, space.on, dofs.site.side) if space else ()


def any_of(alternatives: Iterable[Flags]) -> str:
    """The C condition that one of them holds, or "" if that is always so."""
    distinct = set(alternatives)
    weakest = sorted(sorted(flags) for flags in distinct if not any(other < flags for other in distinct))
    return " || ".join(
        " && ".join(flags).join("()" if len(flags) > 1 < len(weakest) else ("", "")) for flags in weakest
    )
