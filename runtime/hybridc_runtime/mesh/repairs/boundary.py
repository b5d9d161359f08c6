"""The boundary of a freshly joined draft, where cracks and overlaps show."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.geometry.triangulation import triangulate
from hybridc_runtime.mesh.repairs.stitching import side_tolerances
from hybridc_runtime.ragged import Ragged


def cell_thickness(mesh: MeshData) -> np.ndarray:
    """Twice the volume over the surface: the thickness of a plate, or the radius of a disc."""
    return 2 * mesh.cell_volumes / mesh.cell_facets.reduce(np.add, mesh.facet_areas[mesh.cell_facets.values])


class Patch:
    """Some facets of a mesh, by default those with one cell. These face outwards, as their cell listed them."""

    def __init__(self, mesh: MeshData, facets: np.ndarray | None = None) -> None:
        self.mesh, self.points = mesh, mesh.points
        self.facets = np.flatnonzero(mesh.facet_cells[:, 1] < 0) if facets is None else facets
        self.loops: Ragged = mesh.facet_vertices.take(self.facets)
        self.cells = mesh.facet_cells[self.facets, 0]
        self.thickness = cell_thickness(mesh)[self.cells]
        self.tolerances: np.ndarray = side_tolerances(mesh.points, self.loops, self.thickness, mesh._rounding)

    @cached_property
    def sides(self) -> np.ndarray:
        """Where the draft lists each facet."""
        listed = np.empty(self.mesh.num_facets, np.int64)
        listed[self.mesh.cell_facets.values] = np.arange(len(self.mesh.cell_facets.values))
        return listed[self.facets]

    @cached_property
    def simplices(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of the segments or triangles that make up the facets, and the facet (in the patch) of each."""
        if self.mesh.dim == 2:
            return self.loops.values.reshape(-1, 2), np.arange(len(self.loops))
        offsets, triangles = triangulate(self.points, self.loops)
        return triangles, np.arange(len(self.loops)).repeat(np.diff(offsets))
