"""Merge groups of cells into larger, generally non-convex cells."""

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.arrays import (
    as_indices,
    best_in_groups,
    components,
    first_appearance,
    offsets_from,
    pair_keys,
    sorted_unique,
)
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.mesh.cell_data import alike, taken
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.curves.shapes import attached
from hybridc_runtime.mesh.generators.boxes import positive_count
from hybridc_runtime.mesh.generators.derived import interfaces, refuse_periodic, tagged_facets, walls
from hybridc_runtime.mesh.geometry.measures import bounding_boxes
from hybridc_runtime.mesh.repairs.construction import assembled
from hybridc_runtime.mesh.repairs.draft import Draft, counted
from hybridc_runtime.mesh.repairs.stitching import first_equal_points
from hybridc_runtime.ragged import Ragged


def agglomerate(mesh: Mesh, parts: int | ArrayLike) -> Mesh:
    """Merge cells. `parts` is the number of cells wanted, or for each cell the number of its part.

    Cells with different tags are never merged, nor, given a number, cells on either side of a tagged facet.
    A part that is disconnected, or in 2D has a hole, is split; given a partition, the extra cells come last.
    The facets between parts stay as they are.

    Args:
        mesh: The fine mesh.
        parts: A count, or an array with an entry for each cell.
    """
    refuse_periodic(mesh, "agglomerate")
    inner = mesh.facet_cells[:, 1] >= 0
    if np.ndim(parts) == 0:
        count = positive_count(parts, "the number of parts")
        if count > mesh.num_cells:
            raise MeshError(f"{mesh.num_cells} cells cannot be merged into {count}")
        apart = walls(mesh)
        links = mesh.facet_cells[inner & ~apart].T
        labels = _valid(mesh, _partition(mesh, links, count), links, mesh.facet_cells[inner & apart].T)
    else:
        given = as_indices(parts, "part numbers")
        if given.shape != (mesh.num_cells,):
            raise MeshError(f"a partition needs one number for each of the {mesh.num_cells} cells, not {given.shape}")
        links = mesh.facet_cells[inner & ~interfaces(mesh)].T
        labels = _in_given_order(_valid(mesh, _pieces(given, links), links, links[:, :0]), given)
        count = len(sorted_unique(given))
    members = Ragged.from_pairs(labels, np.arange(mesh.num_cells), labels.max() + 1)
    if len(members) > count:
        warn(f"agglomerate made {len(members)} cells, not {count}: a cell cannot span tags, be in pieces or be a ring")
    swallowed = inner & tagged_facets(mesh) & (labels[mesh.facet_cells[:, 0]] == labels[mesh.facet_cells[:, 1]])
    if swallowed.any():
        warn(f"{counted(int(swallowed.sum()), 'tagged facet')} fell inside a merged cell and left the mesh")
    leaders = members.values[members.offsets[:-1]]
    coarse = assembled(Mesh, _outlines(mesh, labels), mesh, leaders, mesh.facet_tags)
    coarse.cell_data.update(taken(alike(mesh.cell_data, np.arange(mesh.num_cells), leaders[labels]), leaders))
    if mesh.dim == 3:
        coarse._agglomerated_from = mesh.skeleton, members
    return coarse if mesh.curves is None else coarse._with(coarse.points, attached(coarse, mesh.curves.nodes))


