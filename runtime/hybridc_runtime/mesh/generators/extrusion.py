"""Prisms over a plane mesh."""

from typing import Any

import numpy as np

from hybridc_runtime.arrays import check_size, offsets_from, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.cell_data import taken
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.generators.boxes import positive_count
from hybridc_runtime.mesh.generators.derived import refuse_curved, refuse_periodic
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.repairs.construction import assembled
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.tags import Tag
from hybridc_runtime.ragged import Ragged

RENAMED: dict[Tag, Tag] = {"bottom": "front", "top": "back"}


def extrude(mesh: Mesh, layers: Any = 1, height: float | None = None) -> Mesh:
    """Prisms over a 2D mesh, layer after layer.

    `layers` is a number of equal layers between z = 0 and `height` (1 by default), or the rising z of all levels.
    The ends are tagged "bottom" and "top"; the plane mesh's "bottom" and "top" become "front" and "back".

    Args:
        mesh: A straight 2D mesh.
        layers: A count, or the levels.
        height: With a count, the z of the top.
    """
    if mesh.dim != 2:
        raise MeshError("extrude needs a 2D mesh")
    refuse_periodic(mesh, "extrude")
    refuse_curved(mesh, "extrude")
    base, num_points = mesh.faces(2, 0), len(mesh.points)
    count = positive_count(layers, "layers") if np.ndim(layers) == 0 else len(layers) - 1
    check_size(6 * len(base.values) * count, "face corners")
    levels = _levels(layers, height)
    tags = {RENAMED.get(tag, tag): facets for tag, facets in mesh.facet_tags.items()}
    if len(tags) < len(mesh.facet_tags):
        raise MeshError("extrude renames the tags 'bottom' and 'top' to 'front' and 'back', which this mesh also has")

    tails, heads, cells = base.values, base.following(), np.arange(mesh.num_cells)
    walls = Ragged.from_lists(np.column_stack([tails, heads, heads + num_points, tails + num_points]))
    floors, roofs = base.reversed(np.ones(len(base), bool)), base.with_values(tails + num_points)
    ones = np.ones_like(cells)
    starts = np.column_stack([cells, cells + len(cells), base.offsets[:-1] + 2 * len(cells)])
    order = ranges(starts.ravel(), np.column_stack([ones, ones, base.counts]).ravel())
    layer = Ragged.concatenate([floors, roofs, walls]).take(order)
    floor, roof = mesh.num_facets, mesh.num_facets + 1
    origins = np.tile(np.concatenate([floor * ones, roof * ones, mesh.cell_facets.values])[order], (count, 1))
    origins[1:][origins[1:] == floor] = origins[:-1][origins[:-1] == roof] = -1

    points = np.column_stack([np.tile(mesh.points, (count + 1, 1)), levels.repeat(num_points)])
    values = (layer.values + num_points * np.arange(count)[:, None]).ravel()
    loops = Ragged.from_counts(np.tile(layer.counts, count), values)
    draft = Draft.of(points, loops, offsets_from(np.tile(base.counts + 2, count)), origins.ravel())
    parents = np.tile(cells, count)
    prisms = assembled(Mesh, draft, mesh, parents, {**tags, "bottom": np.array([floor]), "top": np.array([roof])})
    prisms.cell_data.update(taken(mesh.cell_data, parents))
    return prisms


def _levels(layers: Any, height: float | None) -> np.ndarray:
    if np.ndim(layers) > 0 and height is not None:
        raise MeshError("give extrude either the levels, or a number of layers and a height")
    try:
        if np.ndim(layers) == 0:
            layers = np.arange(layers + 1) / layers * float(1 if height is None else height)
        levels = np.array(layers, float)
    except (TypeError, ValueError) as error:
        raise MeshError(f"the height and levels of an extrusion must be numbers: {error}") from None
    sound = levels.ndim == 1 and len(levels) > 1 and np.isfinite(levels).all()
    if not sound or (np.diff(levels) <= resolution(levels[1:, None])).any():
        raise MeshError(f"an extrusion needs two or more finite, rising levels, not {levels}")
    return levels
