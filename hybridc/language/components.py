"""Between the entries of a tensor and the real polynomials that make up a function of a space."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hybridc.language import complex_numbers as c
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import Space
from hybridc.language.terminals import Geometry


def _tangents(space: Space) -> list[list[Scalar]]:
    count = space.components // space.parts
    return [[Geometry(f"{space.kind}_tangent", (i, j)) for j in range(space.dim)] for i in range(count)]


def entries_of(space: Space, components: Sequence[Scalar], senses: Iterable[str] = ()) -> list[Scalar]:
    """The flattened tensor with these components."""
    if not space.modes:
        return [ZERO] * len(space.component_map)
    if space.parts > 1:
        senses = tuple(senses)
        components = [c.pair(real, imaginary, senses) for real, imaginary in zip(components[::2], components[1::2])]
    if space.tangential:
        return [c.add(*map(c.multiply, components, axis)) for axis in zip(*_tangents(space))]
    return [components[component // space.parts] for component in space.component_map]


def components_of(space: Space, entries: Sequence[Scalar]) -> list[Scalar]:
    """The reverse. Of a vector that is not tangential, the tangential part is taken."""
    if space.tangential:
        entries = [c.add(*map(c.multiply, entries, tangent)) for tangent in _tangents(space)]
    else:
        entries = [entries[space.component_map.index(first)] for first in range(0, space.components, space.parts)]
    return [part for entry in entries for part in c.parts(entry)[: space.parts]]
