"""Turn the hexahedra of a corner-point grid into polyhedra that share a face wherever they touch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import (
    cross,
    edge_keys,
    first_appearance,
    gather,
    pair_keys,
    ranges,
    scrambled,
    sorted_unique,
)
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import HEXAHEDRON, SHAPES
from hybridc_runtime.mesh.geometry.measures import describe, resolution
from hybridc_runtime.mesh.repairs.cleaning import without_flaps
from hybridc_runtime.mesh.repairs.draft import Draft, Trust, counted
from hybridc_runtime.mesh.repairs.faces import are_warped
from hybridc_runtime.mesh.repairs.fault_walls import Overlay, overlay, stacked_bands
from hybridc_runtime.mesh.repairs.pillars import find_pillars, upright
from hybridc_runtime.mesh.repairs.stitching import CONTACT
from hybridc_runtime.ragged import Ragged

FACES = np.array(SHAPES[HEXAHEDRON].faces)  # the floor, the roof, and the walls that start at corners 0 to 3
HALVES = np.array([[0, 1, 2, 0, 2, 3], [1, 2, 3, 1, 3, 0]], np.int8)  # of a quadrilateral, by either diagonal


def corner_point_drafts(given: Draft, hexahedra: np.ndarray, pillars: np.ndarray | None) -> tuple[Draft, Draft] | None:
    """The cells with six faces each, and as repaired.

    Without `pillars`, the result is None unless the cells stand on straight pillars and have faults or pinches.
    """
    points, known = given.points, pillars is not None
    if pillars is None:
        hexahedra = upright(points, hexahedra)
        if (pillars := find_pillars(points, hexahedra, given.rounding)) is None:
            return None
    hexahedra = _standing(points, hexahedra, pillars)
    vertices, ranks = _ranked(points, hexahedra, pillars)
    corners, on = ranks[hexahedra], pillars[vertices]
    cut = _overlay(points[vertices], corners, on) if (corners[:, 4:] >= corners[:, :4]).all() else None
    if cut is None and known:
        raise MeshError(f"the grid folds over itself: its pillars cross near {describe(_fold(points, hexahedra))}")
    contacts = 0 if cut is None else int((cut.faces >= 0).all(axis=0).sum())
    pinches = (corners[:, :4] == corners[:, 4:]).sum(axis=1)
    if cut is None or not (known or contacts or (pinches % 4).any()):
        return None

    offsets = np.arange(0, 6 * len(hexahedra) + 1, 6)
    draft = Draft.of(np.vstack([points[vertices], cut.points]), _faces(corners), offsets)
    draft = _matched(replace(draft, rounding=given.rounding), corners, on, pinches, cut)
    numbers = np.concatenate([vertices, len(points) + np.arange(len(cut.points))]).astype(np.int32)
    draft = replace(
        draft,
        points=np.vstack([points, cut.points]),
        loops=draft.loops.with_values(numbers[draft.loops.values]),
        merged_into=vertices[ranks],
        trust=Trust.CONTACTS if known else Trust.CELLS,
    )
    if contacts:
        draft = draft.noting(f"joined the sides of faults by {counted(contacts, 'facet')}")
    return Draft.of(points, _faces(hexahedra), offsets), draft


def _faces(corners: np.ndarray) -> Ragged:
    return Ragged.from_lists(corners[:, FACES].reshape(-1, 4))


def _plan_areas(points: np.ndarray, hexahedra: np.ndarray) -> np.ndarray:
    """Four times the signed area of the floor and the roof together, seen from above."""
    level = points[:, :2]
    diagonals = [gather(level, hexahedra[:, k + 2 :: 4]) - gather(level, hexahedra[:, k::4]) for k in (0, 1)]
    return cross(*diagonals).sum(axis=1)


def _fold(points: np.ndarray, hexahedra: np.ndarray) -> np.ndarray:
    return points[hexahedra[np.abs(_plan_areas(points, hexahedra)).argmin()]].mean(axis=0)


def _standing(points: np.ndarray, hexahedra: np.ndarray, pillars: np.ndarray) -> np.ndarray:
    """Corners 0 to 3 are below 4 to 7, run counter-clockwise seen from above, and start alike in a column."""
    heights = points[:, 2][hexahedra]
    layers = np.where((heights[:, 4:] - heights[:, :4]).sum(axis=1)[:, None] < 0, [4, 0], [0, 4]).astype(np.int8)
    turns = np.where(_plan_areas(points, hexahedra)[:, None] < 0, [0, 3, 2, 1], [0, 1, 2, 3])
    # By position and not by number, so that the diagonals do not depend on the file's format.
    keys = np.bincount(pillars, (points[:, :2] - points[0, :2]) @ [1, 0.618]) / np.bincount(pillars).clip(1)
    around = ((keys[pillars[hexahedra[:, :4]]].argmin(axis=1)[:, None] + turns) % 4).astype(np.int8)
    return np.take_along_axis(hexahedra, (layers[:, :, None] + around[:, None]).reshape(-1, 8), axis=1)


def _ranked(points: np.ndarray, hexahedra: np.ndarray, pillars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the points upwards along each pillar, with one number for those that touch.

    Returns a point for each number, and the number of each point.
    """
    heights, noise = points[:, 2], resolution(points[:, 2:])
    thickness = (heights[hexahedra[:, 4:]] - heights[hexahedra[:, :4]]).max(axis=1)
    solid = thickness > 4 * noise[hexahedra[:, 0]]
    reach = np.full(len(points), thickness.max())
    np.minimum.at(reach, hexahedra[solid].ravel(), thickness[solid].repeat(8))
    order = np.lexsort((heights, pillars))
    reach = (CONTACT * reach + noise)[order]
    apart = (np.diff(pillars[order]) != 0) | (np.diff(heights[order]) > np.minimum(reach[1:], reach[:-1]))
    is_new = np.append(True, apart)
    ranks = np.empty(len(points), np.int32)
    ranks[order] = np.cumsum(is_new) - 1
    return order[is_new], ranks


