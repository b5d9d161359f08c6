"""Sample a field for a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.sampling import lattice, split_entities
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.curves.outlines import STEPS, along_edges
from hybridc_runtime.mesh.lookups import side_numbers
from hybridc_runtime.mesh.views.pictures import visible
from hybridc_runtime.plotting import Style, draw_simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component = int | tuple[int, ...] | None
_PIECES = {2: 60_000, 3: 15_000}  # about as many as matplotlib draws in a second


def plot_field(
    field: MeshFunction,
    shown: np.ndarray,
    component: Component,
    subdivisions: int | None,
    edges: bool,
    colorbar: bool,
    ax: Axes | None,
    style: Style,
) -> Axes:
    mesh, dim = field.mesh, min(field.entity_dim, 2)
    entities, owners = visible(mesh, shown, dim)
    simplices = split_entities(mesh, dim, entities, owners, entities)
    count = len(simplices.rows)
    if subdivisions is None:
        subdivisions = int(np.clip((_PIECES[mesh.dim] / count) ** (1 / max(dim, 1)), 1, 24))
    reference, pieces = lattice(dim, subdivisions)
    smooth = dim == mesh.dim
    samples = reference if smooth else reference[pieces].mean(axis=1)
    sampled = np.concatenate([batch.sample(field, samples)[1] for batch in simplices.batches(len(samples))], axis=-1)
    colours, label = _scalar(field, sampled, component)
    points = np.concatenate([batch.points(reference).T for batch in simplices.batches(len(reference))])
    colours, points = colours.T.ravel(), points.reshape(-1, mesh.dim)
    pieces = (len(reference) * np.arange(count)[:, None, None] + pieces).reshape(-1, dim + 1)
    lines, outlined = np.zeros((0, 2, mesh.dim)), int(shown.sum())
    if edges and smooth and mesh.curves is not None:
        lines = _segments(along_edges(mesh, visible(mesh, shown, 1)[0], STEPS[2]))
    elif edges and (smooth or dim == 0):
        lines = mesh.points[mesh.faces(1, 0).values.reshape(-1, 2)[visible(mesh, shown, 1)[0]]]
    elif edges and dim == 2:
        lines, outlined = _outlines(mesh, *visible(mesh, shown, 2), subdivisions), len(entities) + 1
    return draw_simplices(points, pieces, colours, lines, outlined, label if colorbar else None, ax, style)


def _scalar(field: MeshFunction, values: np.ndarray, component: Component) -> tuple[np.ndarray, str]:
    if component is None:
        if not field.shape:
            return values, field.name
        return np.linalg.norm(values.reshape(-1, *values.shape[-2:]), axis=0), f"|{field.name}|"
    number, label = component_number(field, component)
    return values.reshape(-1, *values.shape[-2:])[number], label


def component_number(field: MeshFunction, component: Component) -> tuple[int, str]:
    """Its flat position, and its label."""
    index, known = component if isinstance(component, tuple) else (component,), list(np.ndindex(field.shape))
    if index not in known:
        raise DataError(f"The field '{field.name}' has shape {field.shape}, so it has no component {component!r}.")
    return known.index(index), f"{field.name}[{', '.join(map(str, index))}]"


def _outlines(mesh: Mesh, facets: np.ndarray, owners: np.ndarray, subdivisions: int) -> np.ndarray:
    """The facets' edges in short segments, lifted a little so that sorting by depth leaves them on top."""
    loops = mesh.facet_vertices.take(facets)
    heights = 0.12 * np.sqrt(mesh.facet_areas[facets]) / max(subdivisions, 6)
    lifts = mesh.facet_normals[facets] * (heights * mesh.cell_facet_signs[side_numbers(mesh, owners, facets)])[:, None]
    return _segments(along_edges(mesh, facets, 3 * subdivisions) + lifts[loops.owners, None])


def _segments(lines: np.ndarray) -> np.ndarray:
    return np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, lines.shape[2])
