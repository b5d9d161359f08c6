"""Which faces lie around which."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime.arrays import dot, edge_keys, first_appearance
from hybridc_runtime.ragged import Ragged

if TYPE_CHECKING:
    from hybridc_runtime.mesh.core import Mesh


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


def faces_around(mesh: Mesh, d: int, s: int) -> dict[tuple[int, int], Ragged]:
    """The table (d, s), with any other that comes out of the same work."""
    if d == s:
        return {(d, s): Ragged.from_lists(np.arange(mesh.num_faces(d))[:, None])}
    if d < s:
        return {(d, s): mesh.faces(s, d).transposed(mesh.num_faces(d))}
    if mesh.dim == 2:
        tails = mesh.facet_vertices.values[2 * mesh.cell_facets.values.astype(np.int64) + (mesh.cell_facet_signs < 0)]
        return {(2, 0): mesh.cell_facets.with_values(tails)}
    if d == 3:
        return {(d, s): composed(mesh.cell_facets, mesh.faces(2, s))}
    edges, facet_edges = edges_of_loops(mesh.facet_vertices)
    representatives = mesh.identified(1)
    if representatives is not None:
        tangents = (mesh.points[edges.values[1::2]] - mesh.points[edges.values[::2]]).T
        edges = edges.reversed(dot(tangents, tangents[:, representatives]) < 0)
    return {(1, 0): edges, (2, 1): facet_edges}
