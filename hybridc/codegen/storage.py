"""Where matrices lie in the workspace."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hybridc.codegen.sizes import Size, extent
from hybridc.ir.matrices import Box, View


@dataclass(frozen=True)
class Place:
    """Entry (i, j) is at buffer + offset + i * down + j * across.

    With a `half` of (sign, bound), only the entries with sign * (j - i) >= bound are needed.
    """

    buffer: str
    offset: Size
    down: Size
    across: Size = Size.of(1)
    half: tuple[int, int] | None = None

    @staticmethod
    def packed(buffer: str, box: Box, offset: Size | int = 0) -> Place:
        width = extent(box[1])
        return Place(buffer, Size.of(offset) - width * box[0].lo - box[1].lo, width)

    def moved(self, down: Size | int, across: Size | int) -> Place:
        return replace(self, offset=self.offset + self.down * down + self.across * across)

    def transposed(self) -> Place:
        half = self.half and (-self.half[0], self.half[1])
        return replace(self, down=self.across, across=self.down, half=half)

    def for_base_of(self, view: View) -> Place:
        """The same memory, indexed like the base of a view that is to be written here."""
        down, across = view.shift
        half = self.half and (self.half[0], self.half[1] - self.half[0] * (across - down))
        place = replace(self.moved(down, across), half=half)
        return place.transposed() if view.transposed else place

    def seen_through(self, view: View) -> Place:
        return (self.transposed() if view.transposed else self).moved(-view.shift[0], -view.shift[1])

    def pointer(self, box: Box) -> str:
        offset = self.moved(box[0].lo, box[1].lo).offset
        return f"{self.buffer} + {offset}" if offset.terms else self.buffer

    def diagonal(self, box: Box) -> str:
        """The templates' way to ask for an upper half."""
        return str(self.half[1] + box[0].lo - box[1].lo) if self.half and self.half[0] > 0 else "HC_FULL"


class Buffers:
    """Buffers, which are used again once their value is dead."""

    def __init__(self) -> None:
        self.sizes: dict[str, Size] = {}
        self._free: list[str] = []

    def take(self, size: Size | int, name: str | None = None) -> str:
        size = Size.of(size)
        fitting = [free for free in self._free if self.sizes[free].covers(size) and name is None]
        if fitting:
            best = min(fitting, key=lambda free: self.sizes[free].typical())
            self._free.remove(best)
            return best
        name = name or f"work{len(self.sizes)}"
        self.sizes[name] = size
        return name

    def release(self, name: str) -> None:
        self._free.insert(0, name)
