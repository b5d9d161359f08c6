"""Pictures of plain arrays, with matplotlib: polygons, and coloured points, segments or triangles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.errors import DataError, HybridcError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = dict[str, Any]  # a user's keywords for matplotlib
_INK = "#22303c"


def draw_polygons(polygons: Sequence[np.ndarray], colours: np.ndarray | None, ax: Axes | None, style: Style) -> Axes:
    """Each polygon is an array (corners, dim), and may have a number for its colour."""
    points = np.concatenate(polygons)
    ax = _axes(points.shape[1], ax)
    paint = {"facecolor": "#dfe9f2"} if colours is None else {"array": colours}
    artist = _add(ax, "Poly", polygons, {"edgecolor": _INK, "linewidth": _line_width(len(polygons)), **paint}, style)
    return _finish(ax, points, None if colours is None else artist, "")


def draw_simplices(
    points: np.ndarray,
    simplices: np.ndarray,
    colours: np.ndarray,
    lines: np.ndarray,
    num_cells: int,
    label: str | None,
    ax: Axes | None,
    style: Style,
) -> Axes:
    """`colours` has a number for each point of triangles in the plane, and otherwise one for each simplex.

    `lines` (n, 2, dim) outline `num_cells` cells. With a `label` there is a colour bar.
    """
    dim, corners, width = points.shape[1], simplices.shape[1], _line_width(num_cells)
    ax = _axes(dim, ax)
    if corners == 1:
        artist = ax.scatter(*points.T, **{"c": colours, "zorder": 3, **style})
    elif corners == 2:
        artist = _add(ax, "Line", points[simplices], {"array": colours, "linewidth": 3, "zorder": 3}, style)
    elif dim == 2:
        artist = ax.tripcolor(*points.T, simplices, colours, **{"shading": "gouraud", **style})
    else:
        artist = _surface(ax, points[simplices], colours, lines, width, style)
    if len(lines) and (corners, dim) != (3, 3):
        _add(ax, "Line", lines, {"color": _INK, "linewidth": width}, {})
    return _finish(ax, points, None if label is None else artist, label or "")


def _surface(ax: Any, triangles: np.ndarray, colours: np.ndarray, lines: np.ndarray, width: float, style: Style) -> Any:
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


def _axes(dim: int, ax: Axes | None) -> Any:
    if ax is not None:
        if (ax.name == "3d") != (dim == 3):
            raise DataError(f"A {dim}D mesh needs Axes made with{'out' * (dim == 2)} projection='3d'.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise HybridcError("Plotting needs the extra `plot`: pip install matplotlib") from None
    return pyplot.figure(layout="constrained").add_subplot(projection="3d" if dim == 3 else None)


def _add(ax: Any, kind: str, shapes: Any, defaults: Style, style: Style) -> Any:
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


def _finish(ax: Any, points: np.ndarray, colour_scale: Any, label: str) -> Axes:
    low, high = points.min(axis=0), points.max(axis=0)
    if len(low) == 2:
        ax.autoscale_view()
        ax.set_aspect("equal")
    else:
        ax.set(
            xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z"
        )
        ax.set_box_aspect(high - low, zoom=0.9)
    if colour_scale is not None:
        bar = ax.figure.colorbar(colour_scale, ax=ax, shrink=0.8, pad=0.1 if len(low) == 3 else 0.04)
        bar.set_label(label, parse_math=False)
    return ax
