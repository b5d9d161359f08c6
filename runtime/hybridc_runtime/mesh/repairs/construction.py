"""From a user's points and loops to a checked mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import dot, gather, sorted_unique
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.mesh.cell_data import taken
from hybridc_runtime.mesh.data import AnyMesh, MeshData
from hybridc_runtime.mesh.geometry.measures import describe, first_vertices, resolution
from hybridc_runtime.mesh.repairs import inputs, overlaps, stitching
from hybridc_runtime.mesh.repairs.boundary import Patch, cell_thickness
from hybridc_runtime.mesh.repairs.cleaning import cleaned
from hybridc_runtime.mesh.repairs.draft import Draft, Routine, Trust, counted
from hybridc_runtime.mesh.repairs.faces import split_covered_faces, split_warped_faces
from hybridc_runtime.mesh.repairs.imprinting import imprint_touching_faces
from hybridc_runtime.mesh.tags import BOUNDARY, CellTags, FacetTags, Tag, inherited
from hybridc_runtime.ragged import Ragged

GIVEN_BOUNDARY = "boundary (given)"
STITCHES: tuple[Callable[[Draft, Patch], Draft], ...] = (
    lambda draft, boundary: stitching.merge_near_points(draft, boundary.loops, boundary.tolerances),
    lambda draft, boundary: stitching.split_at_hanging_vertices(draft, boundary.loops, boundary.tolerances),
)


def checked_mesh(
    cls: type[AnyMesh],
    given: Draft,
    repair: bool,
    cell_tags: CellTags | None,
    facet_tags: FacetTags | None,
    cell_data: Mapping[str, np.ndarray] | None = None,
    *,
    edited: Draft | None = None,
) -> AnyMesh:
    """Check, repair and join the cells, and say what was changed. `edited` has repairs that were made already."""
    num_cells = len(given.side_offsets) - 1
    members = inputs.checked_cell_tags(cell_tags, num_cells)
    named = inputs.checked_facet_tags(facet_tags, len(given.points))
    draft, mesh, stitched = mended(cls, edited or given, repair)
    unused = int((np.bincount(given.loops.values, minlength=len(given.points)) == 0).sum())
    if unused:
        draft = draft.noting(Routine(f"removed {counted(unused, 'unused vertex', 'unused vertices')}"))
    draft, facets = _located_tags(given, draft, mesh, named)
    if draft.parents is not None:
        members, cell_data = inherited(members, draft.parents, num_cells), taken(cell_data or {}, draft.parents)
    mesh = finished(mesh, members, facets, draft.repairs)
    mesh.cell_data.update(cell_data or {})
    if not all(isinstance(repair, Routine) for repair in draft.repairs):
        hint = ". If this closed a deliberate slit, pass repair=False" if stitched else ""
        warn(f"the mesh was repaired: {'; '.join(draft.repairs)}{hint}")
    return mesh


def mended(cls: type[AnyMesh], draft: Draft, repair: bool) -> tuple[Draft, AnyMesh, bool]:
    """The repaired draft, its mesh (with the draft's vertex numbers), and whether cells were stitched together."""
    if repair:
        draft = stitching.merge_equal_points(draft)
    stitched = bool(draft.repairs)
    if repair and draft.dim == 3:
        draft = draft.without_empty_cells()
    draft = cleaned(draft, repair)
    mesh = _joined(cls, draft)
    boundary = Patch(mesh)
    steps = STITCHES if draft.dim == 2 else (*STITCHES, split_covered_faces, imprint_touching_faces)
    for step in steps if repair and draft.trust < Trust.CONTACTS else ():
        changed = step(draft, boundary)
        if changed is not draft:
            draft, stitched = cleaned(changed, repair), True
            mesh = _joined(cls, draft)
            boundary = Patch(mesh)
    if draft.dim == 3 and (changed := split_warped_faces(draft, mesh)) is not draft:
        draft = changed
        del boundary, mesh  # the largest things in memory
        mesh = _joined(cls, draft)
        boundary = Patch(mesh)
    if draft.trust < Trust.CONTACTS:
        _check_overlaps(boundary, draft.dim == 3 and draft.trust < Trust.CELLS, repair)
    else:
        draft = replace(draft, repairs=tuple(map(Routine, draft.repairs)))
    return draft, mesh, stitched


def _check_overlaps(boundary: Patch, within_cells: bool, report_gaps: bool) -> None:
    mesh = boundary.mesh
    overlaps.check_crossings(Patch(mesh, _facets_that_could_cross(mesh)) if within_cells else boundary)
    narrow = overlaps.check_outside_is_empty(boundary)
    if report_gaps and len(narrow):
        where = describe(mesh.facet_centroids[boundary.facets[narrow[0]]])
        warn(
            f"cell {boundary.cells[narrow[0]]} almost touches another across a gap near {where}, which was left open "
            "and counts as boundary. If the gap is meant, pass repair=False; if not, the points need more digits"
        )


def assembled(
    cls: type[AnyMesh], draft: Draft, source: MeshData, parents: np.ndarray, origin_tags: Mapping[Tag, np.ndarray]
) -> AnyMesh:
    """Join a generator's draft, which is valid by construction.

    Each cell takes the tags of its parent in `source`. `origin_tags` name sets of the sides' origins.
    """
    mesh = cls(*draft.joined())
    origin_tags = {tag: members for tag, members in origin_tags.items() if tag != BOUNDARY}
    cell_tags = inherited(source.cell_tags, parents, source.num_cells)
    return finished(mesh, cell_tags, draft.facet_tags(mesh.cell_facets, origin_tags))


def finished(
    mesh: AnyMesh,
    cell_tags: Mapping[Tag, np.ndarray],
    facet_tags: Mapping[Tag, np.ndarray],
    repairs: tuple[str, ...] = (),
) -> AnyMesh:
    """A mesh that nobody else holds yet, without unused vertices and with these tags and repairs."""
    facets = mesh.facet_vertices
    used = np.bincount(facets.values, minlength=len(mesh.points)) > 0
    if repairs or not used.all():
        facets = facets.with_values((np.cumsum(used, dtype=np.int32) - 1)[facets.values])
        rounding = mesh._rounding
        mesh = type(mesh)(mesh.points[used], mesh.cell_facets, mesh.cell_facet_signs, facets, repairs=repairs)
        mesh._rounding = rounding
    for tag, members in cell_tags.items():
        mesh.tag_cells(tag, members)
    for tag, members in facet_tags.items():
        if tag != BOUNDARY:
            mesh.tag_facets(tag, members)
    return mesh


def _joined(cls: type[AnyMesh], draft: Draft) -> AnyMesh:
    mesh = cls(*draft.joined())
    mesh._rounding = draft.rounding
    if draft.dim == 3:
        noise = draft.loops.reduce(np.maximum, resolution(draft.points)[draft.loops.values])
        flat = cell_thickness(mesh) <= draft.cells.reduce(np.maximum, noise)
        if flat.any():
            raise MeshError(f"cell {flat.argmax()} has zero volume")
    return mesh


def _facets_that_could_cross(mesh: MeshData) -> np.ndarray:
    """Those on the boundary, and those of cells that are not star-shaped about their centroids."""
    suspects = [np.flatnonzero(mesh.facet_cells[:, 1] < 0)]
    anchors = first_vertices(mesh.facet_vertices)
    for cells, positions in mesh.cell_facets.blocks():
        if len(positions) > 4:
            facets = mesh.cell_facets.values[positions]
            spokes = gather(mesh.points, anchors[facets]) - gather(mesh.cell_centroids, cells)[:, None]
            heights = dot(spokes, gather(mesh.facet_normals, facets)) * mesh.cell_facet_signs[positions]
            suspects.append(facets[:, (heights <= 0).any(axis=0)].ravel())
    return sorted_unique(np.concatenate(suspects))


def _located_tags(
    given: Draft, draft: Draft, mesh: MeshData, tags: dict[Tag, Ragged]
) -> tuple[Draft, dict[Tag, np.ndarray]]:
    """Find facets named by their vertices among the sides as given, or else among the facets as repaired."""
    if not tags:
        return draft, {}

    def fingerprints(sets: Ragged) -> np.ndarray:
        if draft.merged_into is not None:
            sets = sets.with_values(np.append(draft.merged_into, np.arange(len(draft.merged_into), size))[sets.values])
        return set_hashes(sets.where(sets.values != sets.following()), size)

    size = len(draft.points)
    named = {tag: fingerprints(facets) for tag, facets in tags.items()}
    everything = sorted_unique(np.concatenate(list(named.values())))
    candidates = [(fingerprints(mesh.facet_vertices), np.arange(mesh.num_facets))]
    if draft.repairs:
        candidates.append((fingerprints(given.sides)[draft.origins], mesh.cell_facets.values))
    keys, facets = (np.concatenate(column) for column in zip(*candidates))
    wanted = np.append(everything, np.uint64(0))[np.searchsorted(everything, keys)] == keys
    keys, facets = keys[wanted], facets[wanted]
    located = {tag: sorted_unique(facets[np.isin(keys, hashes)]) for tag, hashes in named.items()}
    for tag, hashes in named.items():
        lost = np.flatnonzero(~np.isin(hashes, keys))
        if len(lost):
            what = counted(len(lost), "vertex set")
            draft = draft.noting(f"left out of tag {tag!r} {what} that no cell has as a facet: {tags[tag][lost[0]]}")
    if BOUNDARY in located and not np.array_equal(located[BOUNDARY], mesh.facets_tagged(BOUNDARY)):
        located[GIVEN_BOUNDARY] = located.pop(BOUNDARY)
        note = f"renamed the tag {BOUNDARY!r} to {GIVEN_BOUNDARY!r}, as {BOUNDARY!r} always means the whole boundary"
        draft = draft.noting(note)
    return draft, located
