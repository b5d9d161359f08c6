"""How a mesh shows itself in a notebook: a table, and a sketch that needs no plotting library."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import numpy as np

from hybridc_runtime.mesh.curves.outlines import along_edges
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.views.pictures import polygons

MOST_LISTED = 12
MOST_CORNERS = 20_000  # keeps a notebook small
SIZE = 240  # pixels
VIEW = np.array([[0.8, 0.6, 0.0], [-0.3, 0.4, 0.866], [0.52, -0.69, 0.5]])  # right, up, towards the eye


def as_html(mesh: MeshData) -> str:
    extent = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in zip(mesh.points.min(0), mesh.points.max(0)))
    facts = {
        "Mesh": ", ".join([f"{mesh.dim}D", *mesh._traits()]),
        "size": f"{mesh.num_cells:,} cells, {mesh.num_facets:,} facets, {len(mesh.points):,} vertices",
        "extent": extent,
        "area" if mesh.dim == 2 else "volume": f"{mesh.cell_volumes.sum():.6g}",
        "cell tags": _listed(f"{tag!r} ({len(members):,})" for tag, members in mesh.cell_tags.items()),
        "facet tags": _listed(f"{tag!r} ({len(members):,})" for tag, members in mesh.facet_tags.items()),
        "cell data": _listed(map(repr, mesh.cell_data)),
        "repairs": "; ".join(mesh.repairs),
    }
    row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
    rows = "".join(row.format(name, escape(text)) for name, text in facts.items() if text)
    return f'<div style="display: flex; gap: 1em; align-items: center">{_sketch(mesh)}<table>{rows}</table></div>'


def _listed(entries: Iterable[str]) -> str:
    entries = list(entries)
    return ", ".join(entries[:MOST_LISTED]) + f" and {len(entries) - MOST_LISTED} more" * (len(entries) > MOST_LISTED)


def _sketch(mesh: MeshData) -> str:
    """The cells in 2D and the surface in 3D; the outline of a large 2D mesh, and nothing of a large 3D one."""
    faces = np.flatnonzero(mesh.facet_cells[:, 1] < 0)
    whole = mesh.dim == 2 and len(mesh.cell_facets.values) <= MOST_CORNERS
    if not whole and mesh.facet_vertices.counts[faces].sum() > MOST_CORNERS:
        return ""
    if mesh.dim == 3:
        loops = [loop @ VIEW[:2].T for loop in polygons(mesh, faces[np.argsort(mesh.facet_centroids[faces] @ VIEW[2])])]
    else:
        loops = polygons(mesh, np.arange(mesh.num_cells)) if whole else list(along_edges(mesh, faces, 1))
    points = np.concatenate(loops) * [1, -1]
    low, scale = points.min(axis=0), SIZE / np.ptp(points, axis=0).max()
    width, height = np.ceil(scale * np.ptp(points, axis=0) + 4).astype(int)
    outlines = (" ".join(f"{x:.1f}" for x in (2 + scale * (loop * [1, -1] - low)).flat) for loop in loops)
    shapes = "".join(f'<polygon points="{outline}"/>' for outline in outlines)
    style = 'fill="#dfe9f2" stroke="#22303c" stroke-width="0.5" stroke-linejoin="round" style="flex: none"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" {style}>{shapes}</svg>'
