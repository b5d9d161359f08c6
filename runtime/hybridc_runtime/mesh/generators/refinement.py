"""Local refinement of polygons.

A cell is judged by its corners and its *spans*, the nearly straight runs between them, so hanging vertices add no
children. A cell without a deep dent is cut at the middles of its long spans; short spans and blunt corners are left
whole, or they would breed ever thinner cells. Any other cell is cut in two along a chord.
"""

from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import (
    best_in_groups,
    cross,
    dot,
    edge_keys,
    first_appearance,
    gather,
    norm,
    offsets_from,
    pair_keys,
    ranges,
    unit,
)
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.cell_data import taken
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.curves import curving
from hybridc_runtime.mesh.generators.chords import best_chords
from hybridc_runtime.mesh.generators.derived import refuse_periodic
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.repairs.construction import assembled
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.tags import Selection, as_selection, select_by_centroid
from hybridc_runtime.ragged import Ragged

STRAIGHT = 1e-5  # radians: a hanging vertex may have been written with few digits
BLUNT = 0.6  # radians: a lesser turn is only a bend in a span
LONG_SPAN = 0.3  # of the cell's longest
SNAP = 0.15  # of a span: a vertex this close to its middle serves as the middle
MOST_CUTS = 8


def refine(mesh: Mesh, marked: Selection | None = None) -> Mesh:
    """Split the marked cells of a 2D mesh: cell numbers, a mask or a predicate of the centroids; by default all.

    Children take their parent's place in the order of cells. Neighbours gain hanging vertices and are not split.

    Args:
        mesh: A 2D mesh.
        marked: The cells to split.
    """
    if mesh.dim != 2:
        raise MeshError("refine needs a 2D mesh")
    refuse_periodic(mesh, "refine")
    if callable(marked):
        marked = select_by_centroid(marked, mesh.cell_centroids, "cell")
    cells = as_selection(True if marked is None else marked, mesh.num_cells, "cell")
    draft, parents = Draft.of(mesh.points, mesh.faces(2, 0), origins=mesh.cell_facets.values), np.arange(mesh.num_cells)
    if len(cells):
        draft, parents = _refined(mesh.skeleton, draft, cells)
    if mesh.curves is not None:
        draft, arcs = curving.on_curves(mesh.curves, draft, np.arange(len(draft.points)) >= len(mesh.points))
    fine = assembled(Mesh, draft, mesh, parents, mesh.facet_tags)
    fine.cell_data.update(taken(mesh.cell_data, parents))
    return fine if mesh.curves is None else curving.with_curves(fine, arcs)


def _refined(mesh: Mesh, draft: Draft, cells: np.ndarray) -> tuple[Draft, np.ndarray]:
    corners, convex, rounded = _corners(mesh, cells)
    groups = []
    draft, middles = _with_middles(mesh, draft, cells[rounded], corners.take(np.flatnonzero(rounded)))
    if not rounded.all():
        draft, halves = _cut_in_two(draft, cells[~rounded])
        groups.append(halves)
    if rounded.any():
        draft, children = _cut_at_middles(mesh, draft, cells[rounded], middles, convex[rounded])
        groups += children
    groups.append(_Children.unchanged(draft, np.delete(np.arange(mesh.num_cells), cells)))
    parents = np.concatenate([group.parents for group in groups])
    order = np.argsort(parents, kind="stable")
    loops = Ragged.concatenate([group.loops for group in groups])
    origins = np.concatenate([group.origins for group in groups])[loops.positions(order)]
    return Draft.of(draft.points, loops.take(order), origins=origins), parents[order]


def _corners(mesh: Mesh, cells: np.ndarray) -> tuple[Ragged, np.ndarray, np.ndarray]:
    """The positions of the corners that end spans; which cells are convex, and which nearly so."""
    loops = mesh.faces(2, 0).take(cells)
    here = gather(mesh.points, loops.values)
    arriving, leaving = here - gather(mesh.points, loops.preceding()), gather(mesh.points, loops.following()) - here
    noise = resolution(here.T)
    perimeters = loops.reduce(np.add, norm(leaving))
    thickness = 2 * mesh.cell_volumes[cells] / perimeters
    too_small = thickness < 1e3 * loops.reduce(np.maximum, noise)
    if too_small.any():
        raise MeshError(f"cell {cells[too_small.argmax()]} is too small to be refined in double precision")
    turns = np.arctan2(cross(arriving, leaving), dot(arriving, leaving))
    is_corner = np.abs(turns) > STRAIGHT + noise / np.minimum(norm(arriving), norm(leaving)).clip(100 * noise)
    is_corner |= (loops.reduce(np.add, is_corner) < 3).repeat(loops.counts)
    dents = -loops.reduce(np.minimum, np.where(is_corner, turns, 0))
    heights = cross(unit(leaving), gather(mesh.cell_centroids, cells.repeat(loops.counts)) - here)
    rounded = (dents <= 0) | ((dents < BLUNT) & (loops.reduce(np.minimum, heights) > 0.1 * thickness))
    # Bends that add up to a real turn, as on a circle, count as corners.
    sharp = is_corner & (np.abs(turns) > BLUNT)
    order = loops.with_values(np.arange(len(turns))).rotated(best_in_groups(np.abs(turns), loops.offsets)).values
    spans = np.cumsum(sharp[order])
    curved = np.abs(np.bincount(spans, (turns * ~sharp)[order]))[spans] > 1.5 * BLUNT
    sharp[order] |= is_corner[order] & curved
    sharp |= is_corner & (loops.reduce(np.add, sharp) < 3).repeat(loops.counts)
    return loops.with_values(mesh.faces(2, 0).positions(cells)).where(sharp), dents <= 0, rounded