def _overlay(points: np.ndarray, corners: np.ndarray, pillars: np.ndarray) -> Overlay | None:
    """The pieces of the upright faces that have no twin, on walls with such faces on both sides."""
    ends = np.stack([corners, corners[:, [1, 2, 3, 0, 5, 6, 7, 4]]])
    lines = ends.reshape(2, -1, 2, 4).transpose(2, 0, 1, 3).reshape(2, 2, -1)
    backwards = lines[0, 0] > lines[0, 1]
    lines = np.where(backwards, lines[:, ::-1], lines)
    lower, upper = pair_keys(*lines[0]), pair_keys(*lines[1])
    labels = first_appearance(scrambled(lower, 0) ^ upper.view(np.uint64), lower)[0]
    (p, q), single = pillars[lines[0]], np.bincount(labels)[labels] == 1
    sides = np.flatnonzero(single & (lower != upper) & (p != q))
    walls = first_appearance(pair_keys(p[sides], q[sides]))[0]
    two_sided = np.isin(walls, walls[backwards[sides]]) & np.isin(walls, walls[~backwards[sides]])
    halves = []
    for half in (two_sided & ~backwards[sides], two_sided & backwards[sides]):
        chosen = sides[half]
        halves.append(stacked_bands(walls[half], lines[..., chosen], chosen // 4 * 6 + 2 + chosen % 4, len(points)))
    one, other = halves
    return None if one is None or other is None else overlay(points, one, other)


def _matched(draft: Draft, corners: np.ndarray, pillars: np.ndarray, pinches: np.ndarray, cut: Overlay) -> Draft:
    """Replace faces by their pieces, drop what has collapsed, and list each vertex in every edge that it lies on."""
    side, piece = np.nonzero(cut.faces >= 0)
    lids, triangles = _lid_triangles(draft, corners, pillars, pinches)
    if len(lids):
        draft = draft.noting("split the floors and roofs of warped (non-planar) columns into triangles")
    faces = np.concatenate([cut.faces[side, piece], lids.repeat(2)])
    pieces = Ragged.concatenate([cut.pieces.take(piece).reversed(side == 1), Ragged.from_lists(triangles)])
    pieces = pieces.take(np.argsort(faces, kind="stable"))
    counts = np.bincount(faces)
    draft = draft.with_replaced_faces(np.flatnonzero(counts), counts[counts > 0], pieces).without_repeats()

    tails, heads = draft.loops.values, draft.loops.following()
    on = np.append(pillars, -1 - np.arange(len(cut.points))).astype(np.int32)
    upright_edges = on[tails] == on[heads]
    # A face between two corners on one pillar, as in a wedge, has only upright edges.
    flat = np.bincount(draft.loops.owners[~upright_edges], minlength=len(draft.loops)) == 0
    long = upright_edges & (np.abs(heads - tails) > 1)
    keys = sorted_unique(edge_keys(tails[long], heads[long]))
    del tails, heads, upright_edges, long
    draft = draft.without_faces(flat | (draft.loops.counts < 3) | (pinches == 4).repeat(np.diff(draft.side_offsets)))
    draft = without_flaps(draft, np.flatnonzero(pinches[pinches < 4] == 3))

    low, high = keys >> 32, keys & 0xFFFFFFFF
    counts = high - low - 1
    hanging, low, high = ranges(low + 1, counts), low.repeat(counts), high.repeat(counts)
    return draft.with_split_edges(
        np.concatenate([np.column_stack([low, high]), cut.edges]),
        np.concatenate([hanging, np.tile(len(pillars) + np.arange(len(cut.points)), 2)]),
        np.concatenate([(hanging - low) / (high - low), cut.fractions]),
    )


def _lid_triangles(
    draft: Draft, corners: np.ndarray, pillars: np.ndarray, pinches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The floors and roofs to be halved, and their halves. All in a column take one diagonal, so they cannot cross."""
    around = pillars[corners[:, :4]]
    columns, leaders = first_appearance(pair_keys(around[:, 0], around[:, 2]))
    heights = draft.points[:, 2][corners]
    thickness = np.bincount(columns, (heights[:, 4:] - heights[:, :4]).mean(axis=1)) / np.bincount(columns)
    warped = are_warped(
        draft.points, Ragged.from_lists(corners.reshape(-1, 4)), thickness[columns].repeat(2), draft.rounding
    )
    halved = np.bincount(columns, warped.reshape(-1, 2).any(axis=1) | (pinches == 3)) > 0
    halved &= (around[leaders] != np.roll(around[leaders], 1, axis=1)).all(axis=1)
    x = gather(draft.points[:, :2], corners[leaders, :4])
    turns = cross(x - np.roll(x, 1, axis=2), np.roll(x, -1, axis=2) - x)
    # The diagonal from corner 0 cuts off corners 1 and 3, which must not be flat or reflex.
    from_second = turns[:, 1::2].min(axis=1) < 0.1 * turns[:, ::2].min(axis=1)
    cells = np.flatnonzero(halved[columns])
    roof = HALVES[from_second[columns[cells]].astype(np.int8)]
    triangles = np.take_along_axis(corners[cells], np.hstack([roof[:, ::-1], roof + 4]), axis=1)
    return (6 * cells[:, None] + [0, 1]).ravel(), triangles.reshape(-1, 3)
