"""What a picture of a mesh shows. In 3D that is the surface of the chosen cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.mesh import tags
from hybridc_runtime.mesh.curves.outlines import STEPS, along_edges, tessellated
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.plotting import Style, draw_polygons

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_mesh(mesh: MeshData, values: Any, ax: Axes | None, cells: Any, style: Style) -> Axes:
    shown = chosen_cells(mesh, cells)
    entities, owners = visible(mesh, shown, 2)
    colours = None if values is None else _cell_values(mesh, values)[owners]
    if colours is not None and not np.isfinite(colours).all():
        raise DataError(f"'values' has no finite number for cell {owners[np.isfinite(colours).argmin()]}.")
    return draw_polygons(polygons(mesh, entities), colours, ax, style)


def polygons(mesh: MeshData, faces: np.ndarray) -> list[np.ndarray]:
    """The outline of each of these cells in 2D, or facets in 3D."""
    if mesh.dim == 2:
        draft = tessellated(mesh, faces)
        return np.split(draft.points[draft.loops.values], draft.loops.offsets[1:-1])
    steps = 1 if mesh.curves is None else STEPS[3]
    points = along_edges(mesh, faces, steps)[:, :-1].reshape(-1, 3)
    return np.split(points, steps * np.cumsum(mesh.facet_vertices.counts[faces])[:-1])


def _cell_values(mesh: MeshData, values: Any) -> np.ndarray:
    if isinstance(values, Mapping):
        table = np.full(mesh.num_cells, np.nan)
        for tag, piece in values.items():
            members = mesh.cells_tagged(tag)
            table[members] = _cell_values(mesh, piece)[members]
        return table
    values = getattr(values, "per_cell", getattr(values, "cell_values", values))  # an integral, or a constant field
    try:
        table = np.asarray(values).astype(float, casting="unsafe" if np.isrealobj(values) else "safe")
        if values is not None and table.shape in ((), (mesh.num_cells,)):
            return np.broadcast_to(table, mesh.num_cells)
    except (TypeError, ValueError):
        pass
    raise DataError(f"'values' takes a real number for each of the {mesh.num_cells} cells, or for each cell tag.")


def chosen_cells(mesh: MeshData, cells: Any) -> np.ndarray:
    if cells is None:
        return np.ones(mesh.num_cells, bool)
    if callable(cells):
        cells = tags.select_by_centroid(cells, mesh.cell_centroids, "cell")
    elif isinstance(cells, (str, int, np.integer, tuple)):
        cells = mesh.cells_tagged(cells if isinstance(cells, tuple) else tags.as_tag(cells))
    shown = np.zeros(mesh.num_cells, bool)
    shown[tags.as_selection(cells, mesh.num_cells, "cell")] = True
    if not shown.any():
        raise DataError("There is nothing to plot: `cells` selects no cell.")
    return shown


def visible(mesh: MeshData, shown: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The entities that can be seen, each with a shown cell that holds it."""
    entities = owners = np.flatnonzero(shown)
    if mesh.dim == 3:
        sides = np.append(shown, False)[mesh.facet_cells]
        entities = np.flatnonzero(sides[:, 0] != sides[:, 1])
        owners = mesh.facet_cells[entities, sides[entities, 1].astype(int)]
    if dim == 2:
        return entities, owners
    held = mesh.faces(2, dim).take(entities)
    entities, first = np.unique(held.values, return_index=True)
    return entities, owners[held.owners[first]]
