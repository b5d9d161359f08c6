"""The compiler's count of a kernel's operations, evaluated for a group."""

from __future__ import annotations

import math

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.inputs import Inputs

_COUNTS = {
    prefix + name: (side, kind)
    for side, prefix in enumerate(("", "other_"))
    for kind, name in enumerate(("facets", "edges", "vertices"))
}


def flops_per_item(inputs: Inputs, group: Group) -> float:
    """Where the entities of a group differ in their number of simplices, the largest counts."""

    def value(name: str) -> int:
        if name in _COUNTS:
            return group.counts[_COUNTS[name][0]][_COUNTS[name][1]]
        return inputs.points_per_entity(int(name.removeprefix("points_")), group)

    return sum(factor * math.prod(map(value, names)) for names, factor in inputs.kernel.flops)
