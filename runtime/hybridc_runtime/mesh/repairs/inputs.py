"""Check the form of a user's points, loops and tags."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.arrays import as_indices, offsets_from
from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh.geometry.measures import describe, resolution
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.rounding import SINGLE, Rounding
from hybridc_runtime.mesh.tags import CellTags, FacetTags, Tag, as_selection, as_tag
from hybridc_runtime.ragged import Ragged

LARGEST_COORDINATE = 1e50  # moments hold fifth powers
MOST_SIDES = 10_000  # of one cell or face; the checks take a time that grows with their square


def as_points(points: ArrayLike, dim: int) -> np.ndarray:
    try:
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        array = np.array(points, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise MeshError(f"points must be an array of real numbers: {error}") from None
    if array.ndim != 2 or array.shape[1] not in (dim, 3):
        raise MeshError(f"the points of a {dim}D mesh must have the shape (n, {dim}), not {array.shape}")
    return array


def flattened_cells(cells: Any) -> tuple[Ragged, np.ndarray]:
    if isinstance(cells, np.ndarray) and cells.ndim == 3:
        count, faces, corners = cells.shape
        return Ragged.from_lists(cells.reshape(count * faces, corners)), np.arange(count + 1) * faces
    try:
        cells = list(cells)
        offsets = offsets_from(np.fromiter(map(len, cells), np.int64, len(cells)))
    except TypeError:
        raise MeshError("cells must be a list in which each cell is a list of vertex loops") from None
    return Ragged.from_lists(chain.from_iterable(cells)), offsets


def checked_draft(points: ArrayLike, loops: Any, cell_offsets: Any) -> Draft:
    """Polygons if `cell_offsets` is None, otherwise polyhedra."""
    dim, loops = 2 if cell_offsets is None else 3, Ragged.from_lists(loops)
    if dim == 3:
        cell_offsets = Ragged(as_indices(cell_offsets, "cell offsets"), np.zeros(len(loops), np.int32)).offsets
    if not len(loops):
        raise MeshError("the mesh has no cells")
    rounding = Rounding(SINGLE if getattr(points, "dtype", None) == np.float32 else 0.0)
    points = as_points(points, dim)
    draft = replace(Draft.of(np.ascontiguousarray(points[:, :dim]), loops, cell_offsets), rounding=rounding)
    outside = np.flatnonzero((loops.values < 0) | (loops.values >= len(points)))
    if len(outside):
        raise MeshError(
            f"cell {draft.cell_of_corner(outside[0])} lists vertex {loops.values[outside[0]]}, which is out of range: "
            f"there are {len(points)} vertices, numbered from 0"
        )
    short = np.flatnonzero(loops.counts < 3)
    if len(short):
        what = "has" if dim == 2 else "has a face with"
        raise MeshError(f"cell {draft.cell_of_loop(short[0])} {what} fewer than three vertices")
    sides, corners = np.diff(draft.side_offsets), loops.counts
    if max(sides.max(), corners.max()) > MOST_SIDES:
        by_cell = sides.max() > MOST_SIDES
        cell = sides.argmax() if by_cell else draft.cell_of_loop(int(corners.argmax()))
        what = f"{sides.max()} facets" if by_cell else f"a face with {corners.max()} vertices"
        raise MeshError(f"cell {cell} has {what}; the limit is {MOST_SIDES}. Split that cell")
    _check_coordinates(draft, points)
    return draft


def _check_coordinates(draft: Draft, points: np.ndarray) -> None:
    sound = np.abs(points) <= LARGEST_COORDINATE
    if not sound.all():
        vertex = np.argmin(sound.all(axis=1))
        uses = np.flatnonzero(draft.loops.values == vertex)
        where = f" of cell {draft.cell_of_corner(uses[0])}" if len(uses) else ""
        cause = f"larger than {LARGEST_COORDINATE}" if np.isfinite(points[vertex]).all() else "not a finite number"
        raise MeshError(f"vertex {vertex}{where} has a coordinate that is {cause}: {describe(points[vertex])}")
    if points.shape[1] > draft.dim:
        used = points[np.bincount(draft.loops.values, minlength=len(points)) > 0]
        heights = np.abs(points[:, 2] - used[0, 2])[draft.loops.values]
        if heights.max() > 1e-10 * np.ptp(used[:, :2], axis=0).max() + resolution(used[:, 2:]).max():
            raise MeshError(
                f"the polygons do not lie in one plane z = constant (see cell {draft.cell_of_corner(heights.argmax())})"
                "; meshes of surfaces are not supported"
            )


def checked_cell_tags(tags: CellTags | None, num_cells: int) -> dict[Tag, np.ndarray]:
    checked = {}
    for tag, members in _items(tags):
        try:
            checked[as_tag(tag)] = as_selection(members, num_cells, "cell")
        except DataError as error:
            raise MeshError(f"cell tag {tag!r}: {error}") from None
    return checked


def checked_facet_tags(tags: FacetTags | None, num_points: int) -> dict[Tag, Ragged]:
    checked = {as_tag(tag): Ragged.from_lists(facets) for tag, facets in _items(tags)}
    for tag, facets in checked.items():
        outside = facets.values[(facets.values < 0) | (facets.values >= num_points)]
        if len(outside):
            raise MeshError(f"facet tag {tag!r} lists vertex {outside[0]}, which is out of range")
    return checked


def _items(tags: Any) -> list[tuple[Any, Any]]:
    if tags is not None and not isinstance(tags, Mapping):
        raise MeshError(f"tags must be given as a dictionary, not as a {type(tags).__name__}")
    return list((tags or {}).items())
