"""Find on a sample cell what cancels on every cell, as terms do by the divergence theorem.

Leaving it out saves work, and leaves exact zeros where solvers could take rounding errors for small pivots.
"""

from __future__ import annotations

import numpy as np

from hybridc.ir import algebra as la
from hybridc.ir.leaves import Incidence, Member
from hybridc.ir.matrices import NOTHING, Dofs, Interval, Matrix, Moments
from hybridc.ir.sample_cell import SampleCell
from hybridc.ir.sites import loops_of
from hybridc.language.node import Node, walk
from hybridc.language.scalars import Number, Sum


def _misleads_sample(item: Node) -> bool:
    """The sample has neither the mesh's tags nor the kernel's rules, and its facets are triangles. Its data and lengths
    are near 1, so an extreme number that real ones make up for would hide a term among the rounding errors."""
    if isinstance(item, (Sum, Number)):
        numbers = [item.value] if isinstance(item, Number) else [item.constant, *(weight for _, weight in item.terms)]
        return any(number and not 1e-3 < abs(number) < 1e3 for number in numbers)
    return isinstance(item, (Member, Moments, Incidence))


def trimmed(cell: SampleCell, matrix: Matrix) -> Matrix:
    """The matrix without its outer columns that cancel."""
    if not matrix or cell.bases.curved or loops_of(matrix.traits) or any(map(_misleads_sample, walk([matrix]))):
        return matrix
    alive = matrix.columns.lo + np.flatnonzero(cell.value(matrix, *matrix.box).any(axis=0))
    if not len(alive):
        return NOTHING
    return la.window(matrix, None, Interval(int(alive[0]), int(alive[-1]) + 1))


def without_cancelled_couplings(
    cell: SampleCell, blocks: dict[tuple[Dofs, Dofs], Matrix]
) -> dict[tuple[Dofs, Dofs], Matrix]:
    """Looks at the blocks of multipliers alone, whose diagonal must stay zero through condensation."""
    return {
        (a, b): block
        for (a, b), block in blocks.items()
        if ((a, a) in blocks and (b, b) in blocks) or trimmed(cell, block)
    }