def _long_spans(mesh: Mesh, corners: Ragged) -> tuple[Ragged, np.ndarray]:
    """The positions at which the spans to be halved begin, for each cell, and those at which they end."""

    def lengths_of(corners: Ragged) -> np.ndarray:
        vertices = mesh.faces(2, 0).values
        return norm(gather(mesh.points, vertices[corners.following()]) - gather(mesh.points, vertices[corners.values]))

    corners = corners.rotated(best_in_groups(lengths_of(corners), corners.offsets))
    lengths = lengths_of(corners)
    longest = lengths[corners.offsets[:-1]].repeat(corners.counts)
    chosen = lengths >= LONG_SPAN * longest
    strides = -(-corners.reduce(np.add, chosen) // MOST_CUTS)
    ranks = offsets_from(chosen)
    chosen &= (ranks[:-1] - ranks[corners.offsets[:-1]].repeat(corners.counts)) % strides.repeat(corners.counts) == 0
    # A long chain of short spans is cut once too.
    starts = np.flatnonzero(chosen)
    chains = (np.add.reduceat(lengths * ~chosen, starts) >= longest[starts]) & (strides[corners.owners[starts]] == 1)
    chosen[(starts + np.diff(starts, append=len(chosen)) // 2)[chains]] = True
    return corners.where(chosen), corners.following()[chosen]


def _with_middles(mesh: Mesh, draft: Draft, cells: np.ndarray, corners: Ragged) -> tuple[Draft, Ragged]:
    """Give each long span a vertex at or near its middle. Also returns those vertices, for each cell."""
    if not len(cells):
        return draft, corners
    spans, ends = _long_spans(mesh, corners)
    loops, owners = draft.loops, cells[spans.owners]
    steps = (ends - spans.values) % loops.counts[owners]
    sides, offsets = _walk(loops, owners, spans.values, steps), offsets_from(steps)
    start, chord = gather(mesh.points, loops.values[spans.values]), gather(mesh.points, loops.values[ends])
    chord = chord - start
    tails, heads = loops.values[sides], loops.following()[sides]
    scaled = (chord / dot(chord, chord)).repeat(steps, axis=1)
    t0, t1 = (dot(gather(mesh.points, v) - start.repeat(steps, axis=1), scaled) - 0.5 for v in (tails, heads))
    nearest = best_in_groups(-np.abs(t0), offsets)
    middles, new = tails[nearest].astype(np.int64), np.flatnonzero(np.abs(t0[nearest]) > SNAP)

    at = best_in_groups(np.minimum(-t0, t1), offsets)[new]
    facets, fractions = mesh.cell_facets.values[sides[at]], t0[at] / (t0[at] - t1[at])
    fractions = np.where(mesh.cell_facet_signs[sides[at]] > 0, fractions, 1 - fractions)
    # The two cells of a facet share one new vertex if they want nearly the same.
    order = np.argsort(facets, kind="stable")
    new, facets, fractions = new[order], facets[order], fractions[order]
    reach = SNAP * norm(chord)[new] / mesh.facet_areas[facets]
    distinct = np.ones(len(new), bool)
    distinct[1:] = (np.diff(facets) != 0) | (np.abs(np.diff(fractions)) > np.minimum(reach[1:], reach[:-1]))
    numbers = np.cumsum(distinct) - 1
    middles[new] = len(mesh.points) + numbers
    fractions = np.bincount(numbers, fractions) / np.bincount(numbers)
    edges = mesh.facet_vertices.values.reshape(-1, 2)[facets[distinct]]
    a, b = mesh.points[edges.T]
    points = np.vstack([mesh.points, a + fractions[:, None] * (b - a)])
    draft = replace(draft, points=points).with_split_edges(edges, np.arange(len(mesh.points), len(points)), fractions)
    return draft, spans.with_values(middles)


def _walk(loops: Ragged, cells: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The positions passed in going `steps` sides round each cell from its start."""
    first = loops.offsets[cells]
    return first.repeat(steps) + ranges(starts - first, steps) % (loops.offsets[cells + 1] - first).repeat(steps)


def _positions(loops: Ragged, cells: np.ndarray, vertices: Ragged) -> Ragged:
    """Where each cell's loop lists these vertices, in the loop's order."""
    listed = loops.take(cells)
    found = np.isin(pair_keys(listed.owners, listed.values), pair_keys(vertices.owners, vertices.values), kind="sort")
    return listed.with_values(loops.positions(cells)).where(found)


class _Children:
    """Cells whose outlines are made of legs. A leg follows its parent's outline for some steps, or is a new edge."""

    def __init__(self, parents: np.ndarray, loops: Ragged, origins: np.ndarray) -> None:
        self.parents, self.loops, self.origins = parents, loops, origins

    @classmethod
    def unchanged(cls, draft: Draft, cells: np.ndarray) -> "_Children":
        return cls(cells, draft.loops.take(cells), draft.origins[draft.loops.positions(cells)])

    @classmethod
    def from_legs(
        cls,
        draft: Draft,
        parents: np.ndarray,
        nodes: np.ndarray,
        along: bool | list[bool],
        centres: np.ndarray | None = None,
    ) -> "_Children":
        """Row i of `nodes` has the positions at which child i's legs begin; `along` tells those that follow outlines.

        With `centres`, each child ends at that vertex.
        """
        follows = np.broadcast_to(along, nodes.shape)
        steps = np.where(follows, (np.roll(nodes, -1, axis=1) - nodes) % draft.loops.counts[parents, None], 1)
        positions = _walk(draft.loops, parents.repeat(nodes.shape[1]), nodes.ravel(), steps.ravel())
        values, counts = draft.loops.values[positions], steps.sum(axis=1)
        origins = np.where(follows.ravel().repeat(steps.ravel()), draft.origins[positions], -1)
        if centres is not None:
            ends = np.cumsum(counts)
            values, origins, counts = np.insert(values, ends, centres), np.insert(origins, ends, -1), counts + 1
        return cls(parents, Ragged.from_counts(counts, values), origins)


def _cut_at_middles(
    mesh: Mesh, draft: Draft, cells: np.ndarray, middles: Ragged, convex: np.ndarray
) -> tuple[Draft, list[_Children]]:
    """Join two or three middles to one another, and more of them to a centre."""
    cuts = _positions(draft.loops, cells, middles)
    centred = (cuts.counts > 3) | ~convex
    means = middles.reduce(np.add, gather(draft.points, middles.values)) / middles.counts
    centres = np.where(convex[:, None], means.T, mesh.cell_centroids[cells])[centred]
    numbers = len(draft.points) + np.cumsum(centred) - 1
    draft = replace(draft, points=np.vstack([draft.points, centres]))
    nodes, owners = np.column_stack([cuts.values, cuts.following()]), cuts.owners
    spoked, triples = centred[owners], np.flatnonzero(~centred & (cuts.counts == 3))
    return draft, [
        _Children.from_legs(draft, cells[owners[spoked]], nodes[spoked], [True, False], numbers[owners[spoked]]),
        _Children.from_legs(draft, cells[owners[~spoked]], nodes[~spoked], [True, False]),
        _Children.from_legs(draft, cells[triples], cuts.take(triples).values.reshape(-1, 3), False),
    ]


def _cut_in_two(draft: Draft, cells: np.ndarray) -> tuple[Draft, _Children]:
    loops = draft.loops
    nodes = np.column_stack(best_chords(draft.points, loops.take(cells)))
    sides, halved = loops.offsets[cells, None] + nodes // 2, nodes % 2
    edges = np.column_stack([loops.values[sides[halved > 0]], loops.following()[sides[halved > 0]]])
    edges = edges[first_appearance(edge_keys(*edges.T))[1]]
    points = np.vstack([draft.points, draft.points[edges].mean(axis=1)])
    numbered = replace(draft, points=points, origins=np.arange(len(loops.values)))
    split = numbered.with_split_edges(edges, np.arange(len(draft.points), len(points)), np.full(len(edges), 0.5))
    ends = np.searchsorted(split.origins, sides) + halved
    draft = replace(split, origins=draft.origins[split.origins])
    return draft, _Children.from_legs(draft, cells.repeat(2), ends[:, [0, 1, 1, 0]].reshape(-1, 2), [True, False])
