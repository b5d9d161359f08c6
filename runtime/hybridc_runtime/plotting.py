"""Pictures of meshes and fields, with matplotlib. In 3D they show the surface of the chosen cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, HybridcError
from hybridc_runtime.fields import Field, bind
from hybridc_runtime.fields.sampling import Simplices, lattice, split_entities
from hybridc_runtime.fields.topology import side_numbers
from hybridc_runtime.mesh import Mesh, tags

_PIECES = {2: 60_000, 3: 15_000}  # about as many as matplotlib draws in a second
_INK = "#22303c"


def plot_mesh(mesh: Mesh, values: Any = None, *, ax: Any = None, cells: Any = None, **style: Any) -> Any:
    """Draw a mesh, coloured by `values` (one for each cell, or for each tag) if given, and return the Axes.

    `cells` picks the cells to show: a tag, a predicate of centroids, indices or a mask.
    Other keywords, such as `cmap`, go to matplotlib's collection.
    """
    shown = _chosen_cells(mesh, cells)
    if values is not None:
        data = bind("values", getattr(values, "per_cell", values), (), mesh, varying=False)
        values = data.at(mesh.cell_centroids[shown].T, np.flatnonzero(shown))[np.cumsum(shown) - 1]
    ax = _axes(mesh, ax)
    if mesh.dim == 2:
        owners = np.flatnonzero(shown)
        loops = mesh.faces(2, 0).take(owners)
    else:
        facets, owners = _visible(mesh, shown, 2)
        loops = mesh.facet_vertices.take(facets)
    polygons = np.split(mesh.points[loops.values], loops.offsets[1:-1])
    defaults: dict[str, Any] = {"edgecolor": _INK, "linewidth": _line_width(len(owners))}
    defaults.update({"facecolor": "#dfe9f2"} if values is None else {"array": values[owners]})
    artist = _add(ax, "Poly", polygons, defaults, style)
    return _finish(ax, mesh, mesh.points[loops.values], None if values is None else artist, "")


def plot_field(
    field: Field,
    *,
    ax: Any = None,
    cells: Any = None,
    component: Any = None,
    subdivisions: int | None = None,
    edges: bool = True,
    colorbar: bool = True,
    **style: Any,
) -> Any:
    """Draw one component of a field, or else its magnitude, and return the Axes.

    `cells` is as for `plot_mesh`. Other keywords, such as `cmap`, `vmin` and `vmax`, go to matplotlib.
    """
    mesh, dim = field.mesh, min(field.entity_dim, 2)
    shown = _chosen_cells(mesh, cells)
    entities, owners = _visible(mesh, shown, dim)
    offsets, corners = split_entities(mesh, dim, entities)
    entities, owners = (np.repeat(numbers, np.diff(offsets)) for numbers in (entities, owners))
    if subdivisions is None:
        subdivisions = int(np.clip((_PIECES[mesh.dim] / len(corners)) ** (1 / max(dim, 1)), 1, 24))
    reference, pieces = lattice(dim, subdivisions)
    simplices = Simplices(corners, entities, owners, entities)
    smooth = dim == mesh.dim
    samples = reference if smooth else reference[pieces].mean(axis=1)
    sampled = np.concatenate([batch.sample(field, samples)[1] for batch in simplices.batches(len(samples))], axis=-1)
    colours, label = _scalar(field, sampled, component)
    colours, points = colours.T.ravel(), simplices.points(reference).T.reshape(-1, mesh.dim)
    pieces = (len(reference) * np.arange(len(corners))[:, None, None] + pieces).reshape(-1, dim + 1)

    ax = _axes(mesh, ax)
    if dim == 0:
        artist = ax.scatter(*points.T, **{"c": colours, "zorder": 3, **style})
    elif dim == 1:
        artist = _add(ax, "Line", points[pieces], {"array": colours, "linewidth": 3, "zorder": 3}, style)
    elif smooth:
        artist = ax.tripcolor(*points.T, pieces, colours, **{"shading": "gouraud", **style})
    else:
        lines = _outlines(mesh, *_visible(mesh, shown, 2), subdivisions) if edges else np.zeros((0, 2, 3))
        artist = _surface(ax, points[pieces], colours, lines, _line_width(len(offsets)), style)
    if edges and (smooth or dim == 0):
        lines = mesh.points[mesh.faces(1, 0).values.reshape(-1, 2)[_visible(mesh, shown, 1)[0]]]
        _add(ax, "Line", lines, {"color": _INK, "linewidth": _line_width(int(shown.sum()))}, {})
    return _finish(ax, mesh, points, artist if colorbar else None, label)


def _scalar(field: Field, values: np.ndarray, component: Any) -> tuple[np.ndarray, str]:
    if component is None:
        if not field.shape:
            return values, field.name
        return np.linalg.norm(values.reshape(-1, *values.shape[-2:]), axis=0), f"|{field.name}|"
    index = component if isinstance(component, tuple) else (component,)
    if index not in set(np.ndindex(field.shape)):
        raise DataError(f"The field '{field.name}' has shape {field.shape}, so it has no component {component!r}.")
    return values[index], f"{field.name}[{', '.join(map(str, index))}]"


def _chosen_cells(mesh: Mesh, cells: Any) -> np.ndarray:
    if cells is None:
        return np.ones(mesh.num_cells, bool)
    if callable(cells):
        cells = tags.select_by_centroid(cells, mesh.cell_centroids, "cell")
    elif isinstance(cells, (str, int, np.integer, tuple)):
        cells = mesh.cells_tagged(cells)
    shown = np.zeros(mesh.num_cells, bool)
    shown[tags.as_selection(cells, mesh.num_cells, "cell")] = True
    if not shown.any():
        raise DataError("There is nothing to plot: `cells` selects no cell.")
    return shown


def _visible(mesh: Mesh, shown: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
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


def _outlines(mesh: Mesh, facets: np.ndarray, owners: np.ndarray, subdivisions: int) -> np.ndarray:
    """The facets' edges in short segments, lifted a little so that sorting by depth leaves them on top."""
    loops = mesh.facet_vertices.take(facets)
    tails, heads = mesh.points[loops.values], mesh.points[loops.following()]
    heights = 0.12 * np.sqrt(mesh.facet_areas[facets]) / max(subdivisions, 6)
    lifts = mesh.facet_normals[facets] * (heights * mesh.cell_facet_signs[side_numbers(mesh, owners, facets)])[:, None]
    steps = (np.arange(3 * subdivisions)[:, None, None, None] + np.array([[0], [1]])) / (3 * subdivisions)
    return ((tails + lifts[loops.owners])[:, None] + steps * (heads - tails)[:, None]).reshape(-1, 2, 3)


