"""Prisms over a plane mesh."""

from typing import Any

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import check_size, offsets_from, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.cell_data import taken
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.curves import curving
from hybridc_runtime.mesh.curves.shapes import Curves, images
from hybridc_runtime.mesh.generators.boxes import positive_count
from hybridc_runtime.mesh.generators.derived import refuse_periodic
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.geometry.triangulation import clip_ears
from hybridc_runtime.mesh.repairs.construction import assembled
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.tags import Tag
from hybridc_runtime.ragged import Ragged

RENAMED: dict[Tag, Tag] = {"bottom": "front", "top": "back"}
# A wall's diagonal rises along this direction, which no grid has. So both cells, and periodic twins, cut it alike.
ASLANT = np.array([np.cos(1.0), np.sin(1.0)])


def extrude(mesh: Mesh, layers: Any = 1, height: float | None = None) -> Mesh:
    """Prisms over a 2D mesh, layer after layer.

    `layers` is a number of equal layers between z = 0 and `height` (1 by default), or the rising z of all levels.
    The ends are tagged "bottom" and "top"; the plane mesh's "bottom" and "top" become "front" and "back".
    Curves are kept: the walls over them, and the floors of their cells, are cut into curved triangles.

    Args:
        mesh: A 2D mesh.
        layers: A count, or the levels.
        height: With a count, the z of the top.
    """
    if mesh.dim != 2:
        raise MeshError("extrude needs a 2D mesh")
    refuse_periodic(mesh, "extrude")
    count = positive_count(layers, "layers") if np.ndim(layers) == 0 else len(layers) - 1
    check_size(6 * len(mesh.cell_facets.values) * count, "face corners")
    levels = _levels(layers, height)
    tags = {RENAMED.get(tag, tag): facets for tag, facets in mesh.facet_tags.items()}
    if len(tags) < len(mesh.facet_tags):
        raise MeshError("extrude renames the tags 'bottom' and 'top' to 'front' and 'back', which this mesh also has")

    floor, roof = mesh.num_facets, mesh.num_facets + 1  # origins beyond those of the walls
    layer = _unit_layer(mesh, floor, roof)
    if mesh.curves is not None:
        layer, nodes = _with_curved_triangles(layer, mesh, mesh.curves)
    origins = np.tile(layer.origins, (count, 1))
    origins[1:][origins[1:] == floor] = origins[:-1][origins[:-1] == roof] = -1
    points = np.column_stack([np.tile(mesh.points, (count + 1, 1)), levels.repeat(len(mesh.points))])
    values = (layer.loops.values + len(mesh.points) * np.arange(count)[:, None]).ravel()
    loops = Ragged.from_counts(np.tile(layer.loops.counts, count), values)
    draft = Draft.of(points, loops, offsets_from(np.tile(np.diff(layer.side_offsets), count)), origins.ravel())
    parents = np.tile(np.arange(mesh.num_cells), count)
    prisms = assembled(Mesh, draft, mesh, parents, {**tags, "bottom": np.array([floor]), "top": np.array([roof])})
    prisms.cell_data.update(taken(mesh.cell_data, parents))
    if mesh.curves is None:
        return prisms
    stacked = np.tile(nodes, (count, 1, 1, 1))
    stacked[..., 2] = levels[:-1, None, None] + np.diff(levels)[:, None, None] * nodes[..., 2]
    return curving.with_curves(prisms, np.concatenate(stacked))


def _unit_layer(mesh: Mesh, floor: int, roof: int) -> Draft:
    """Prisms from z = 0 to z = 1. Each lists its floor, its roof and then a wall over each side."""
    base = mesh.faces(2, 0)
    tails, heads = base.values, base.following()
    above = len(mesh.points)
    floors = base.reversed(np.ones(len(base), bool))
    roofs = base.with_values(tails + above)
    walls = Ragged.from_lists(np.column_stack([tails, heads, heads + above, tails + above]))
    cells = np.arange(mesh.num_cells)
    ones = np.ones_like(cells)
    starts = np.column_stack([cells, cells + len(cells), base.offsets[:-1] + 2 * len(cells)])
    order = ranges(starts.ravel(), np.column_stack([ones, ones, base.counts]).ravel())
    loops = Ragged.concatenate([floors, roofs, walls]).take(order)
    origins = np.concatenate([floor * ones, roof * ones, mesh.cell_facets.values])[order]
    points = np.column_stack([np.tile(mesh.points, (2, 1)), np.repeat([0.0, 1.0], above)])
    return Draft.of(points, loops, offsets_from(base.counts + 2), origins)


def _with_curved_triangles(layer: Draft, mesh: Mesh, curves: Curves) -> tuple[Draft, np.ndarray]:
    """The unit layer with triangles for the faces that have a curved edge, and their nodes (n, lattice, 3)."""
    above = len(mesh.points)
    ends = mesh.facet_vertices.take(curves.facets).values.reshape(-1, 2)
    offsets, ears = clip_ears(mesh.points, mesh.faces(2, 0).take(curves.cells))
    ear_nodes = curving.filled_in(curves, ends, mesh.points, ears)
    floors = layer.side_offsets[curves.cells]

    rows = curves.rows(layer.origins)
    walls = np.flatnonzero(rows >= 0)
    quads = layer.loops.take(walls).values.reshape(-1, 4)
    rises = (mesh.points[quads[:, 1]] - mesh.points[quads[:, 0]]) @ ASLANT > 0
    quads = np.where(rises[:, None], quads, np.roll(quads, -1, axis=1))
    halves = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    rows = rows[walls].repeat(2)
    # The curve's parameter is affine on each half, so the half is exactly the curve, swept upwards.
    parameters = lagrange.flat_nodes((halves % above == ends[rows, 1:])[..., None], curves.degree)
    half_nodes = images(curves.nodes[rows], parameters)[0]

    triangles = np.concatenate([ears[:, ::-1], ears + above, halves])
    faces = np.concatenate([floors, floors + 1, walls])
    counts = np.concatenate([np.diff(offsets), np.diff(offsets), np.full(len(walls), 2)])
    heights = lagrange.flat_nodes((triangles >= above)[..., None], curves.degree)
    nodes = np.concatenate([np.concatenate([ear_nodes, ear_nodes, half_nodes]), heights], axis=2)
    return layer.with_replaced_faces(faces, counts, Ragged.from_lists(triangles)), nodes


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
