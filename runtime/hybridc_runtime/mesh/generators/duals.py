"""The centroid dual of a plane mesh."""

import numpy as np

from hybridc_runtime.arrays import best_in_groups, cross, dot, gather, offsets_from, unit
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.cell_data import alike, taken
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.curves import curving
from hybridc_runtime.mesh.generators.boxes import unit_square
from hybridc_runtime.mesh.generators.derived import refuse_periodic, walls
from hybridc_runtime.mesh.repairs.construction import assembled, mended
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.ragged import Ragged


def voronoi_square(n: int) -> Mesh:
    """The centroid dual of `unit_square(n)`: (n + 1)^2 cells, hexagons in the interior.

    Args:
        n: The number of squares along each side.
    """
    return dual(unit_square(n))


def dual(mesh: Mesh) -> Mesh:
    """One cell around each vertex of a 2D mesh, through the centroids of the cells that meet there.

    Cells stop at the boundary, at tagged facets and between differently tagged cells, so each tag keeps its region.
    Curved facets are halved, and keep their curves.

    Args:
        mesh: A 2D mesh.
    """
    if mesh.dim != 2:
        raise MeshError("dual needs a 2D mesh")
    refuse_periodic(mesh, "dual")
    draft, parents, is_midpoint = _dual_draft(mesh)
    if mesh.curves is not None:
        draft, arcs = curving.on_curves(mesh.curves, draft, is_midpoint)
    if mesh.curves is not None or (mesh.cell_facets.counts != 3).any():
        try:
            draft = mended(Mesh, draft, repair=False)[0]
        except MeshError as error:
            raise MeshError(f"this mesh has no centroid dual, as its cells are far from convex: {error}") from None
    result = assembled(Mesh, draft, mesh, parents, mesh.facet_tags)
    merged = mesh.facet_cells[~walls(mesh)].T
    result.cell_data.update(taken(alike(mesh.cell_data, *merged), parents))
    return result if mesh.curves is None else curving.with_curves(result, arcs)


def _dual_draft(mesh: Mesh) -> tuple[Draft, np.ndarray, np.ndarray]:
    """The dual cells, for each a cell of the mesh that it overlaps, and which of their points are middles of facets.

    Corner c of a cell stands at the tail of its side c. Going counter-clockwise round a vertex, one enters a corner
    across the side that leaves the vertex, and goes on across the side that arrives at it.
    """
    loops, facets = mesh.faces(2, 0), mesh.cell_facets.values
    corners = np.arange(len(facets), dtype=np.int32)
    arriving = loops.preceding(corners)
    is_wall = walls(mesh)
    opens = is_wall[facets]
    opens[_cuts_behind_tips(mesh, opens)] = True
    across = np.bincount(facets, corners)[facets[arriving]].astype(np.int64) - arriving
    closes = is_wall[facets[arriving]] | opens[across]
    fans = Ragged.from_chains(_first_corners(loops.values, opens), np.where(closes, -1, across))

    bent = _missed_by_dual_edges(mesh)
    bent[facets[opens]] = True
    midpoints = mesh.num_cells + np.cumsum(bent) - 1
    kept = np.zeros(len(mesh.points), bool)
    kept[loops.values[opens]] = True
    own_vertices = mesh.num_cells + bent.sum() + np.cumsum(kept) - 1
    points = np.vstack([mesh.cell_centroids, mesh.facet_centroids[bent], mesh.points[kept]])
    is_midpoint = np.repeat([False, True, False], [mesh.num_cells, bent.sum(), kept.sum()])

    # Each corner gives up to four vertices: its own, a midpoint, its cell's centroid and another midpoint.
    order = fans.values
    opens, closes, leaving = opens[order], closes[order], facets[order]
    bends, last_facets = bent[leaving], facets[arriving[order[closes]]]
    slots = offsets_from(opens.astype(np.int8) + bends + 1 + closes)
    values, origins = np.empty(slots[-1], np.int32), np.full(slots[-1], -1, np.int32)
    values[slots[:-1][opens]], origins[slots[:-1][opens]] = own_vertices[loops.values[order[opens]]], leaving[opens]
    values[slots[:-1][bends] + opens[bends]] = midpoints[leaving[bends]]
    values[slots[1:] - 1 - closes] = cells = loops.owners[order]
    values[slots[1:][closes] - 1], origins[slots[1:][closes] - 1] = midpoints[last_facets], last_facets
    return Draft.of(points, Ragged(slots[fans.offsets], values), origins=origins), cells[fans.offsets[:-1]], is_midpoint


def _first_corners(vertices: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Where each dual cell begins, by vertex: at each corner behind a wall, or at the first corner if there is none."""
    first = np.full(vertices.max() + 1, len(vertices))
    np.minimum.at(first, vertices, np.arange(len(vertices)))
    first[vertices[opens]] = -1
    starts = np.concatenate([first[first >= 0], np.flatnonzero(opens)])
    return starts[np.argsort(vertices[starts], kind="stable")]


def _cuts_behind_tips(mesh: Mesh, opens: np.ndarray) -> np.ndarray:
    """Where a wall ends inside the mesh, the side that best continues it: no cell may lie on both sides of a facet."""
    loops = mesh.faces(2, 0)
    tips = np.bincount(loops.values[opens], minlength=len(mesh.points)) == 1
    tips[mesh.facet_vertices.take(mesh.facets_tagged("boundary")).values] = False
    around = np.flatnonzero(tips[loops.values])
    if not len(around):
        return around
    around = around[np.argsort(loops.values[around], kind="stable")]
    counts = np.unique(loops.values[around], return_counts=True)[1]
    directions = unit(gather(mesh.points, loops.following()[around]) - gather(mesh.points, loops.values[around]))
    scores = -dot(directions, directions[:, opens[around]].repeat(counts, axis=1))
    return around[best_in_groups(scores, offsets_from(counts))]


def _missed_by_dual_edges(mesh: Mesh) -> np.ndarray:
    """The facets that the segment between their cells' centroids does not cross. There it bends at the midpoint."""
    missed = np.zeros(mesh.num_facets, bool)
    for facets, positions in mesh.facet_vertices.blocks():
        start, end = (gather(mesh.cell_centroids, cells) for cells in mesh.facet_cells[facets].T)
        a, b = (cross(end - start, gather(mesh.points, v) - start) for v in mesh.facet_vertices.values[positions])
        missed[facets] = np.abs(a + b) > 0.9 * np.abs(a - b)
    return missed
