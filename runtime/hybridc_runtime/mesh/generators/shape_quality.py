"""A summary of how well shaped a mesh is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridc_runtime.arrays import dot, gather
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.geometry.measures import resolution
from hybridc_runtime.mesh.repairs.boundary import cell_thickness


class Spread(NamedTuple):
    least: float
    median: float
    greatest: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        return cls(float(values.min()), float(np.median(values)), float(values.max()))


@dataclass(frozen=True)
class Quality:
    """The least, median and greatest value over the cells of each measure. Printing gives a table."""

    facets_per_cell: Spread
    diameter: Spread
    volume: Spread
    aspect_ratio: Spread  # the diameter over 2 dim volume / surface: 1 for a ball, sqrt(dim) for a square or cube
    relative_facet_size: Spread  # the diameter of a cell's smallest facet over the cell's
    non_convex_cells: int

    def __str__(self) -> str:
        lines = [f"{'':20}{'least':>11}{'median':>11}{'greatest':>11}"]
        for name, value in vars(self).items():
            numbers = "".join(f"{x:11.4g}" for x in value) if isinstance(value, Spread) else f"{value:11d}"
            lines.append(f"{name.replace('non_', 'non-').replace('_', ' '):20}{numbers}")
        return "\n".join(lines)


def quality(mesh: Mesh) -> Quality:
    """Sizes and shapes of the cells of `mesh`, taken as straight. Printing the result gives a table."""
    if not mesh.num_cells:
        raise MeshError("the mesh has no cells")
    mesh = mesh.skeleton
    facets, diameters = mesh.cell_facets, mesh.cell_diameters
    return Quality(
        Spread.of(facets.counts),
        Spread.of(diameters),
        Spread.of(mesh.cell_volumes),
        Spread.of(diameters / (mesh.dim * cell_thickness(mesh))),
        Spread.of(facets.reduce(np.minimum, mesh.facet_diameters[facets.values]) / diameters),
        int(_non_convex(mesh).sum()),
    )


def _non_convex(mesh: Mesh) -> np.ndarray:
    """Which cells have the centroid of one facet in front of the plane of another."""
    facets = mesh.cell_facets
    found = np.zeros(mesh.num_cells, bool)
    for cells, positions in facets.blocks():
        x, listed = gather(mesh.facet_centroids, facets.values[positions]), facets.values[positions]
        noise = resolution(mesh.cell_centroids[cells]) * mesh.cell_diameters[cells] ** (mesh.dim - 1)
        for k, facet in enumerate(listed):
            # Weighted by area, so that the noisy normal of a tiny facet counts for nothing.
            vectors = gather(mesh.facet_normals, facet) * (
                mesh.facet_areas[facet] * mesh.cell_facet_signs[positions[k]]
            )
            cones = dot(x - x[:, k, None], vectors[:, None]).max(axis=0)
            found[cells] |= cones > 1e-8 * mesh.cell_volumes[cells] + noise
    return found