def _surface(ax: Any, triangles: np.ndarray, colours: np.ndarray, lines: np.ndarray, width: float, style: Any) -> Any:
    """matplotlib hides things only within one collection, so the lines join the triangles as flat polygons."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import to_rgba

    scale = ScalarMappable(style.pop("norm", None), style.pop("cmap", None))
    scale.set_array(colours)
    scale.set_clim(style.pop("vmin", None), style.pop("vmax", None))
    paint = np.concatenate([scale.to_rgba(colours), np.tile(to_rgba(_INK), (len(lines), 1))])
    defaults = {"facecolor": paint, "edgecolor": paint, "linewidth": min(width, 0.6), "zsort": "max"}
    _add(ax, "Poly", np.concatenate([triangles, lines[:, [0, 1, 1]]]), defaults, style)
    return scale


def _line_width(count: int) -> float:
    return float(np.clip(8 / np.sqrt(count), 0.03, 0.8))


def _axes(mesh: Mesh, ax: Any) -> Any:
    if ax is not None:
        if (ax.name == "3d") != (mesh.dim == 3):
            raise DataError(f"A {mesh.dim}D mesh needs Axes made with{'out' * (mesh.dim == 2)} projection='3d'.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise HybridcError("Plotting needs the extra `plot`: pip install matplotlib") from None
    return pyplot.figure(layout="constrained").add_subplot(projection="3d" if mesh.dim == 3 else None)


def _add(ax: Any, kind: str, shapes: Any, defaults: dict[str, Any], style: dict[str, Any]) -> Any:
    """Add a collection of polygons or lines."""
    from matplotlib import cbook, collections
    from mpl_toolkits.mplot3d import art3d

    in_space = ax.name == "3d"
    maker = getattr(art3d, f"{kind}3DCollection") if in_space else getattr(collections, f"{kind}Collection")
    style = cbook.normalize_kwargs(style, maker)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    artist = maker(shapes, **{**defaults, **style})
    artist.set_clim(*limits)
    (ax.add_collection3d if in_space else ax.add_collection)(artist)
    return artist


def _finish(ax: Any, mesh: Mesh, points: np.ndarray, colour_scale: Any, label: str) -> Any:
    low, high = points.min(axis=0), points.max(axis=0)
    if mesh.dim == 2:
        ax.autoscale_view()
        ax.set_aspect("equal")
    else:
        ax.set(
            xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z"
        )
        ax.set_box_aspect(high - low, zoom=0.9)
    if colour_scale is not None:
        bar = ax.figure.colorbar(colour_scale, ax=ax, shrink=0.8, pad=0.1 if mesh.dim == 3 else 0.04)
        bar.set_label(label, parse_math=False)
    return ax
