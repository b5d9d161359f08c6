"""Which faces lie around which."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import edge_keys, first_appearance
from hybridc_runtime.ragged import Ragged


def cells_of_facets(cell_facets: Ragged, num_facets: int) -> np.ndarray:
    """The lower and the higher cell of each facet, with -1 for the second on the boundary."""
    owners = cell_facets.owners
    cells = np.full((2, num_facets), -1, np.int32)
    np.maximum.at(cells[1], cell_facets.values, owners)
    cells[0] = cells[1]
    np.minimum.at(cells[0], cell_facets.values, owners)
    cells[1, cells[0] == cells[1]] = -1
    return cells.T


def edges_of_loops(loops: Ragged) -> tuple[Ragged, Ragged]:
    """The vertices of each distinct edge, and the edges of each loop; edge i joins the loop's vertices i and i + 1."""
    tails, heads = loops.values, loops.following()
    labels, first = first_appearance(edge_keys(tails, heads))
    return Ragged.from_lists(np.column_stack([tails[first], heads[first]])), loops.with_values(labels)


def composed(outer: Ragged, inner: Ragged) -> Ragged:
    """For each row of `outer`, the distinct values of the `inner` rows it lists, in ascending order."""
    expanded = inner.take(outer.values)
    return Ragged(expanded.offsets[outer.offsets], expanded.values).distinct()