def _pieces(labels: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Number the connected pieces of the parts."""
    return components(len(labels), *links[:, labels[links[0]] == labels[links[1]]])


def _in_given_order(labels: np.ndarray, given: np.ndarray) -> np.ndarray:
    parts = given[first_appearance(labels)[1]]
    extra = np.ones(len(parts), bool)
    extra[first_appearance(parts)[1]] = False
    return np.argsort(np.lexsort((parts, extra)))[labels]


def _partition(mesh: Mesh, links: np.ndarray, count: int) -> np.ndarray:
    """Connected parts of about equal numbers of cells: `count` of them, or one for each region if that is more."""
    regions = components(mesh.num_cells, *links)
    spare = offsets_from(np.bincount(regions) - 1)
    shares = 1 + np.diff(spare * max(count + 1 - len(spare), 0) // max(spare[-1], 1))
    labels = _bisected(mesh, regions, shares)
    # Each part keeps its largest piece, and the strays join a neighbour.
    pieces = _pieces(labels, links)
    part_pieces = Ragged.from_pairs(labels, pieces, labels.max() + 1)
    largest = part_pieces.values[best_in_groups(np.bincount(pieces)[part_pieces.values], part_pieces.offsets)]
    homes = np.full(pieces.max() + 1, -1)
    homes[largest] = largest
    a, b = np.concatenate([pieces[links], pieces[links[::-1]]], axis=1)
    while (homes < 0).any():
        a, b = a[homes[a] < 0], b[homes[a] < 0]
        np.maximum.at(homes, a, homes[b])
    return first_appearance(homes[pieces])[0]


def _bisected(mesh: Mesh, labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Halve the parts across their longest axes until each has become its share of parts."""
    labels, cells = labels.astype(np.int64), np.argsort(labels, kind="stable")
    # Unlike centroids, the centres of their boxes keep the simplices of one grid square together.
    centres = np.add(*bounding_boxes(mesh.points, mesh.faces(mesh.dim, 0))) / 2
    while shares.max() > 1:
        groups = Ragged.from_counts(np.bincount(labels), cells)
        low, high = bounding_boxes(centres, groups)
        owners, extents = groups.owners, high - low
        x = (centres[cells] - low[owners]) / extents.max(axis=1).clip(np.finfo(float).tiny)[owners, None]
        # The other axes break ties, so that a cut through a row of a grid makes one step and not a comb.
        keys = x[np.arange(len(cells)), extents.argmax(axis=1)[owners]] + x @ 1e-4 ** np.arange(1, mesh.dim + 1)
        cells = cells[np.lexsort((keys, owners))]
        halves = np.column_stack([shares // 2, shares - shares // 2])
        upper = np.arange(len(cells)) >= (groups.offsets[:-1] + groups.counts * halves[:, 0] // shares)[owners]
        labels[cells] = (np.cumsum(halves > 0) - 1)[2 * owners + upper]
        shares = halves[halves > 0]
    return labels


def _valid(mesh: Mesh, labels: np.ndarray, links: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Halve the parts until none holds a pair of cells from `apart` and, in 2D, each outline is one simple loop."""
    while True:
        faulty = np.zeros(labels.max() + 1, bool)
        if mesh.dim == 2:
            sides = _outer_sides(mesh, labels)
            faulty = (_loops(mesh, sides).counts != sides.counts) & (np.bincount(labels) > 1)
        a, b = labels[apart]
        faulty[a[a == b]] = True
        if not faulty.any():
            return labels
        labels = _pieces(_bisected(mesh, labels, 1 + faulty), links)


def _outer_sides(mesh: Mesh, labels: np.ndarray) -> Ragged:
    """For each part, the sides of its cells that face no other cell of it."""
    a, b = np.append(labels, -1)[mesh.facet_cells].T
    sides = np.flatnonzero((a != b)[mesh.cell_facets.values])
    return Ragged.from_pairs(labels[mesh.cell_facets.owners[sides]], sides, labels.max() + 1)


def _loops(mesh: Mesh, sides: Ragged) -> Ragged:
    """Chain each part's sides. The chain falls short if the outline has several loops or touches itself."""
    loops, owners = mesh.faces(2, 0), sides.owners
    same = first_equal_points(mesh.points)
    tails, heads = (pair_keys(owners, same[ends[sides.values]]) for ends in (loops.values, loops.following()))
    order = np.argsort(tails)
    successors = order[np.searchsorted(tails[order], heads)]
    pinched = sides.reduce(np.logical_or, np.bincount(successors, minlength=len(owners)) != 1)
    chains = Ragged.from_chains(sides.offsets[:-1], np.where(pinched[owners], -1, successors))
    return chains.with_values(sides.values[chains.values])


def _outlines(mesh: Mesh, labels: np.ndarray) -> Draft:
    sides = _outer_sides(mesh, labels)
    if mesh.dim == 2:
        # A cell that stays alone keeps its own loop, even if that touches itself.
        alone = np.bincount(labels) == 1
        sides = Ragged.concatenate([_loops(mesh, sides), sides]).take(np.arange(len(sides)) + len(sides) * alone)
        loops = sides.with_values(mesh.faces(2, 0).values[sides.values])
        return Draft.of(mesh.points, loops, origins=mesh.cell_facets.values[sides.values])
    facets = mesh.cell_facets.values[sides.values]
    loops = mesh.facet_vertices.take(facets).reversed(mesh.cell_facet_signs[sides.values] < 0)
    return Draft.of(mesh.points, loops, sides.offsets, facets)
